//! Generated keys and SOSD files, as tables whose one column is `key`.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{ArrayRef, UInt64Array};
use arrow_schema::{DataType, Field};
use ljcoord_datasets::Source;
use ljcoord_kernels::Tuple;

use super::part::{Batch, Batches, Content, Format, PartColumn, Span};
use super::region::Region;
use super::spool::Appender;
use super::store::Store;
use crate::chunk::CHUNK_ROWS;

/// The bytes of the count with which a SOSD file starts.
const COUNT_BYTES: u64 = 8;

fn content(format: Format, rows: u64) -> Content {
    const UNIT_ROWS: u64 = 1 << 19;
    let key = PartColumn::stored(0, Field::new("key", DataType::UInt64, false), rows * 8);
    let span = |first: u64| Span::of_rows(first..rows.min(first + UNIT_ROWS));
    Content::new(format, vec![key], (0..rows).step_by(UNIT_ROWS as usize).map(span).collect())
}

/// `source` has to be able to make any stretch of its rows at no extra cost.
pub(super) fn generated(source: Source) -> Content {
    let rows = source.rows() as u64;
    content(Format::Generated(source), rows)
}

/// `region` holds the bytes of `store`, which are a SOSD file whose length agrees with its count.
pub(super) fn sosd(store: Store, region: &Region) -> Result<Content> {
    let mut count = [0; COUNT_BYTES as usize];
    region.read_at(0, &mut count)?;
    let rows = u64::from_le_bytes(count);
    let width = (region.len() - COUNT_BYTES).checked_div(rows).unwrap_or(8) as usize;
    Ok(content(Format::Sosd { store, width }, rows))
}

/// Appends `source` as a SOSD file.
pub(super) fn write(source: &Source, out: &mut Appender) -> Result<()> {
    // In one piece, since a compressed or permuted file is read from its start for every piece.
    let mut tuples = vec![Tuple::default(); source.rows()];
    source.fill(0, &mut tuples)?;
    out.append(&(tuples.len() as u64).to_le_bytes())?;
    for tuples in tuples.chunks(CHUNK_ROWS) {
        let keys: Vec<_> = tuples.iter().map(|tuple| tuple.key.to_le_bytes()).collect();
        out.append(keys.as_flattened())?;
    }
    Ok(())
}

/// `keys` gives so many keys from a row on.
fn batches<'a>(span: &Span, keys: impl Fn(u64, usize) -> Result<Vec<u64>> + 'a) -> Batches<'a> {
    let end = span.extent.end;
    Box::new(span.extent.clone().step_by(CHUNK_ROWS).map(move |first| {
        let rows = CHUNK_ROWS.min((end - first) as usize);
        let array: ArrayRef = Arc::new(UInt64Array::from(keys(first, rows)?));
        Ok(Batch::new(rows, vec![array]))
    }))
}

pub(super) fn generate<'a>(source: &'a Source, span: &Span) -> Batches<'a> {
    /// So few rows are not shared among threads.
    const STEP: usize = 4096;
    batches(span, |first, rows| {
        let mut keys = Vec::with_capacity(rows);
        let mut tuples = [Tuple::default(); STEP];
        while keys.len() < rows {
            let tuples = &mut tuples[..STEP.min(rows - keys.len())];
            source.fill(first as usize + keys.len(), tuples)?;
            keys.extend(tuples.iter().map(|tuple| tuple.key));
        }
        Ok(keys)
    })
}

pub(super) fn decode(region: Region, width: usize, span: &Span) -> Batches<'static> {
    batches(span, move |first, rows| {
        let bytes = region.bytes(COUNT_BYTES + first * width as u64, rows * width)?;
        Ok(match width {
            4 => bytes.as_chunks().0.iter().map(|key| u32::from_le_bytes(*key).into()).collect(),
            _ => bytes.as_chunks().0.iter().map(|key| u64::from_le_bytes(*key)).collect(),
        })
    })
}
