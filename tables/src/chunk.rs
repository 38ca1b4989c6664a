//! The two halves in which a table is handed around: its columns without cells, and some of its rows.

use std::collections::BTreeMap;

use arrow_array::ArrayRef;
use arrow_schema::Field;
use serde::{Deserialize, Serialize};

use crate::Frame;
use crate::arrays::bytes_of;

/// The most rows in a chunk.
pub(crate) const CHUNK_ROWS: usize = 1 << 16;

/// The key of [`Heading::metadata`] that marks a table whose floats were written as text.
pub(crate) const DIGITS: &str = "ljcoord.digits";

/// The field metadata that marks an untyped column of a resident relation.
pub(crate) const UNTYPED: &str = "ljcoord.untyped";

/// A table without its cells.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Heading {
    /// The table as a message names it.
    pub name: String,
    pub columns: Vec<ColumnHeading>,
    /// What stands for NULL in untyped columns, besides the empty cell.
    pub nulls: Vec<String>,
    /// The file's own keys and values, such as `geo` and `pandas`. Of several parts, the first with a key
    /// gives its value.
    pub metadata: BTreeMap<String, String>,
    /// The table's files as a message names them.
    pub parts: Vec<String>,
    /// The table's cells, if it is in this process's memory.
    #[serde(skip)]
    pub frame: Option<Frame>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ColumnHeading {
    #[serde(with = "as_ipc")]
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
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LineMark {
    pub row: usize,
    pub line: usize,
    /// Which of the table's parts that file is.
    pub part: usize,
}

impl Chunk {
    /// The memory that the cells take.
    pub fn bytes(&self) -> usize {
        self.columns.iter().flatten().map(bytes_of).sum()
    }
}

impl Heading {
    /// Whether a float stands for its shortest spelling, so that `0.1` is a tenth and not the nearest float.
    pub(crate) fn floats_are_digits(&self) -> bool {
        self.metadata.contains_key(DIGITS)
    }

    /// A column as a message names it.
    pub fn describe(&self, column: usize) -> String {
        format!("{}, column {}", self.name, crate::names::quoted(self.columns[column].field.name()))
    }

    /// A cell as a message names it. `row` counts within `chunk`.
    pub fn locate(&self, chunk: &Chunk, row: usize, column: usize) -> String {
        let place = match chunk.lines[..chunk.lines.partition_point(|mark| mark.row <= row)].last() {
            Some(mark) => {
                format!(
                    "{}, line {}",
                    self.parts.get(mark.part).unwrap_or(&self.name),
                    mark.line + row - mark.row
                )
            }
            None => format!("{}, row {}", self.name, chunk.first_row + row as u64 + 1),
        };
        format!("{place}, column {}", crate::names::quoted(self.columns[column].field.name()))
    }
}

/// Serialises a field in Arrow's own form for schemas.
mod as_ipc {
    use arrow_ipc::convert::{IpcSchemaEncoder, try_fb_to_schema};
    use arrow_ipc::writer::DictionaryTracker;
    use arrow_schema::{Field, Schema};
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(field: &Field, out: S) -> Result<S::Ok, S::Error> {
        let mut dictionaries = DictionaryTracker::new(false);
        let mut encoder = IpcSchemaEncoder::new().with_dictionary_tracker(&mut dictionaries);
        encoder.schema_to_fb(&Schema::new(vec![field.clone()])).finished_data().serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Field, D::Error> {
        let bytes = Vec::<u8>::deserialize(input)?;
        let stored = arrow_ipc::root_as_schema(&bytes).map_err(Error::custom)?;
        let schema = try_fb_to_schema(stored).map_err(Error::custom)?;
        schema.fields().first().map(|field| Field::clone(field)).ok_or_else(|| Error::custom("no field"))
    }
}
