//! Decoding all units of a table into a [`Table`], with the threads of this process.

use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, ensure};
use arrow_array::ArrayRef;
use ljcoord_errors::Error;
use rayon::prelude::*;

use super::{Location, Opened, Remarks, Spools, converted};
use crate::table::Column;
use crate::{Chunk, ColumnHeading, LineMark, Notify, Table};

impl From<Table> for Opened {
    fn from(table: Table) -> Self {
        let location = Location {
            heading: table.heading(),
            parts: Vec::new(),
            obstacles: vec![None; table.columns.len()],
            bytes: vec![0; table.columns.len()],
            rows: table.rows() as u64,
            only_keys: table.only_keys,
        };
        Self { decoded: Some(table), ..Self::at(location, Spools::default()) }
    }
}

impl Opened {
    /// Decodes the columns `keys`, of which there is at least one, and `written`. Fails once the cells take
    /// more than `room` bytes.
    pub fn read(
        self,
        keys: &[usize],
        written: &[usize],
        room: u64,
        notify: Notify,
    ) -> Result<(Table, Remainder)> {
        if let Some(table) = self.decoded {
            return Ok((table, Remainder));
        }
        let heading = self.heading();
        let mut columns = [keys, written].concat();
        columns.sort_unstable();
        columns.dedup();
        self.check_readable(&columns)?;
        let measures = (0..self.pieces()).into_par_iter().map(|piece| self.measure(piece));
        let units = self.units(measures.collect::<Result<_>>()?)?;

        let used = AtomicU64::new(0);
        let plain = |array: &ArrayRef, column: usize| {
            let array = converted(array, heading.columns[column].field.data_type())?;
            let bytes =
                array.to_data().get_slice_memory_size().unwrap_or(array.get_buffer_memory_size()) as u64;
            ensure!(
                used.fetch_add(bytes, Ordering::Relaxed) + bytes <= room,
                Error::resources(format!(
                    "the columns of {} need more than the {room} bytes of memory available; --select fewer",
                    heading.name
                ))
            );
            Ok(array)
        };
        let decode = |unit| -> Result<_> {
            let mut chunks = Vec::new();
            let remarks = self.decode(unit, &columns, &mut |mut chunk: Chunk| {
                for &column in &columns {
                    chunk.columns[column] =
                        chunk.columns[column].as_ref().map(|array| plain(array, column)).transpose()?;
                }
                chunks.push(chunk);
                Ok(())
            })?;
            Ok((chunks, remarks))
        };
        let column = |ColumnHeading { field, untyped }: &ColumnHeading| Column {
            untyped: *untyped,
            ..Column::typed(field.clone())
        };
        let mut table = Table::new(heading.name.clone(), heading.columns.iter().map(column).collect());
        table.nulls = heading.nulls.clone();
        table.metadata = heading.metadata.clone();
        table.parts = heading.parts.clone();
        let mut remarks = Remarks::default();
        for decoded in units.par_iter().with_max_len(1).map(decode).collect::<Vec<_>>() {
            let (chunks, own) = decoded?;
            remarks.merge(own);
            for chunk in chunks {
                let first = table.rows();
                table
                    .lines
                    .extend(chunk.lines.iter().map(|mark| LineMark { row: first + mark.row, ..*mark }));
                table.push(&columns, chunk.columns.into_iter().flatten().collect());
            }
        }
        self.report(remarks, notify);
        Ok((table, Remainder))
    }
}

/// The columns that [`Opened::read`] has left for later, which are none.
pub struct Remainder;

impl Remainder {
    /// Narrows the columns of `table`, whose keys are no longer needed.
    pub fn read(self, table: &mut Table, _room: u64) -> Result<()> {
        for Column { chunks, .. } in &mut table.columns {
            chunks.par_iter_mut().for_each(|chunk| *chunk = crate::narrow::narrowed(chunk.clone()));
            crate::narrow::level(chunks);
        }
        Ok(())
    }
}
