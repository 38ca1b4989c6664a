//! A frame as the one part of a table.

use anyhow::Result;
use arrow_schema::{FieldRef, Schema};

use super::decoding::plain;
use super::part::{Batch, Batches, Content, Format, Obstacle, PartColumn, Span};
use crate::Frame;
use crate::arrays::without_large_dictionary;
use crate::chunk::CHUNK_ROWS;
use crate::names::quoted;

/// A long batch is cut into several spans, and short ones share one.
pub(super) fn open(frame: &Frame) -> Content {
    let mut spans: Vec<Span> = Vec::new();
    for batch in &frame.directory().chunks {
        for first in batch.clone().step_by(CHUNK_ROWS) {
            let end = batch.end.min(first + CHUNK_ROWS as u64);
            match spans.last_mut().filter(|span| end - span.extent.start <= CHUNK_ROWS as u64) {
                Some(span) => *span = Span::of_rows(span.extent.start..end),
                None => spans.push(Span::of_rows(first..end)),
            }
        }
    }
    let fields = frame.schema().fields();
    let column = |at: usize| PartColumn {
        obstacle: obstacle(&fields[at]),
        ..PartColumn::stored(at, plain(&fields[at]), frame.rows() * frame.cell_bytes(at) as u64)
    };
    let mut content =
        Content::new(Format::Frame(frame.clone()), (0..fields.len()).map(column).collect(), spans);
    content.metadata = frame.schema().metadata().clone().into();
    content
}

/// A column that could not be made into Arrow keeps its name and its position through a stand-in. Its metadata,
/// or that of a field within it, says what is wrong. That matters only if the join needs the column.
fn obstacle(field: &FieldRef) -> Option<Obstacle> {
    let column = Schema::new([field.clone()]);
    let fields = column.flattened_fields();
    let entry = |key| fields.iter().find_map(|own| own.metadata().get(key));
    let cause = entry("ljcoord:unreadable")?;
    let remedy = entry("ljcoord:remedy").map_or("give it another type", String::as_str);
    Some(Obstacle { cause: format!("column {} {cause}", quoted(field.name())), remedy: remedy.into() })
}

pub(super) fn decode<'a>(frame: &'a Frame, span: &Span, columns: &'a [usize]) -> Batches<'a> {
    let mut left = span.extent.clone();
    Box::new(std::iter::from_fn(move || {
        let (batch, first) = (!left.is_empty()).then(|| frame.directory().locate(left.start))?;
        let rows = (frame.directory().chunks[batch].end.min(left.end) - left.start) as usize;
        left.start += rows as u64;
        // All values of a dictionary would be converted again for each chunk.
        let slice = |&column: &usize| {
            without_large_dictionary(frame.batches()[batch].column(column).slice(first as usize, rows))
        };
        Some(columns.iter().map(slice).collect::<Result<_>>().map(|arrays| Batch::new(rows, arrays)))
    }))
}
