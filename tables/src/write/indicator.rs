//! The column that tells which of the tables each row comes from, in the words that pandas uses.

use std::sync::{Arc, LazyLock};

use arrow_array::{ArrayRef, DictionaryArray, Int8Array, StringArray};
use arrow_schema::{DataType, Field};
use ljcoord_kernels::sink::Pair;

use super::format::Layout;
use crate::kind::{ABSENT, Kind};

/// All batches share this array, so that each has the same dictionary.
static WORDS: LazyLock<ArrayRef> =
    LazyLock::new(|| Arc::new(StringArray::from(vec!["left_only", "right_only", "both"])));

/// In memory the column is a dictionary, which pandas and Polars take as categories.
pub(super) fn field(name: &str, layout: Layout) -> Field {
    match layout {
        Layout::Memory => Field::new_dictionary(name, DataType::Int8, DataType::Utf8, false),
        _ => Field::new(name, DataType::Utf8, false),
    }
}

/// The index in [`WORDS`] for each row. That of a semi join has a partner, though its pair names none.
fn indexes(kind: Kind, pairs: &[Pair]) -> impl Iterator<Item = i8> {
    pairs.iter().map(move |pair| match pair {
        [_, ABSENT] if kind != Kind::Semi => 0,
        [ABSENT, _] => 1,
        _ => 2,
    })
}

/// The words, and the index of each row's.
pub(super) fn cells(kind: Kind, pairs: &[Pair]) -> (ArrayRef, Vec<u32>) {
    (WORDS.clone(), indexes(kind, pairs).map(|index| index as u32).collect())
}

pub(super) fn categories(kind: Kind, pairs: &[Pair]) -> ArrayRef {
    Arc::new(DictionaryArray::new(Int8Array::from_iter_values(indexes(kind, pairs)), WORDS.clone()))
}
