//! Holding adjacent untyped columns as the text that CSV output will have for them.
//!
//! A cell that is gathered at random costs two cache misses, for its offset and for its bytes. Several cells
//! that are held as one piece of text cost no more. The text takes the place of the first of its columns.
//!
//! ```text
//! decoded    7 | Smith, J | x        held    7,"Smith, J",x |   |
//! ```

use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_array::{ArrayRef, BinaryArray};
use arrow_buffer::OffsetBuffer;
use ljcoord_kernels::Side;
use serde::{Deserialize, Serialize};

use super::lines::{Lines, Piece, STEP};
use super::quoting::Style;
use crate::write::buffer::Appender;
use crate::write::format::Layout;
use crate::write::gather::Cells;
use crate::write::selection::{Origin, Selected};
use crate::{Chunk, Format, Heading, Selection};

/// How the chunks of one table are changed before they are held. The default changes nothing.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Prerendering(Vec<Run>);

/// At least two columns of a table, in the order in which the result has them side by side.
#[derive(Clone, Serialize, Deserialize)]
struct Run {
    columns: Vec<usize>,
    style: Style,
}

impl Prerendering {
    /// Finds the runs of `side`, and changes `selection` so that it expects them as text.
    pub fn plan(selection: &mut Selection, side: Side, heading: &Heading, format: Format) -> Self {
        let Layout::Text { delimiter } = format.layout else { return Self::default() };
        let style = Style { delimiter, escape_formulas: format.escape_formulas, is_lone: false };
        let uses: Vec<_> = selection.columns.iter().filter_map(|own| own.origin.column_of(side)).collect();
        let suitable_column = |selected: &Selected| {
            let Origin::Cells(..) = selected.origin else { return None };
            let column = selected.origin.column_of(side)?;
            let is_used_once = uses.iter().filter(|&&other| other == column).count() == 1;
            (heading.columns[column].untyped && is_used_once).then_some(column)
        };
        let mut runs = Vec::new();
        let are_suitable = |a: &Selected, b: &Selected| suitable_column(a).and(suitable_column(b)).is_some();
        for adjacent in selection.columns.chunk_by_mut(are_suitable).filter(|adjacent| adjacent.len() > 1) {
            let columns: Vec<_> = adjacent.iter().filter_map(suitable_column).collect();
            adjacent.iter_mut().for_each(|selected| selected.origin = Origin::InText(side));
            adjacent[0].origin = Origin::Text { side, column: columns[0], cells: columns.len() };
            runs.push(Run { columns, style });
        }
        Self(runs)
    }

    /// Whether a decoded column still has an array afterwards.
    pub fn keeps(&self, column: usize) -> bool {
        self.0.iter().all(|run| !run.columns[1..].contains(&column))
    }

    pub fn apply(&self, chunk: &mut Chunk) -> Result<()> {
        for Run { columns, style } in &self.0 {
            let arrays = columns.iter().map(|&column| chunk.columns[column].take().expect("it was decoded"));
            let pieces: Vec<_> = arrays.map(|array| Piece::Strings(Cells::whole(array))).collect();
            chunk.columns[columns[0]] = Some(rendered(&pieces, *style, chunk.rows)?);
        }
        Ok(())
    }
}

/// The text of each of the first `rows` rows, without a line break.
pub(super) fn rendered(pieces: &[Piece], style: Style, rows: usize) -> Result<ArrayRef> {
    let mut lines = Lines::new(pieces, style, false)?;
    let mut text = Appender::default();
    let mut ends = Vec::with_capacity(rows + 1);
    ends.push(0);
    for first in (0..rows).step_by(STEP) {
        lines.append(first..rows.min(first + STEP), &mut text, |end| ends.push(end as i32))?;
    }
    i32::try_from(text.len()).ok().context("some rows have over 2 GiB of text; write Parquet or Arrow")?;
    let mut bytes = text.into_padded();
    bytes.shrink_to_fit();
    Ok(Arc::new(BinaryArray::new(OffsetBuffer::new(ends.into()), bytes.into(), None)))
}
