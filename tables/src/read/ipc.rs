//! Arrow IPC, as a file or a stream.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};
use arrow_array::{ArrayRef, RecordBatch, RecordBatchReader};
use arrow_ipc::reader::{FileReader, StreamReader};
use rayon::prelude::*;

use super::decoding::{Budget, converted, guarded, plain};
use crate::table::{CHUNK_ROWS, Column, Table};

fn unreadable(path: &Path) -> String {
    format!("cannot read {} as Arrow; if it is truncated or damaged, write it again", path.display())
}

fn is_stream(path: &Path) -> Result<bool> {
    let mut start = [0; 4];
    File::open(path)?.read_exact(&mut start)?;
    Ok(start == [0xff; 4])
}

pub(super) fn columns(path: &Path) -> Result<Vec<Column>> {
    let schema = guarded(|| {
        let reader: Box<dyn RecordBatchReader> = match is_stream(path)? {
            true => Box::new(StreamReader::try_new_buffered(File::open(path)?, None)?),
            false => Box::new(FileReader::try_new_buffered(File::open(path)?, None)?),
        };
        Ok(reader.schema())
    });
    let schema = schema.with_context(|| unreadable(path))?;
    Ok(schema.fields().iter().map(|field| Column::typed(plain(field))).collect())
}

pub(super) fn read(path: &Path, table: &mut Table, columns: &[usize], budget: &Budget) -> Result<()> {
    let batches = batches(path, columns, budget).with_context(|| unreadable(path))?;
    let pieces = batches.iter().flat_map(|batch| {
        let rows = batch.num_rows();
        (0..rows).step_by(CHUNK_ROWS).map(move |first| batch.slice(first, CHUNK_ROWS.min(rows - first)))
    });
    let chunk = |piece: RecordBatch| {
        let array = |(array, &column): (&ArrayRef, &usize)| {
            let wanted = table.columns[column].field.data_type();
            let plain = converted(array, wanted)?;
            if array.data_type() != wanted {
                budget.charge(&plain)?;
            }
            Ok(plain)
        };
        guarded(|| piece.columns().iter().zip(columns).map(array).collect())
    };
    let chunks: Result<Vec<_>> = pieces.collect::<Vec<_>>().into_par_iter().map(chunk).collect();
    chunks.with_context(|| unreadable(path))?.into_iter().for_each(|chunk| table.push(columns, chunk));
    Ok(())
}

/// Reads `columns` of all record batches. A file's batches are shared among the threads; a stream can only
/// be read in order.
fn batches(path: &Path, columns: &[usize], budget: &Budget) -> Result<Vec<RecordBatch>> {
    let charged = |batch: Result<RecordBatch, _>| -> Result<RecordBatch> {
        let batch = batch?;
        batch.columns().iter().try_for_each(|array| budget.charge(array))?;
        Ok(batch)
    };
    if is_stream(path)? {
        return guarded(|| {
            StreamReader::try_new_buffered(File::open(path)?, Some(columns.into()))?.map(charged).collect()
        });
    }
    let open = || Ok(FileReader::try_new_buffered(File::open(path)?, Some(columns.into()))?);
    let count = guarded(open)?.num_batches();
    let share = count.div_ceil(rayon::current_num_threads()).max(1);
    let shares = (0..count).into_par_iter().step_by(share).map(|first| {
        guarded(|| {
            let mut reader = open()?;
            reader.set_index(first)?;
            reader.take(share).map(charged).collect()
        })
    });
    Ok(shares.collect::<Result<Vec<Vec<_>>>>()?.concat())
}
