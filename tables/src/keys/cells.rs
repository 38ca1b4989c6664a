//! A chunk's key cells as they are compared: with the spellings of NULL made NULL, and trimmed if the user
//! asks.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_array::{Array, ArrayRef, BooleanArray, Int32Array, LargeStringArray};
use arrow_buffer::BooleanBuffer;
use arrow_cast::cast;
use arrow_cast::display::array_value_to_string;
use arrow_schema::DataType;
use arrow_select::nullif::nullif;
use arrow_select::take::take;

use super::class::{Class, KeyColumn, is_text};
use crate::annotation::uuid_text;
use crate::names::quoted;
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
        let array = chunk.columns[column.index].as_ref().expect("key columns are read");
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
            cells.values = cleaned(cells.values, column, trim);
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

fn cleaned(mut text: ArrayRef, column: KeyColumn, trim: bool) -> ArrayRef {
    let nulls = if column.is_untyped() { &column.heading.nulls[..] } else { &[] };
    let spells_null = |cell: &str| nulls.iter().any(|null| null == cell);
    if !nulls.is_empty() {
        let spelled: BooleanBuffer = strings(&text).map(|cell| cell.is_some_and(spells_null)).collect();
        text = nullif(&text, &BooleanArray::new(spelled, None)).expect("a bit for each cell");
    }
    if trim && strings(&text).flatten().any(|cell| cell.trim().len() < cell.len()) {
        let is_null = |cell: &str| column.is_untyped() && (cell.is_empty() || spells_null(cell));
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

/// The cells of an array of strings, with offsets of either width.
pub(super) fn strings(array: &ArrayRef) -> impl Iterator<Item = Option<&str>> {
    let narrow = array.as_string_opt::<i32>();
    let wide = array.as_string_opt::<i64>();
    (0..array.len()).map(move |row| match (narrow, wide) {
        (Some(array), _) => array.is_valid(row).then(|| array.value(row)),
        (_, Some(array)) => array.is_valid(row).then(|| array.value(row)),
        _ => unreachable!("{} is not text", array.data_type()),
    })
}

/// Integers, decimals or floats as they are printed. Text stays as it is.
pub(super) fn printed(numbers: &ArrayRef) -> ArrayRef {
    if is_text(numbers.data_type()) {
        return numbers.clone();
    }
    cast(numbers, &DataType::LargeUtf8).expect("every number can be printed")
}

/// A cell's place and text, as a message cites them.
pub(super) fn cite(column: KeyColumn, chunk: &Chunk, row: usize, cell: &str) -> String {
    format!("{} has {}", column.heading.locate(chunk, row, column.index), quoted(cell))
}

/// The key of a chunk's `row` as the user wrote it, for messages: `'007'`, `12` or `('Oslo', NULL)`.
pub fn show_key(heading: &Heading, key_columns: &[usize], chunk: &Chunk, row: usize) -> String {
    let show = |&index: &usize| {
        let column = KeyColumn { heading, index };
        let cell = Cells::of(column, chunk, false).by_row().slice(row, 1);
        if cell.logical_null_count() > 0 {
            return "NULL".into();
        }
        let cell = if column.class() == Class::Uuid { uuid_text(&cell) } else { cell };
        let text = array_value_to_string(&cell, 0).unwrap_or_else(|_| "?".into());
        if cell.data_type().is_numeric() { text } else { quoted(&text) }
    };
    match &key_columns.iter().map(show).collect::<Vec<String>>()[..] {
        [only] => only.clone(),
        several => format!("({})", several.join(", ")),
    }
}
