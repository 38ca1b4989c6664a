//! Fetching the picked cells of one column from its chunks.
//!
//! Each loop here only loads from addresses that it knows already, so that the processor waits for many
//! cache misses at once. Strings therefore take two loops: one for their offsets, one for their bytes.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, LargeBinaryArray, make_array};
use arrow_buffer::{ArrowNativeType, BooleanBufferBuilder, Buffer, NullBuffer, OffsetBuffer};
use arrow_schema::DataType;
use ljcoord_kernels::simd::prefetch;

use super::cells::{looked_up, own_nulls};
use super::picks::{Picks, Scattered};
use super::source::Dictionary;
use super::{Cells, NULL, Source};
use crate::arrays::{Strings, numbers};
use crate::narrow::widened;
use crate::write::buffer::Appender;

/// How many strings ahead the bytes are prefetched.
const PREFETCH_DISTANCE: usize = 24;

/// The picked cells of `column`, which is declared as `data_type`.
pub(super) fn cells(source: &Source, column: usize, data_type: &DataType, picks: &Picks) -> Result<Cells> {
    let column = &source.columns[column];
    let picks = match picks {
        Picks::Absent { rows } => return Ok(Cells::nulls(data_type, *rows)),
        Picks::Within { chunk, rows } => return Ok(Cells::new(column.arrays[*chunk].clone(), rows.clone())),
        Picks::Scattered(picks) => picks,
    };
    if let Some(dictionary) = &column.dictionary {
        let indexes = dictionary_indexes(&column.arrays, dictionary, picks);
        return Ok(Cells::new(dictionary.values.clone(), looked_up(&indexes, &picks.places)));
    }
    let values = if Strings::suits(data_type) {
        strings(&column.arrays, picks)
    } else {
        let types = picks.segments().map(|(chunk, _)| column.arrays[chunk].data_type());
        let widest = types.clone().max_by_key(|own| own.primitive_width()).unwrap_or(data_type);
        match widest.primitive_width().filter(|_| types.clone().all(DataType::is_primitive)) {
            Some(1) => primitives::<u8>(&column.arrays, widest, picks)?,
            Some(2) => primitives::<u16>(&column.arrays, widest, picks)?,
            Some(4) => primitives::<u32>(&column.arrays, widest, picks)?,
            Some(8) if !matches!(widest, DataType::Interval(_)) => {
                primitives::<u64>(&column.arrays, widest, picks)?
            }
            Some(16) if widest.is_numeric() => primitives::<i128>(&column.arrays, widest, picks)?,
            _ => any_type(&column.arrays, data_type, picks)?,
        }
    };
    Ok(Cells::new(values, picks.places.clone()))
}

fn picked<T: Copy>(values: &[T], rows: &[u32]) -> impl Iterator<Item = T> {
    rows.iter().map(|&row| values[row as usize])
}

/// The picked rows' indexes into the united dictionary.
fn dictionary_indexes(arrays: &[ArrayRef], dictionary: &Dictionary, picks: &Scattered) -> Vec<u32> {
    let mut indexes = Vec::with_capacity(picks.len());
    for (chunk, rows) in picks.segments() {
        let start = indexes.len();
        indexes.extend(picked(&numbers::<u32>(arrays[chunk].as_any_dictionary().keys()), rows));
        let translation = &dictionary.translations[chunk];
        // The key of a NULL may be out of range.
        let translate = |index: &mut u32| *index = translation.get(*index as usize).copied().unwrap_or(NULL);
        indexes[start..].iter_mut().for_each(translate);
        if let Some(nulls) = own_nulls(&arrays[chunk]) {
            let fetched = indexes[start..].iter_mut().zip(rows);
            fetched
                .for_each(|(index, &row)| *index = if nulls.is_null(row as usize) { NULL } else { *index });
        }
    }
    indexes
}

/// The picked cells as `widest`, whose values are as wide as `T`. Some chunks may be narrower.
fn primitives<T: ArrowNativeType>(
    arrays: &[ArrayRef],
    widest: &DataType,
    picks: &Scattered,
) -> Result<ArrayRef> {
    let mut values: Vec<T> = Vec::with_capacity(picks.len());
    let mut valid = BooleanBufferBuilder::new(picks.len());
    for (chunk, rows) in picks.segments() {
        let array = &arrays[chunk];
        if array.data_type() == widest {
            values.extend(picked(&numbers::<T>(array), rows));
        } else {
            let narrow = Cells::new(array.clone(), rows.to_vec().into()).array(array.data_type())?;
            values.extend_from_slice(&numbers::<T>(&widened(narrow, widest)));
        }
        match own_nulls(array) {
            Some(nulls) => rows.iter().for_each(|&row| valid.append(nulls.is_valid(row as usize))),
            None => valid.append_n(rows.len(), true),
        }
    }
    let empty = arrow_array::new_empty_array(widest).into_data().into_builder();
    let data = empty.len(values.len()).buffers(vec![Buffer::from_vec(values)]);
    Ok(make_array(data.nulls(Some(NullBuffer::new(valid.finish()))).build()?))
}

/// The picked cells as a binary array, which spares checking their UTF-8 again.
fn strings(arrays: &[ArrayRef], picks: &Scattered) -> ArrayRef {
    let mut bytes = Appender::default();
    let mut ends = Vec::with_capacity(picks.len() + 1);
    ends.push(0);
    let mut valid = BooleanBufferBuilder::new(picks.len());
    let mut spans: Vec<Range<usize>> = Vec::new();
    for (chunk, rows) in picks.segments() {
        let array = &arrays[chunk];
        let is_direct = array.null_count() == 0 && array.as_any_dictionary_opt().is_none();
        let cells = (!is_direct).then(|| Cells::new(array.clone(), rows.to_vec().into()));
        let strings = Strings::of(cells.as_ref().map_or(array, |cells| &cells.values));
        spans.clear();
        if let Some(cells) = &cells {
            spans.extend(cells.indexes.iter().map(|&at| if at == NULL { 0..0 } else { strings.span(at) }));
            cells.indexes.iter().for_each(|&at| valid.append(at != NULL));
        } else {
            spans.extend(rows.iter().map(|&row| strings.span(row)));
            valid.append_n(rows.len(), true);
        }
        spans.iter().take(PREFETCH_DISTANCE).for_each(|span| prefetch(strings.bytes, span.start));
        let mut cursor = bytes.cursor(spans.iter().map(Range::len).sum());
        ends.extend(spans.iter().enumerate().map(|(at, span)| {
            if let Some(coming) = spans.get(at + PREFETCH_DISTANCE) {
                prefetch(strings.bytes, coming.start);
            }
            cursor.copy(strings.bytes, span.clone());
            cursor.position() as i64
        }));
    }
    let nulls = NullBuffer::new(valid.finish());
    Arc::new(LargeBinaryArray::new(OffsetBuffer::new(ends.into()), bytes.into_padded().into(), Some(nulls)))
}

fn any_type(arrays: &[ArrayRef], data_type: &DataType, picks: &Scattered) -> Result<ArrayRef> {
    let piece = |(chunk, rows): (usize, &[u32])| {
        Cells::new(arrays[chunk].clone(), rows.to_vec().into()).array(data_type)
    };
    let pieces = picks.segments().map(piece).collect::<Result<Vec<_>>>()?;
    Ok(arrow_select::concat::concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
}
