//! One dictionary for a column of several batches, each of which may have its own.
//!
//! ```text
//! dictionaries   batch 0: [b, a]    batch 1: [a, c]
//! starts         0                  2
//! entries        [0, 1, 1, 2] into the values [b, a, c]
//! ```

use std::sync::Arc;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{Array, ArrayRef, DictionaryArray, UInt64Array};
use arrow_schema::DataType;
use arrow_select::concat::concat;
use arrow_select::take::take;

use crate::read::converted;

pub(super) struct United {
    /// The entries of all different dictionaries, one after the other, as a dictionary array.
    entries: ArrayRef,
    /// Where each batch's own dictionary starts in `entries`.
    starts: Vec<u64>,
}

impl United {
    /// `arrays` are at least one dictionary array, all with keys of the type `keys`. That type is kept unless
    /// the values together are too many for it.
    pub fn new<'a>(arrays: impl Iterator<Item = &'a ArrayRef>, keys: &DataType) -> Result<Self> {
        let mut different: Vec<&dyn Array> = Vec::new();
        let mut starts = Vec::new();
        let mut end = 0;
        for values in arrays.map(|array| array.as_any_dictionary().values()) {
            let data = values.to_data();
            if !different
                .last()
                .map(|last| last.to_data())
                .is_some_and(|last| last.ptr_eq(&data) || last == data)
            {
                different.push(values);
                end += values.len() as u64;
            }
            starts.push(end - values.len() as u64);
        }
        let all = concat(&different)?;
        let with_keys =
            |keys: &DataType| DataType::Dictionary(keys.clone().into(), all.data_type().clone().into());
        // Encoding finds the values that several dictionaries have. Nested values cannot be encoded.
        let encoded = (different.len() > 1).then(|| converted(&all, &with_keys(&DataType::UInt64)).ok());
        let entries = encoded.flatten().unwrap_or_else(|| {
            Arc::new(DictionaryArray::new(UInt64Array::from_iter_values(0..end), all.clone()))
        });
        let narrowed = |keys| converted(&entries, &with_keys(keys));
        let entries =
            narrowed(keys).or_else(|_| narrowed(&DataType::Int32)).or_else(|_| narrowed(&DataType::Int64))?;
        Ok(Self { entries, starts })
    }

    pub fn data_type(&self) -> &DataType {
        self.entries.data_type()
    }

    /// The cells for `keys`, each of which comes from the batch that `batch_of` gives for its place.
    pub fn cells(&self, keys: &ArrayRef, batch_of: impl Fn(usize) -> usize) -> Result<ArrayRef> {
        let keys = converted(keys, &DataType::UInt64)?;
        let keys = keys.as_primitive::<UInt64Type>();
        // The key and the batch of a NULL may be anything.
        let start = |place| self.starts.get(batch_of(place)).copied().unwrap_or(0);
        let places = keys.values().iter().enumerate().map(|(place, key)| key.wrapping_add(start(place)));
        Ok(take(&self.entries, &UInt64Array::new(places.collect(), keys.nulls().cloned()), None)?)
    }
}
