//! A key column, and the class of values that it holds.

use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, Int64Array, LargeStringArray};
use arrow_schema::DataType;
use rayon::prelude::*;

use crate::annotation::{is_uuid, uuid_text};
use crate::table::{Column, Table};

/// Values of one class can be compared with each other.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Class {
    Number,
    /// Dates and timestamps.
    Instant(Zone),
    TimeOfDay,
    Duration,
    Boolean,
    Bytes,
    /// Untyped text, which takes the class of the other side.
    Untyped,
    /// A column that has only NULLs, and so matches nothing.
    Nothing,
    /// Lists, structs and other types that cannot be keys.
    Other,
}

/// Whether instants have a time zone.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Zone {
    Present,
    Absent,
    /// Both are accepted, and an instant without a zone counts as UTC.
    Either,
}

impl Zone {
    pub fn of(has_zone: bool) -> Self {
        if has_zone { Self::Present } else { Self::Absent }
    }
}

impl Class {
    fn of(data_type: &DataType) -> Self {
        use DataType::*;
        match data_type {
            Date32 | Date64 => Self::Instant(Zone::Absent),
            Timestamp(_, zone) => Self::Instant(Zone::of(zone.is_some())),
            Time32(_) | Time64(_) => Self::TimeOfDay,
            Duration(_) => Self::Duration,
            Boolean => Self::Boolean,
            Utf8 | LargeUtf8 | Binary | LargeBinary | FixedSizeBinary(_) => Self::Bytes,
            Null => Self::Nothing,
            _ if data_type.is_numeric() => Self::Number,
            _ => Self::Other,
        }
    }
}

/// A key column's cells as they are compared: with the spellings of NULL made NULL, and trimmed if the
/// user asks. Its chunks have the same rows as the table's.
pub(super) struct KeyColumn<'a> {
    pub table: &'a Table,
    index: usize,
    pub class: Class,
    pub data_type: DataType,
    pub chunks: Vec<ArrayRef>,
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

impl<'a> KeyColumn<'a> {
    pub fn new(table: &'a Table, index: usize, trim: bool) -> Result<Self> {
        let Column { field, untyped, chunks } = &table.columns[index];
        let chunks = chunks.par_iter().map(|chunk| table.with_nulls(index, chunk.clone())).collect();
        let data_type = field.data_type().clone();
        let mut column = Self { table, index, class: Class::of(&data_type), data_type, chunks };
        if column.is_text() && *untyped {
            column.class = Class::Untyped;
        }
        if column.is_text() && trim {
            let is_null =
                |cell: &str| *untyped && (cell.is_empty() || table.nulls.iter().any(|null| null == cell));
            column.chunks.par_iter_mut().for_each(|chunk| {
                let cells = strings(chunk).map(|cell| cell.map(str::trim).filter(|cell| !is_null(cell)));
                *chunk = Arc::new(cells.collect::<LargeStringArray>());
            });
        }
        Ok(column)
    }

    pub fn is_text(&self) -> bool {
        matches!(self.data_type, DataType::Utf8 | DataType::LargeUtf8)
    }

    pub fn is_untyped(&self) -> bool {
        self.table.columns[self.index].untyped
    }

    /// Lets UUIDs be compared with text.
    pub fn cast_uuids_to_text(&mut self) {
        if is_uuid(&self.table.columns[self.index].field) {
            self.chunks = self.chunks.par_iter().map(uuid_text).collect();
            self.data_type = DataType::Utf8;
        }
    }

    /// Makes the values text, unless they are text or bytes already.
    pub fn cast_to_text(&mut self) -> Result<()> {
        if !matches!(self.class, Class::Bytes | Class::Untyped) {
            let cast = |chunk: &ArrayRef| arrow_cast::cast(chunk, &DataType::Utf8);
            self.chunks = self.chunks.par_iter().map(cast).collect::<Result<_, _>>()?;
            self.data_type = DataType::Utf8;
            self.class = if self.is_untyped() { Class::Untyped } else { Class::Bytes };
        }
        Ok(())
    }

    /// Calls `map` in parallel with the number of each chunk's first row and the chunk. Of several errors
    /// it returns that of the earliest chunk, so that messages do not depend on timing.
    pub fn map<T: Send>(&self, map: impl Fn(usize, &ArrayRef) -> Result<T> + Sync) -> Result<Vec<T>> {
        let chunks = self.chunks.par_iter().zip(&self.table.starts);
        chunks.map(|(chunk, &first)| map(first, chunk)).collect::<Vec<_>>().into_iter().collect()
    }

    pub fn describe(&self) -> String {
        self.table.describe(self.index)
    }

    pub fn locate(&self, row: usize) -> String {
        self.table.locate(row, self.index)
    }

    pub fn type_name(&self) -> String {
        match self.class {
            Class::Untyped => "text".into(),
            _ if self.is_text() => format!("string, {}", self.data_type),
            _ => self.data_type.to_string(),
        }
    }
}

/// A key column as a resident relation stores it. Untyped cells become integers if all of them are plain
/// integers, without the padding of `007` or `+7`, so that their text can be restored.
pub(crate) fn compact(table: &Table, index: usize) -> Result<Column> {
    let key = KeyColumn::new(table, index, false)?;
    ensure!(
        key.class != Class::Other,
        "{} ({}) cannot be a key; choose another",
        key.describe(),
        key.type_name()
    );
    let integer = |cell: &str| {
        let canonical = cell == "0" || !cell.trim_start_matches('-').starts_with(['0', '+']);
        cell.parse::<i64>().ok().filter(|_| canonical)
    };
    let integers = |chunk: &ArrayRef| {
        let values = strings(chunk).map(|cell| cell.map_or(Some(None), |cell| integer(cell).map(Some)));
        Some(Arc::new(values.collect::<Option<Int64Array>>()?) as ArrayRef)
    };
    let integers =
        (key.class == Class::Untyped).then(|| key.chunks.par_iter().map(integers).collect()).flatten();
    let Column { field, untyped, .. } = table.columns[index].clone();
    Ok(match integers {
        Some(chunks) => Column { field: field.with_data_type(DataType::Int64), untyped, chunks },
        None => Column { field, untyped, chunks: key.chunks },
    })
}
