//! Gathering strings that have offsets.
//!
//! Arrow's own kernels call `memcpy` for each string. Here a short string is copied together with the bytes
//! behind it, which the next one overwrites. The loops then have no calls, so their cache misses overlap.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, GenericStringArray, OffsetSizeTrait, UInt32Array};
use arrow_buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use ljcoord_kernels::simd::prefetch;

/// Strings up to this length take one copy of this length.
const SHORT: usize = 32;
/// How many strings ahead the offsets and the bytes of several arrays are prefetched.
const PREFETCH_DISTANCE: usize = 32;

/// The cells of one array at `rows`, each of which is in range.
pub(super) fn taken<O: OffsetSizeTrait>(array: &dyn Array, rows: &UInt32Array) -> Result<ArrayRef> {
    let array = array.as_string::<O>();
    let offsets = array.value_offsets();
    let bytes = array.value_data();
    let places = &rows.values()[..];
    let span = |row: u32| offsets[row as usize].as_usize()..offsets[row as usize + 1].as_usize();
    let is_valid =
        |own: &NullBuffer| BooleanBuffer::collect_bool(places.len(), |at| own.is_valid(places[at] as usize));
    let nulls = NullBuffer::union(rows.nulls(), array.nulls().map(is_valid).map(NullBuffer::new).as_ref());
    match rows.nulls() {
        None => collected::<O>(places.iter().map(|&row| (bytes, span(row))), nulls),
        Some(present) => {
            let cell = |(&row, is_present)| (bytes, if is_present { span(row) } else { 0..0 });
            collected::<O>(places.iter().zip(present.iter()).map(cell), nulls)
        }
    }
}

/// The cells at `places`, each the number of an array and a row there. A number that no array has gives NULL.
pub(super) fn interleaved<O: OffsetSizeTrait>(
    arrays: &[&dyn Array],
    places: &[(usize, usize)],
    has_absent: bool,
) -> Result<ArrayRef> {
    let arrays: Vec<_> = arrays.iter().map(|array| array.as_string::<O>()).collect();
    let buffers: Vec<_> = arrays.iter().map(|array| (array.value_offsets(), array.value_data())).collect();
    let cell = |&(array, row): &(usize, usize)| match buffers.get(array) {
        Some(&(offsets, bytes)) => (bytes, offsets[row].as_usize()..offsets[row + 1].as_usize()),
        None => (&[0; SHORT][..], 0..0),
    };
    let is_valid = |at: usize| arrays.get(places[at].0).is_some_and(|array| array.is_valid(places[at].1));
    let may_have_nulls = has_absent || arrays.iter().any(|array| array.null_count() > 0);
    let nulls = may_have_nulls.then(|| NullBuffer::new(BooleanBuffer::collect_bool(places.len(), is_valid)));
    let fetch = |(at, place): (usize, _)| {
        if let Some((&(offsets, _), row)) =
            places.get(at + PREFETCH_DISTANCE).and_then(|&(array, row)| Some((buffers.get(array)?, row)))
        {
            prefetch(offsets, row);
        }
        cell(place)
    };
    let cells: Vec<_> = places.iter().enumerate().map(fetch).collect();
    let prefetching = cells.iter().enumerate().map(|(at, cell)| {
        if let Some((bytes, span)) = cells.get(at + PREFETCH_DISTANCE) {
            prefetch(bytes, span.start);
        }
        cell.clone()
    });
    collected::<O>(prefetching, nulls)
}

/// Each cell is a buffer, and where its string lies there.
fn collected<'a, O: OffsetSizeTrait>(
    cells: impl Iterator<Item = (&'a [u8], Range<usize>)> + Clone,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    let mut length = 0;
    let end_of = |(_, span): (_, Range<usize>)| {
        length += span.end - span.start;
        O::usize_as(length)
    };
    let offsets: Vec<O> = std::iter::once(O::default()).chain(cells.clone().map(end_of)).collect();
    O::from_usize(length).context("the strings of a batch are too long for their type")?;

    let mut text = vec![0; length + SHORT];
    for ((bytes, span), start) in cells.zip(&offsets) {
        let target = &mut text[start.as_usize()..];
        match (bytes[span.start..].first_chunk::<SHORT>(), target.first_chunk_mut()) {
            (Some(padded), Some(target)) if span.end - span.start <= SHORT => *target = *padded,
            _ => copy_exactly(&bytes[span], target),
        }
    }
    text.truncate(length);
    Ok(Arc::new(GenericStringArray::try_new(OffsetBuffer::new(offsets.into()), text.into(), nulls)?))
}

/// Inlined, this would be merged with the copy of a fixed length into one call of `memcpy`.
#[inline(never)]
fn copy_exactly(string: &[u8], target: &mut [u8]) {
    target[..string.len()].copy_from_slice(string);
}
