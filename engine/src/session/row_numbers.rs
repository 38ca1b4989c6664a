//! The matches of two slices of keys, as two columns of row numbers in the caller's memory.

use std::sync::{Arc, OnceLock};

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::PairOrder;
use ljcoord_protocol::report::Report;
use ljcoord_shm::{Columns, SpareColumns, Words, memory};
use ljcoord_worker::PairReader;

use super::{Reader, Session};
use crate::job::{Job, Machine};

struct Collector {
    /// The product of the two lengths.
    most_pairs: usize,
    threads: usize,
    spares: SpareColumns,
    /// The columns are reserved for the first pair, because only then does the join have all its memory.
    columns: OnceLock<Result<Columns, Error>>,
}

impl Collector {
    fn reserve(&self) -> Result<Columns, Error> {
        let fitting = memory::available().0 as usize / 8 * 7 / size_of::<Pair>();
        Ok(Columns::reserve(self.most_pairs.min(fitting), self.threads, &self.spares)?)
    }
}

impl PairReader for Collector {
    fn take(&self, pairs: &[Pair]) -> Result<()> {
        let columns = self.columns.get_or_init(|| self.reserve()).as_ref().map_err(Error::clone)?;
        ensure!(
            columns.append(pairs),
            Error::resources(format!(
                "the memory available holds only {} pairs; count them, or join fewer keys at a time",
                columns.most_rows()
            ))
        );
        Ok(())
    }
}

impl Session {
    /// Returns R's row numbers and S's, in no set order.
    pub fn row_numbers(
        &mut self,
        machine: &Machine,
        job: &Job,
        keys: PerSide<&[u64]>,
    ) -> Result<([Words; 2], Report)> {
        let most_pairs = keys.r.len().saturating_mul(keys.s.len());
        let threads = self.start(machine, job)?.own_pool()?.threads();
        let spares = self.spare_columns.clone();
        let collector = Arc::new(Collector { most_pairs, threads, spares, columns: OnceLock::new() });
        let reader =
            Reader::Caller { order: PairOrder::Any, reader: collector.clone(), close: &mut |_| Ok(()) };
        let report = self.join_keys(machine, job, keys, Some(reader))?;
        let columns =
            Arc::into_inner(collector).expect("the join has dropped its reader").columns.into_inner();
        Ok((
            columns
                .transpose()?
                .map_or_else(|| Columns::reserve(0, 1, &SpareColumns::default()), Ok)?
                .finish(),
            report,
        ))
    }
}
