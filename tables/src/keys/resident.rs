//! Key columns as a resident relation stores them.

use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow_array::{ArrayRef, Int64Array};
use arrow_schema::DataType;
use rayon::prelude::*;

use super::cells::Cells;
use super::class::Class;
use super::column::KeyColumn;
use crate::arrays::{is_text, strings};
use crate::{Chunk, ColumnHeading, Heading};

/// A key column as a resident relation stores it. Untyped cells become integers if all of them are plain
/// integers, without the padding of `007` or `+7`, so that their text can be restored.
pub(crate) fn resident_column(
    heading: &Heading,
    chunks: &[Chunk],
    index: usize,
) -> Result<(ColumnHeading, Vec<ArrayRef>)> {
    let key = KeyColumn::new(heading, index, &[]);
    for path in key.paths() {
        let part = KeyColumn::new(heading, index, &path);
        ensure!(part.class() != Class::Other, "{} cannot be a key; choose another", part.describe_typed());
    }
    let stored = |chunk| Cells::stored(heading, index, chunk, false).by_row();
    let cells = |chunk| Ok(arrow_cast::cast(&stored(chunk), key.field.data_type())?);
    let chunks = chunks.par_iter().map(cells).collect::<Result<Vec<_>>>()?;
    let integer = |cell: &str| {
        let canonical = cell == "0" || !cell.trim_start_matches('-').starts_with(['0', '+']);
        cell.parse::<i64>().ok().filter(|_| canonical)
    };
    let integers = |chunk: &ArrayRef| {
        let values = strings(chunk).map(|cell| cell.map_or(Some(None), |cell| integer(cell).map(Some)));
        Some(Arc::new(values.collect::<Option<Int64Array>>()?) as ArrayRef)
    };
    let untyped = key.is_untyped();
    let integers = (untyped && is_text(key.data_type())).then(|| chunks.par_iter().map(integers).collect());
    let field = heading.columns[index].field.clone();
    Ok(match integers.flatten() {
        Some(chunks) => (ColumnHeading { field: field.with_data_type(DataType::Int64), untyped }, chunks),
        None => (ColumnHeading { field, untyped }, chunks),
    })
}
