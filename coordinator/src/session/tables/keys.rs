//! From the key columns of two large tables to tuples in the workers, and the marks of matched rows.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::Executor;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::{Area, Sharing};
use ljcoord_rows::keys::{
    CodeKeys, FillTuples, FindRepeated, MarkByLookup, SplitKeys, TakeOwnedKeys, TakeValues, write_tuples,
};
use ljcoord_rows::marks::{self, CountMarks, TakeMarks};
use ljcoord_tables::Lookup;
use ljcoord_worker::StageContext;

use super::scanning::{Keys, SCAN};
use super::{Request, RowCounts, TableJoin, explain};
use crate::cluster::Caller;
use crate::session::Input;

const KEYS: Area = Area::named("keys", Sharing::Owner);

/// About the most that a lookup, or the coding of values, takes for each row.
const LOOKUP_BYTES_PER_ROW: usize = 40;

impl TableJoin<'_> {
    /// Decodes and keeps the keys of both tables, and refuses those that `--validate` forbids to repeat.
    pub(super) fn scan_all_keys(&mut self) -> Result<()> {
        self.scan(Keys::Kept)?;
        self.workers().ask(SCAN, TakeValues)?;
        if !self.tables.typing().gives_words() {
            self.send_keys_to_owners(self.tables.smaller_side())?;
        }
        for side in Side::BOTH.into_iter().filter(|&side| self.request.options.unique[side]) {
            self.send_keys_to_owners(side)?;
            let repeated = self.workers().ask(SCAN, FindRepeated(side))?.into_iter().flatten().min();
            repeated.map_or(Ok(()), |row| explain::refuse_repeated_key(self.tables, side, row))?;
        }
        Ok(())
    }

    /// Brings equal values to one node, once, and makes sure that a lookup of the side `indexed` will fit.
    fn send_keys_to_owners(&mut self, indexed: Side) -> Result<()> {
        let nodes = self.workers().environment().nodes();
        if nodes > 1 && !std::mem::replace(&mut self.keys_are_with_owners, true) {
            self.workers().ask(SCAN, SplitKeys)?;
            self.deliver_parcels(SCAN, KEYS)?;
            self.workers().ask(SCAN, TakeOwnedKeys)?;
        }
        let rows = self.tables.rows()[indexed] as usize / nodes;
        // No node owns twice its share, unless a few keys have most rows.
        let remedy = if self.caller.is_some() { "join files into a file" } else { "raise --numa-nodes" };
        ensure!(
            rows <= Lookup::MOST_ROWS / nodes.min(2),
            Error::resources(format!("a node cannot index the keys of {rows} rows; {remedy}"))
        );
        self.workers().admit(vec![rows * LOOKUP_BYTES_PER_ROW; nodes])
    }

    /// Makes a bit for each of these rows, and none is set.
    pub(super) fn reserve_marks(&mut self, rows: PerSide<u64>) -> Result<()> {
        let workers = self.workers();
        let words = TakeMarks(rows).words().div_ceil(workers.environment().nodes());
        workers.reserve_items::<u64>(marks::AREA, |_| words)?;
        workers.ask(SCAN, TakeMarks(rows)).map(drop)
    }

    /// Marks the rows that have a partner, without the join and whatever the number of pairs.
    pub(super) fn mark_by_lookup(&mut self) -> Result<()> {
        let smaller = self.tables.smaller_side();
        self.reserve_marks(self.tables.rows())?;
        self.send_keys_to_owners(smaller)?;
        self.workers().ask("finish", MarkByLookup { smaller }).map(drop)
    }

    pub(super) fn count_unmarked(&mut self, side: Side) -> Result<u64> {
        let marked: u64 = self.workers().ask("finish", CountMarks(side))?.into_iter().sum();
        Ok(self.tables.rows()[side] - marked)
    }

    pub(super) fn count_marks(&mut self) -> Result<RowCounts> {
        Ok(RowCounts {
            rows: self.tables.rows(),
            unmatched: PerSide::try_from_fn(|side| self.count_unmarked(side))?,
        })
    }

    /// Frees the keys as it writes their tuples. All time so far counts as loading, except `on_the_clock`.
    pub(super) fn load_tuples(&mut self, on_the_clock: f64) -> Result<()> {
        let by_node = self.workers().ask(SCAN, CodeKeys)?;
        let tuples_before = |side: Side, node: usize| by_node[..node].iter().map(|tuples| tuples[side]).sum();
        let rows = PerSide::from_fn(|side| tuples_before(side, by_node.len()));
        let Request { machine, job, started, .. } = self.request;
        let opened = started + Duration::from_secs_f64(self.start_seconds + on_the_clock);
        if self.caller.is_some() {
            self.cluster().reset_peak()?;
        }
        if let Some(Caller { context: StageContext { node, kept, .. }, .. }) = &mut self.caller {
            let pool = &node.pool;
            let kept = &RefCell::new(kept);
            let fills = PerSide::from_fn(|side| {
                move |chunks: Vec<&mut [Tuple]>| write_tuples(pool, &mut kept.borrow_mut(), side, chunks)
            });
            let inputs = PerSide::from_fn(|side| Input::Filled { rows: rows[side], fill: &fills[side] });
            self.session.load(machine, job, inputs, opened)?;
        } else {
            let fills = PerSide::from_fn(|side| {
                move |workers: &mut dyn Executor| {
                    workers
                        .run_each("load", |node| FillTuples { side, first: tuples_before(side, node) })
                        .map(drop)
                }
            });
            let inputs = PerSide::from_fn(|side| Input::Staged { rows: rows[side], fill: &fills[side] });
            self.session.load(machine, job, inputs, opened)?;
        }
        self.session.setup_seconds += self.start_seconds;
        Ok(())
    }
}
