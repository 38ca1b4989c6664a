//! The two halves in which a table is handed around: its columns without cells, and some of its rows.

use arrow_array::ArrayRef;
use arrow_schema::Field;

/// A table without its cells.
#[derive(Clone)]
pub struct Heading {
    /// The table as a message names it.
    pub name: String,
    pub columns: Vec<ColumnHeading>,
    /// What stands for NULL in untyped columns, besides the empty cell.
    pub nulls: Vec<String>,
}

#[derive(Clone)]
pub struct ColumnHeading {
    pub field: Field,
    /// Whether the cells come from text that declares no type, such as CSV.
    pub untyped: bool,
}

/// Consecutive rows of one table. There is at least one.
#[derive(Clone)]
pub struct Chunk {
    pub first_row: u64,
    pub rows: usize,
    /// An entry for each column of the table, which is `None` if that was not read. An array has its
    /// field's type, or is a dictionary of that type with 32-bit indexes.
    pub columns: Vec<Option<ArrayRef>>,
    /// Where the rows of a text file start, in the order of the rows. Empty for other formats.
    pub lines: Vec<LineMark>,
}

/// Says that `row` of a chunk starts on `line` of a text file. Up to the next mark, each row starts one
/// line later.
#[derive(Clone, Copy)]
pub struct LineMark {
    pub row: usize,
    pub line: usize,
}

impl Heading {
    /// A column as a message names it.
    pub fn describe(&self, column: usize) -> String {
        format!("{}, column {}", self.name, crate::names::quoted(self.columns[column].field.name()))
    }

    /// A cell as a message names it. `row` counts within `chunk`.
    pub fn locate(&self, chunk: &Chunk, row: usize, column: usize) -> String {
        let place = match chunk.lines[..chunk.lines.partition_point(|mark| mark.row <= row)].last() {
            Some(mark) => format!("line {}", mark.line + row - mark.row),
            None => format!("row {}", chunk.first_row + row as u64 + 1),
        };
        format!("{}, {place}, column {}", self.name, crate::names::quoted(self.columns[column].field.name()))
    }
}
