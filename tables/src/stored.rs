//! Key columns as the bytes of a resident relation: an Arrow IPC stream, which is read in place.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, ensure};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_ipc::writer::StreamWriter;
use arrow_schema::Schema;
use ljcoord_errors::Error;
use rayon::prelude::*;

use crate::chunk::{DIGITS, UNTYPED};
use crate::keys::resident_column;
use crate::{Chunk, ColumnHeading, Notify, Opened, Remarks};

/// The key columns of a table, each with its chunks, ready to be written as a resident relation.
pub struct Stored {
    columns: Vec<(ColumnHeading, Vec<ArrayRef>)>,
    floats_are_digits: bool,
}

impl Stored {
    /// Decodes the columns `keys`, of which there is at least one. Fails once they take more than `room` bytes.
    pub fn read(opened: &Opened, keys: &[usize], room: u64, notify: Notify) -> Result<Self> {
        let chunks = decode_all(opened, keys, room, notify)?;
        let heading = opened.heading();
        let columns =
            keys.iter().map(|&key| resident_column(heading, &chunks, key)).collect::<Result<_>>()?;
        Ok(Self { columns, floats_are_digits: heading.floats_are_digits() })
    }

    pub fn rows(&self) -> u64 {
        self.columns[0].1.iter().map(|chunk| chunk.len() as u64).sum()
    }

    pub fn write(&self, out: &mut dyn Write) -> Result<()> {
        let field = |(column, _): &(ColumnHeading, _)| {
            let mut field = column.field.clone();
            column.untyped.then(|| field.metadata_mut().insert(UNTYPED, "1"));
            field
        };
        let mut schema = Schema::new(self.columns.iter().map(field).collect::<Vec<_>>());
        if self.floats_are_digits {
            schema.metadata.insert(DIGITS, "");
        }
        let schema = Arc::new(schema);
        let mut writer = StreamWriter::try_new(out, &schema)?;
        for chunk in 0..self.columns[0].1.len() {
            let arrays = self.columns.iter().map(|(_, chunks)| chunks[chunk].clone()).collect();
            writer.write(&RecordBatch::try_new(schema.clone(), arrays)?)?;
        }
        Ok(writer.finish()?)
    }
}

/// All chunks of `columns`, decoded by the threads of this process.
fn decode_all(opened: &Opened, columns: &[usize], room: u64, notify: Notify) -> Result<Vec<Chunk>> {
    let measures = (0..opened.pieces()).into_par_iter().map(|piece| opened.measure(piece));
    let units = opened.units(measures.collect::<Result<_>>()?)?;
    let used = AtomicU64::new(0);
    let decode = |unit| -> Result<_> {
        let mut chunks = Vec::new();
        let remarks = opened.decode(unit, columns, &mut |chunk: Chunk| {
            let bytes = chunk.bytes() as u64;
            ensure!(
                used.fetch_add(bytes, Ordering::Relaxed) + bytes <= room,
                Error::resources(format!(
                    "the keys of {} need more than the {room} bytes of memory available; use fewer rows or key columns",
                    opened.heading().name
                ))
            );
            chunks.push(chunk);
            Ok(())
        })?;
        Ok((chunks, remarks))
    };
    let mut all_chunks = Vec::new();
    let mut all_remarks = Remarks::default();
    // Of several errors that of the earliest unit is returned, so that messages do not depend on timing.
    for decoded in units.par_iter().with_max_len(1).map(decode).collect::<Vec<_>>() {
        let (chunks, remarks) = decoded?;
        all_chunks.extend(chunks);
        all_remarks.merge(remarks);
    }
    opened.report(all_remarks, notify);
    Ok(all_chunks)
}
