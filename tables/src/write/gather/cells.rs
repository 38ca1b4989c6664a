//! One column of a batch, and typed views of its values.

use std::ops::Range;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, UInt32Array, new_empty_array, new_null_array};
use arrow_buffer::{ArrowNativeType, BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow_schema::DataType;

use crate::narrow::widened;
use crate::read::converted;

/// The index of a row whose cell is NULL.
pub const NULL: u32 = u32::MAX;

/// For each row, an index into `values` or [`NULL`].
///
/// `values` is no dictionary, and no index points at a NULL in it.
pub struct Cells {
    pub values: ArrayRef,
    pub indexes: ScalarBuffer<u32>,
    pub has_nulls: bool,
}

impl Cells {
    /// `values` may have NULLs, and may be a dictionary with 32-bit keys.
    pub fn new(values: ArrayRef, mut indexes: ScalarBuffer<u32>) -> Self {
        if let Some(nulls) = own_nulls(&values) {
            let is_valid = |index: u32| index != NULL && nulls.is_valid(index as usize);
            indexes = indexes.iter().map(|&index| if is_valid(index) { index } else { NULL }).collect();
        }
        if let Some(dictionary) = values.as_any_dictionary_opt() {
            let keys = numbers::<u32>(dictionary.keys());
            return Self::new(dictionary.values().clone(), looked_up(&keys, &indexes));
        }
        let has_nulls = indexes.iter().fold(false, |found, &index| found | (index == NULL));
        Self { values, indexes, has_nulls }
    }

    /// A row for each value.
    pub fn whole(values: ArrayRef) -> Self {
        let indexes = (0..values.len() as u32).collect();
        Self::new(values, indexes)
    }

    pub fn nulls(data_type: &DataType, rows: usize) -> Self {
        Self { values: new_empty_array(data_type), indexes: vec![NULL; rows].into(), has_nulls: true }
    }

    /// The same strings, with NULL for those that are one of `spellings`.
    pub fn without_spellings(self, spellings: &[String]) -> Self {
        if spellings.is_empty() {
            return self;
        }
        let strings = Strings::of(&self.values);
        let is_null =
            |index| index == NULL || spellings.iter().any(|null| null.as_bytes() == strings.get(index));
        let indexes = self.indexes.iter().map(|&index| if is_null(index) { NULL } else { index }).collect();
        Self::new(self.values, indexes)
    }

    /// Copies the cells into an array of `data_type`, which is the type that their column declares.
    pub fn array(&self, data_type: &DataType) -> Result<ArrayRef> {
        let rows = self.indexes.len();
        if self.values.is_empty() {
            return Ok(new_null_array(data_type, rows));
        }
        let indexes = if self.has_nulls {
            let valid = BooleanBuffer::collect_bool(rows, |row| self.indexes[row] != NULL);
            let in_range = self.indexes.iter().map(|&index| if index == NULL { 0 } else { index });
            UInt32Array::new(in_range.collect(), Some(NullBuffer::new(valid)))
        } else {
            UInt32Array::new(self.indexes.clone(), None)
        };
        converted(&widened(arrow_select::take::take(&self.values, &indexes, None)?, data_type), data_type)
    }
}

/// The NULLs of an array if it has any, but not those among a dictionary's values.
pub(super) fn own_nulls(array: &ArrayRef) -> Option<NullBuffer> {
    let nulls = match array.data_type() {
        DataType::Null => array.logical_nulls(),
        _ => array.nulls().cloned(),
    };
    nulls.filter(|nulls| nulls.null_count() > 0)
}

/// The entry of `table` for each index, and [`NULL`] for [`NULL`].
pub(super) fn looked_up(table: &[u32], indexes: &[u32]) -> ScalarBuffer<u32> {
    indexes.iter().map(|&index| table.get(index as usize).copied().unwrap_or(NULL)).collect()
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
