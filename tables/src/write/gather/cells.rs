//! One column of a batch, and typed views of its values.

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, UInt32Array, new_empty_array, new_null_array};
use arrow_buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow_schema::DataType;

use crate::arrays::{Strings, numbers};
use crate::infinite::converted;
use crate::narrow::widened;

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
