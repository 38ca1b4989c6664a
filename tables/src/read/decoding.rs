//! What the readers share: a cache, the lengths of chunks, and plain column types.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use arrow_schema::{DataType, Field, FieldRef, Metadata, Schema};

use crate::chunk::CHUNK_ROWS;

/// A value that each process makes when it first needs it. Clones share it.
#[derive(Clone)]
pub(super) struct Cache<T>(Arc<Mutex<Option<T>>>);

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T: Clone> Cache<T> {
    pub fn holding(value: T) -> Self {
        Self(Arc::new(Mutex::new(Some(value))))
    }

    pub fn get(&self) -> Option<T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Other threads wait while one makes the value.
    pub fn get_or_make(&self, make: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut slot = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match &*slot {
            Some(value) => Ok(value.clone()),
            None => Ok(slot.insert(make()?).clone()),
        }
    }
}

/// The length of the fewest pieces of about equal length, and of at most `most`, that make up `total`.
pub(super) fn even_step(total: u64, most: u64) -> u64 {
    total.div_ceil(total.div_ceil(most.max(1)).max(1)).max(1)
}

/// The rows of each chunk, if `rows` rows take `bytes` and a chunk should take about `chunk_bytes`.
pub(super) fn chunk_rows(rows: u64, bytes: u64, chunk_bytes: u64) -> usize {
    let fitting = u128::from(rows) * u128::from(chunk_bytes) / u128::from(bytes.max(1));
    even_step(rows, fitting.min(CHUNK_ROWS as u128) as u64) as usize
}

/// The Python package puts this before each key of the metadata that a dictionary's values had.
const OF_VALUES: &str = "ljcoord:values:";

/// Whether the field has a dictionary of an extension type, at any depth, as for categories that are periods.
/// Only its [`plain`] form can say so, since Arrow's dictionaries have no place for the metadata of their values.
pub(crate) fn has_meaning_in_dictionary(field: &FieldRef) -> bool {
    let key = format!("{OF_VALUES}ARROW:extension:name");
    Schema::new([field.clone()]).flattened_fields().iter().any(|own| own.metadata().contains_key(&key))
}

/// The field without dictionaries, run ends or views, so that gathered rows share nothing with the input.
pub(super) fn plain(field: &Field) -> Field {
    let inner = |field: &FieldRef| Arc::new(plain(field));
    let data_type = match field.data_type() {
        DataType::Dictionary(_, values) => {
            let metadata = field.metadata().iter();
            let of_values =
                metadata.map(|(key, value)| (key.trim_start_matches(OF_VALUES).to_owned(), value.clone()));
            let flat = field.clone().with_data_type(*values.clone());
            return plain(&flat.with_metadata(of_values.collect::<Metadata>()));
        }
        DataType::RunEndEncoded(_, values) => {
            let mut flat = field.clone().with_data_type(values.data_type().clone()).with_nullable(true);
            flat.metadata_mut()
                .extend(values.metadata().iter().map(|(key, value)| (key.clone(), value.clone())));
            return plain(&flat);
        }
        DataType::Utf8View => DataType::LargeUtf8,
        DataType::BinaryView => DataType::LargeBinary,
        DataType::List(item) => DataType::List(inner(item)),
        DataType::LargeList(item) => DataType::LargeList(inner(item)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(inner(item), *size),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        other => other.clone(),
    };
    field.clone().with_data_type(data_type)
}
