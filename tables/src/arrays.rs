//! Small things that all other modules do with Arrow's arrays: measuring, copying, and reading their cells.

use std::ops::Range;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, new_empty_array};
use arrow_buffer::{ArrowNativeType, ScalarBuffer};
use arrow_schema::DataType;

/// The memory that an array's cells take. Buffers that it shares with other arrays count only in part.
pub fn bytes_of(array: &ArrayRef) -> usize {
    array.to_data().get_slice_memory_size().unwrap_or(array.get_buffer_memory_size())
}

/// The same cells in buffers of their own.
pub fn copied(array: &dyn Array) -> Result<ArrayRef> {
    Ok(arrow_select::concat::concat(&[array, &new_empty_array(array.data_type())])?)
}

/// The same cells, without their dictionary if that has more values than there are cells.
pub fn without_large_dictionary(array: ArrayRef) -> Result<ArrayRef> {
    match array.as_any_dictionary_opt().filter(|cells| cells.values().len() > cells.len()) {
        Some(cells) => Ok(arrow_select::take::take(cells.values(), cells.keys(), None)?),
        None => Ok(array),
    }
}

pub(crate) fn is_text(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Utf8 | DataType::LargeUtf8)
}

/// The cells of an array of strings, with offsets of either width.
pub(crate) fn strings(array: &ArrayRef) -> impl Iterator<Item = Option<&str>> {
    let narrow = array.as_string_opt::<i32>();
    let wide = array.as_string_opt::<i64>();
    (0..array.len()).map(move |row| match (narrow, wide) {
        (Some(array), _) => array.is_valid(row).then(|| array.value(row)),
        (_, Some(array)) => array.is_valid(row).then(|| array.value(row)),
        _ => unreachable!("{} is not text", array.data_type()),
    })
}

/// The values of a primitive array as any numbers of their width.
pub fn numbers<T: ArrowNativeType>(array: &dyn Array) -> ScalarBuffer<T> {
    debug_assert_eq!(array.data_type().primitive_width(), Some(size_of::<T>()));
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}

/// The cells of a string or binary array with offsets of either width.
#[derive(Clone, Copy)]
pub struct Strings<'a> {
    offsets: Offsets<'a>,
    pub bytes: &'a [u8],
}

#[derive(Clone, Copy)]
enum Offsets<'a> {
    Narrow(&'a [i32]),
    Wide(&'a [i64]),
}

impl<'a> Strings<'a> {
    pub fn suits(data_type: &DataType) -> bool {
        matches!(data_type, DataType::Utf8 | DataType::LargeUtf8 | DataType::Binary | DataType::LargeBinary)
    }

    /// The type of `array` must be one that [`Self::suits`].
    pub fn of(array: &'a dyn Array) -> Self {
        let narrow = |offsets, bytes| Self { offsets: Offsets::Narrow(offsets), bytes };
        let wide = |offsets, bytes| Self { offsets: Offsets::Wide(offsets), bytes };
        match array.data_type() {
            DataType::Utf8 => narrow(array.as_string().value_offsets(), array.as_string::<i32>().values()),
            DataType::Binary => narrow(array.as_binary().value_offsets(), array.as_binary::<i32>().values()),
            DataType::LargeUtf8 => wide(array.as_string().value_offsets(), array.as_string::<i64>().values()),
            _ => wide(array.as_binary().value_offsets(), array.as_binary::<i64>().values()),
        }
    }

    /// Where the cells `rows` lie in `bytes`.
    #[inline]
    pub fn span_of(&self, rows: Range<usize>) -> Range<usize> {
        match self.offsets {
            Offsets::Narrow(offsets) => offsets[rows.start] as usize..offsets[rows.end] as usize,
            Offsets::Wide(offsets) => offsets[rows.start] as usize..offsets[rows.end] as usize,
        }
    }

    /// Where the cell `index` lies in `bytes`.
    #[inline]
    pub fn span(&self, index: u32) -> Range<usize> {
        self.span_of(index as usize..index as usize + 1)
    }

    #[inline]
    pub fn get(&self, index: u32) -> &'a [u8] {
        &self.bytes[self.span(index)]
    }

    /// The length of the longest cell.
    pub fn longest(&self) -> usize {
        fn longest<O: ArrowNativeType + Ord + std::ops::Sub<Output = O>>(offsets: &[O]) -> usize {
            let lengths = offsets[1..].iter().zip(offsets).map(|(&end, &start)| end - start);
            lengths.fold(O::default(), O::max).as_usize()
        }
        match self.offsets {
            Offsets::Narrow(offsets) => longest(offsets),
            Offsets::Wide(offsets) => longest(offsets),
        }
    }
}
