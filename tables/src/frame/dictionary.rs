//! One dictionary for all rows of a column, whose batches may each have their own.
//!
//! Only keys are gathered, and the dictionary is put back afterwards. So every batch of a result has the same
//! whole dictionary, whichever rows it has. That also holds for dictionaries within lists and structs.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::types::{ArrowDictionaryKeyType, UInt64Type};
use arrow_array::{
    Array, ArrayRef, DictionaryArray, UInt64Array, downcast_dictionary_array, make_array, new_null_array,
};
use arrow_schema::DataType;
use arrow_select::concat::concat;
use arrow_select::take::take;

use super::nesting::{children, contains, with_children};
use crate::infinite::converted;

pub(super) fn is_dictionary(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Dictionary(..))
}

/// A column that has dictionaries, taken apart.
pub(super) struct Coded {
    /// The column in each batch, with keys in place of dictionary arrays.
    pub keys: Vec<ArrayRef>,
    /// The gathered column without rows, but with its types and its whole dictionaries.
    pub model: ArrayRef,
    /// Set if `keys` still refer to the dictionaries of their own batches. Translating them only once they are
    /// gathered spreads that work over all threads, and spares it for rows that are not in the result.
    united: Option<United>,
}

impl Coded {
    /// `arrays` has the column in each of at least one batch.
    pub fn new(arrays: &[ArrayRef]) -> Result<Self> {
        if !is_dictionary(arrays[0].data_type()) {
            return Self::of_nested(arrays);
        }
        let united = United::new(arrays)?;
        let model = united.as_ref().map_or(&arrays[0], |united| &united.entries).slice(0, 0);
        Ok(Self { keys: arrays.iter().map(keys_of).collect(), model, united })
    }

    fn of_nested(arrays: &[ArrayRef]) -> Result<Self> {
        let mut inner: Vec<_> = arrays.iter().map(children).collect();
        let mut models = Vec::new();
        for at in 0..inner[0].len() {
            let own: Vec<_> = inner.iter().map(|batch| batch[at].clone()).collect();
            if contains(own[0].data_type(), is_dictionary) {
                let coded = Self::new(&own)?;
                for (number, batch) in inner.iter_mut().enumerate() {
                    batch[at] = coded.translated(number)?;
                }
                models.push(coded.model);
            } else {
                models.push(own[0].slice(0, 0));
            }
        }
        let keys = arrays.iter().zip(inner).map(|(array, own)| with_children(array, own));
        let model = with_children(&new_null_array(arrays[0].data_type(), 0), models)?;
        Ok(Self { keys: keys.collect::<Result<_>>()?, model, united: None })
    }

    /// All keys of a batch, as they refer to the dictionaries of the model.
    fn translated(&self, batch: usize) -> Result<ArrayRef> {
        match &self.united {
            Some(united) => Ok(keys_of(&united.cells(&self.keys[batch], |_| batch)?)),
            None => Ok(self.keys[batch].clone()),
        }
    }

    /// The cells for gathered `keys`, each of which comes from the batch that `batch_of` gives for its place.
    pub fn cells(&self, keys: ArrayRef, batch_of: impl Fn(usize) -> usize) -> Result<ArrayRef> {
        match &self.united {
            Some(united) => united.cells(&keys, batch_of),
            None => with_dictionaries(keys, &self.model),
        }
    }
}

fn keys_of(array: &ArrayRef) -> ArrayRef {
    make_array(array.as_any_dictionary().keys().to_data())
}

fn with_dictionaries(keys: ArrayRef, model: &ArrayRef) -> Result<ArrayRef> {
    let model_array = model.as_ref();
    downcast_dictionary_array! {
        model_array => with_values_of(model_array, &keys),
        nested if contains(nested, is_dictionary) => {
            let inner = children(&keys).into_iter().zip(children(model));
            let inner = inner.map(|(keys, model)| with_dictionaries(keys, &model));
            with_children(&keys, inner.collect::<Result<_>>()?)
        }
        _ => Ok(keys)
    }
}

fn with_values_of<K: ArrowDictionaryKeyType>(
    model: &DictionaryArray<K>,
    keys: &ArrayRef,
) -> Result<ArrayRef> {
    Ok(Arc::new(DictionaryArray::try_new(keys.as_primitive::<K>().clone(), model.values().clone())?))
}

/// The different dictionaries of several batches, made into one.
///
/// ```text
/// dictionaries   batch 0: [b, a]    batch 1: [a, c]
/// starts         0                  2
/// entries        [0, 1, 1, 2] into the values [b, a, c]
/// ```
struct United {
    /// The entries of all different dictionaries, one after the other, as a dictionary array.
    entries: ArrayRef,
    /// Where each batch's own dictionary starts in `entries`.
    starts: Vec<u64>,
}

impl United {
    /// `None` if all `arrays` have the same dictionary. The type of their keys is kept unless the values
    /// together are too many for it.
    fn new(arrays: &[ArrayRef]) -> Result<Option<Self>> {
        let mut different: Vec<&dyn Array> = Vec::new();
        let mut starts = Vec::new();
        let mut end = 0;
        for values in arrays.iter().map(|array| array.as_any_dictionary().values()) {
            let data = values.to_data();
            let last = different.last().map(|last| last.to_data());
            if !last.is_some_and(|last| last.ptr_eq(&data) || last == data) {
                different.push(values);
                end += values.len() as u64;
            }
            starts.push(end - values.len() as u64);
        }
        if different.len() == 1 {
            return Ok(None);
        }
        let all = concat(&different)?;
        let with_keys =
            |keys: &DataType| DataType::Dictionary(keys.clone().into(), all.data_type().clone().into());
        // Encoding finds the values that several dictionaries have. Nested values cannot be encoded.
        let entries = converted(&all, &with_keys(&DataType::UInt64)).unwrap_or_else(|_| {
            Arc::new(DictionaryArray::new(UInt64Array::from_iter_values(0..end), all.clone()))
        });
        let narrowed = |keys| converted(&entries, &with_keys(keys));
        let entries = narrowed(arrays[0].as_any_dictionary().keys().data_type())
            .or_else(|_| narrowed(&DataType::Int32))
            .or_else(|_| narrowed(&DataType::Int64))?;
        Ok(Some(Self { entries, starts }))
    }

    fn cells(&self, keys: &ArrayRef, batch_of: impl Fn(usize) -> usize) -> Result<ArrayRef> {
        // Of no rows, `take` would make an array with an empty dictionary.
        if keys.is_empty() {
            return Ok(self.entries.slice(0, 0));
        }
        let keys = converted(keys, &DataType::UInt64)?;
        let keys = keys.as_primitive::<UInt64Type>();
        // The key and the batch of a NULL may be anything.
        let start = |place| self.starts.get(batch_of(place)).copied().unwrap_or(0);
        let places = keys.values().iter().enumerate().map(|(place, key)| key.wrapping_add(start(place)));
        Ok(take(&self.entries, &UInt64Array::new(places.collect(), keys.nulls().cloned()), None)?)
    }
}
