//! A chunk's key cells as they are compared: taken out of their structs and extension types, with the
//! spellings of NULL made NULL, and trimmed if the user asks.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_array::{Array, ArrayRef, BooleanArray, Int32Array, LargeStringArray};
use arrow_buffer::BooleanBuffer;
use arrow_cast::cast;
use arrow_schema::{DataType, Field};
use arrow_select::nullif::nullif;
use arrow_select::take::take;

use super::class::Class;
use super::column::KeyColumn;
use super::json;
use crate::arrays::{is_text, strings};
use crate::names::quoted;
use crate::spelling::spelled;
use crate::{Chunk, Heading};

/// The cells of one key column in one chunk.
pub(super) struct Cells {
    /// A value for each row, or the entries of a dictionary, of which some may be unused.
    pub values: ArrayRef,
    /// For a dictionary, the entry of each row.
    pub indexes: Option<Int32Array>,
}

impl Cells {
    pub fn of(column: KeyColumn, chunk: &Chunk, trim: bool) -> Self {
        let Self { mut values, indexes } = Self::stored(column.heading, column.index, chunk, trim);
        values = column.path.iter().fold(values, |outer, name| field_of(outer, name));
        if !column.path.is_empty() && is_text(values.data_type()) {
            values = cleaned(values, None, trim);
        }
        Self { values: column.meaning().values(values), indexes }
    }

    /// The cells of a whole column, in the type that stores them.
    pub fn stored(heading: &Heading, index: usize, chunk: &Chunk, trim: bool) -> Self {
        let array = chunk.columns[index].as_ref().expect("key columns are read");
        let mut cells = match array.as_dictionary_opt::<Int32Type>() {
            Some(dictionary) => {
                Self { values: dictionary.values().clone(), indexes: Some(dictionary.keys().clone()) }
            }
            None => Self { values: array.clone(), indexes: None },
        };
        // A dictionary that a whole row group shares may be more work than the chunk's own rows.
        if cells.values.len() > chunk.rows || cells.values.is_empty() {
            cells = Self { values: cells.by_row(), indexes: None };
        }
        if is_text(cells.values.data_type()) {
            let nulls = heading.columns[index].untyped.then_some(&heading.nulls[..]);
            cells.values = cleaned(cells.values, nulls, trim);
        }
        cells
    }

    /// A value for each row, also if the cells are a dictionary.
    pub fn by_row(&self) -> ArrayRef {
        let Some(indexes) = &self.indexes else { return self.values.clone() };
        // Repeated entries could outgrow 32-bit offsets.
        let roomy = match self.values.data_type() {
            DataType::Utf8 => &DataType::LargeUtf8,
            DataType::Binary => &DataType::LargeBinary,
            other => other,
        };
        let values = cast(&self.values, roomy).expect("offsets can be widened");
        take(&values, indexes, None).expect("a dictionary's indexes are within it")
    }
}

/// The field `name` of structs or of JSON objects, which is NULL wherever those are.
fn field_of(outer: ArrayRef, name: &str) -> ArrayRef {
    let Some(structs) = outer.as_struct_opt() else {
        return if outer.data_type().is_null() { outer } else { json::member(&printed(&outer), name) };
    };
    let field = structs.column_by_name(name).expect("the path was made from the column's type");
    match structs.nulls().filter(|_| !field.data_type().is_null()) {
        Some(nulls) => nullif(field, &BooleanArray::new(!nulls.inner(), None)).expect("a bit for each cell"),
        None => field.clone(),
    }
}

/// `spellings` are those of NULL. Only untyped text has any, and then the empty cell is one too.
fn cleaned(mut text: ArrayRef, spellings: Option<&[String]>, trim: bool) -> ArrayRef {
    let nulls = spellings.unwrap_or_default();
    let spells_null = |cell: &str| nulls.iter().any(|null| null == cell);
    if !nulls.is_empty() {
        let spelled: BooleanBuffer = strings(&text).map(|cell| cell.is_some_and(spells_null)).collect();
        text = nullif(&text, &BooleanArray::new(spelled, None)).expect("a bit for each cell");
    }
    if trim && strings(&text).flatten().any(|cell| cell.trim().len() < cell.len()) {
        let is_null = |cell: &str| spellings.is_some() && (cell.is_empty() || spells_null(cell));
        let trimmed = strings(&text).map(|cell| cell.map(str::trim).filter(|cell| !is_null(cell)));
        text = Arc::new(trimmed.collect::<LargeStringArray>());
    }
    text
}

/// One cell of an array of strings, with offsets of either width.
pub(super) fn string_at(array: &ArrayRef, row: usize) -> &str {
    match array.as_string_opt::<i32>() {
        Some(narrow) => narrow.value(row),
        None => array.as_string::<i64>().value(row),
    }
}

/// Integers, decimals or floats as they are printed. Text stays as it is.
pub(super) fn printed(numbers: &ArrayRef) -> ArrayRef {
    if is_text(numbers.data_type()) {
        return numbers.clone();
    }
    cast(numbers, &DataType::LargeUtf8).expect("every number can be printed")
}

/// The values of a column as CSV has them.
pub(super) fn as_text(column: KeyColumn, values: &ArrayRef) -> Result<ArrayRef> {
    match column.class() {
        _ if is_text(values.data_type()) => Ok(values.clone()),
        Class::Period | Class::Uuid | Class::Struct | Class::Other => spelled(values, column.field),
        _ => spelled(values, &Field::new("", values.data_type().clone(), true)),
    }
}

/// Strings or binary values as `Binary` or `LargeBinary`, on the same buffers.
pub(super) fn as_binary(values: &ArrayRef) -> ArrayRef {
    let is_narrow = matches!(values.data_type(), DataType::Utf8 | DataType::Binary);
    cast(values, if is_narrow { &DataType::Binary } else { &DataType::LargeBinary })
        .expect("strings are bytes")
}

/// A cell's place and text, as a message cites them.
pub(super) fn cite(column: KeyColumn, chunk: &Chunk, row: usize, cell: &str) -> String {
    format!("{} has {}", column.heading.locate(chunk, row, column.index), quoted(cell))
}

/// The key of a chunk's `row` as the user wrote it, for messages: `'007'`, `12` or `('Oslo', NULL)`.
pub fn show_key(heading: &Heading, key_columns: &[usize], chunk: &Chunk, row: usize) -> String {
    let show = |&index: &usize| {
        let column = KeyColumn::new(heading, index, &[]);
        let cell = Cells::of(column, chunk, false).by_row().slice(row, 1);
        if cell.logical_null_count() > 0 {
            return "NULL".into();
        }
        let text = as_text(column, &cell).map_or("?".into(), |text| string_at(&text, 0).to_owned());
        if cell.data_type().is_numeric() && column.class() != Class::Period { text } else { quoted(&text) }
    };
    match &key_columns.iter().map(show).collect::<Vec<String>>()[..] {
        [only] => only.clone(),
        several => format!("({})", several.join(", ")),
    }
}
