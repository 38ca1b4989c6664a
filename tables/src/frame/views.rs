//! Ridding gathered string views of the text that they do not refer to.
//!
//! Views that were picked from a column still list all of its buffers, and Arrow IPC writes every listed buffer
//! with every batch. So a batch gets the first of these that lists little more text than its cells have:
//!
//! ```text
//! the buffers as they are      [#########]                   many rows from a small table
//! the used stretch of each     [...####..] [.........]       consecutive rows
//! a copy of the text           [.#....#..] [#....#...]       rows from all over a large table
//! ```

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use arrow_array::builder::GenericByteViewBuilder;
use arrow_array::cast::AsArray;
use arrow_array::types::ByteViewType;
use arrow_array::{Array, ArrayRef, GenericByteViewArray};
use arrow_schema::DataType;
use ljcoord_kernels::simd::prefetch;

use super::nesting::{children, contains, with_children};

/// A string up to this length lies within its view.
const INLINE: usize = 12;
/// How many strings ahead the text is prefetched while it is copied.
const PREFETCH_DISTANCE: usize = 16;

pub(super) fn is_view(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Utf8View | DataType::BinaryView)
}

/// The same cells, whose views at any depth list only buffers that they use. Dictionaries stay whole.
pub(super) fn tightened(array: ArrayRef) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Utf8View => tight(array.as_string_view()),
        DataType::BinaryView => tight(array.as_binary_view()),
        nested if contains(nested, is_view) => {
            with_children(&array, children(&array).into_iter().map(tightened).collect::<Result<_>>()?)
        }
        _ => Ok(array),
    }
}

/// The buffer that has a view's string, and its place there. `None` if the view has the string itself.
fn place(view: u128) -> Option<(usize, Range<usize>)> {
    let length = view as u32 as usize;
    let start = (view >> 96) as usize;
    (length > INLINE).then(|| ((view >> 64) as u32 as usize, start..start + length))
}

/// What the cells of an array need of its buffers.
struct Usage {
    /// The bytes of all strings that are not inline. One that several cells share counts for each.
    bytes: usize,
    /// For each buffer, the shortest stretch that covers its strings, if any are used.
    stretches: Vec<Option<Range<usize>>>,
}

impl Usage {
    fn of<T: ByteViewType>(array: &GenericByteViewArray<T>) -> Self {
        let mut usage = Self { bytes: 0, stretches: vec![None; array.data_buffers().len()] };
        let valid = array.views().iter().enumerate().filter(|&(row, _)| array.is_valid(row));
        for (buffer, string) in valid.filter_map(|(_, &view)| place(view)) {
            usage.bytes += string.len();
            let stretch = usage.stretches[buffer].get_or_insert(string.clone());
            *stretch = stretch.start.min(string.start)..stretch.end.max(string.end);
        }
        usage
    }

    /// Whether so many listed bytes are at most a quarter more than a copy would take.
    fn justifies(&self, listed: usize) -> bool {
        listed <= self.bytes + self.bytes / 4
    }
}

fn tight<T: ByteViewType>(array: &GenericByteViewArray<T>) -> Result<ArrayRef> {
    if array.data_buffers().is_empty() {
        return Ok(Arc::new(array.clone()));
    }
    let usage = Usage::of(array);
    let whole = array.data_buffers().iter().map(|buffer| buffer.len()).sum();
    let stretched = usage.stretches.iter().flatten().map(Range::len).sum();
    Ok(Arc::new(if usage.justifies(whole) && usage.stretches.iter().all(Option::is_some) {
        array.clone()
    } else if usage.justifies(stretched) {
        trimmed(array, &usage)?
    } else {
        copied(array, &usage)
    }))
}

fn trimmed<T: ByteViewType>(
    array: &GenericByteViewArray<T>,
    usage: &Usage,
) -> Result<GenericByteViewArray<T>> {
    let mut buffers = Vec::new();
    // For each old buffer, its new number and the bytes that are cut from its start.
    let mut moves = Vec::new();
    for (buffer, stretch) in array.data_buffers().iter().zip(&usage.stretches) {
        moves.push((buffers.len(), stretch.as_ref().map_or(0, |stretch| stretch.start)));
        buffers
            .extend(stretch.as_ref().map(|stretch| buffer.slice_with_length(stretch.start, stretch.len())));
    }
    let moved = |(row, &view): (usize, &u128)| match place(view) {
        _ if array.is_null(row) => 0,
        Some((buffer, string)) => {
            let (number, cut) = moves[buffer];
            u128::from(view as u64) | (number as u128) << 64 | ((string.start - cut) as u128) << 96
        }
        None => view,
    };
    let views = array.views().iter().enumerate().map(moved).collect();
    Ok(GenericByteViewArray::try_new(views, buffers, array.nulls().cloned())?)
}

/// Arrow's own `gc` would also copy the text behind NULLs, which each row without a partner has.
fn copied<T: ByteViewType>(array: &GenericByteViewArray<T>, usage: &Usage) -> GenericByteViewArray<T> {
    let block = usage.bytes.min(i32::MAX as usize) as u32;
    let mut copy = GenericByteViewBuilder::<T>::with_capacity(array.len()).with_fixed_block_size(block);
    for (row, cell) in array.iter().enumerate() {
        let ahead = array.views().get(row + PREFETCH_DISTANCE).and_then(|&view| place(view));
        if let Some((text, string)) = ahead.and_then(|(at, own)| Some((array.data_buffers().get(at)?, own))) {
            prefetch(text.as_slice(), string.start);
        }
        copy.append_option(cell);
    }
    copy.finish()
}
