//! One file of a table: what opening it finds, and how its rows become chunks of the table.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_array::{ArrayRef, DictionaryArray, Int32Array, Int64Array, StringArray, new_null_array};
use arrow_schema::{DataType, Field};
use ljcoord_datasets::Source;
use ljcoord_datasets::sosd::KeyFile;
use serde::{Deserialize, Serialize};

use super::ipc::Arrow;
use super::json::Json;
use super::parquet::Parquet;
use super::remarks::Remarks;
use super::sniff::{self, Kind};
use super::spool::Spools;
use super::store::{Recipe, Store};
use super::text::{Dialect, Syntax, Text};
use super::{frame, keys, widening};
use crate::guard::guarded;
use crate::names::quoted;
use crate::{Frame, LineMark};

/// A part as its table knows it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Part {
    /// The part as a message names it.
    pub name: String,
    pub format: Format,
    /// Empty for CSV and TSV, whose spans are measured later.
    pub spans: Vec<Span>,
    /// Where each column of the table gets its cells.
    pub supplies: Vec<Supply>,
}

impl Part {
    pub fn text(&self) -> Option<&Text> {
        if let Format::Text(text) = &self.format { Some(text) } else { None }
    }

    /// How every error in reading the part starts.
    pub fn unreadable(&self) -> String {
        format!("cannot read {}", self.name)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Format {
    Parquet(Parquet),
    Arrow(Arrow),
    Text(Text),
    Json(Json),
    Sosd {
        store: Store,
        width: usize,
    },
    Generated(Source),
    /// A frame never leaves its process.
    #[serde(skip)]
    Frame(Frame),
}

/// Consecutive rows of a part that can be decoded on their own.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Span {
    pub rows: u64,
    /// The bytes of text, the record batches of Arrow, or else the rows.
    pub extent: Range<u64>,
    /// The line on which text starts.
    pub line: usize,
    /// How text is quoted, if that differs from what the start of the file suggested.
    pub syntax: Option<Syntax>,
}

impl Span {
    pub fn new(rows: u64, extent: Range<u64>) -> Self {
        Self { rows, extent, line: 0, syntax: None }
    }

    pub fn of_rows(rows: Range<u64>) -> Self {
        Self::new(rows.end - rows.start, rows)
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Supply {
    /// The file's column with this index.
    Stored(usize),
    /// The value in the name of a partition folder.
    Constant(String),
    /// Evenly spaced integers, as which pandas stores an index.
    Range { start: i64, step: i64 },
    /// The part has the column, but only NULLs in it.
    Null,
    /// The part lacks the column.
    Missing,
}

/// Why a column cannot be read. It is an error only if the column is needed.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Obstacle {
    pub cause: String,
    pub remedy: String,
}

/// A column as one part has it.
#[derive(Clone)]
pub(super) struct PartColumn {
    pub field: Field,
    pub untyped: bool,
    pub supply: Supply,
    /// An estimate of the decoded size.
    pub bytes: u64,
    /// Whether it is known to hold no value, so that its type says nothing.
    pub is_vacant: bool,
    pub obstacle: Option<Obstacle>,
}

impl PartColumn {
    pub fn new(supply: Supply, field: Field, bytes: u64) -> Self {
        let is_vacant = *field.data_type() == DataType::Null;
        Self { field, untyped: false, supply, bytes, is_vacant, obstacle: None }
    }

    pub fn stored(index: usize, field: Field, bytes: u64) -> Self {
        Self::new(Supply::Stored(index), field, bytes)
    }

    pub fn untyped(supply: Supply, name: &str, bytes: u64) -> Self {
        Self { untyped: true, ..Self::new(supply, Field::new(name, DataType::Utf8, true), bytes) }
    }
}

/// What opening a file finds in it.
pub(super) struct Content {
    pub format: Format,
    pub columns: Vec<PartColumn>,
    pub spans: Vec<Span>,
    /// Exact, except for CSV and TSV.
    pub rows: u64,
    pub metadata: BTreeMap<String, String>,
    /// What was skipped or assumed, without the file's name.
    pub notes: Vec<String>,
}

impl Content {
    pub fn new(format: Format, columns: Vec<PartColumn>, spans: Vec<Span>) -> Self {
        let rows = spans.iter().fold(0, |rows: u64, span| rows.saturating_add(span.rows));
        Self { format, columns, spans, rows, metadata: BTreeMap::new(), notes: Vec::new() }
    }

    /// `keys` are the key columns as the user gave them. An empty file has no content.
    pub fn open(path: &Path, dialect: &Dialect, keys: &[String], spools: &Spools) -> Result<Option<Self>> {
        let unreadable = || format!("cannot read {}", path.display());
        let store = Store::open(path).with_context(unreadable)?;
        let region = store.region(spools).with_context(unreadable)?;
        if sniff::is_empty(&region) {
            return Ok(None);
        }
        let kind = sniff::kind(&region, path).with_context(unreadable)?;
        if kind == Kind::Sosd {
            let own = store.path().filter(|_| super::store::is_pipe(path));
            KeyFile::open(own.as_deref().unwrap_or(path))?;
        }
        let open = || {
            let is_packed = sniff::is_packed(&region)?;
            let store = if is_packed { Store::made_by(Recipe::Unpack(store), spools)? } else { store };
            let region = store.region(spools)?;
            match kind {
                Kind::Sosd => keys::sosd(store, &region),
                Kind::Parquet => Parquet::open(store, &region),
                Kind::Arrow => Arrow::open(store, &region),
                Kind::Json => Json::open(store, &region, keys),
                Kind::Text => Text::open(store, spools, path, dialect, keys),
            }
        };
        open().map(Some).with_context(unreadable)
    }
}

/// Some rows of a part, with an array for each stored column that was asked for.
pub(super) struct Batch {
    pub rows: usize,
    pub arrays: Vec<ArrayRef>,
    pub lines: Vec<LineMark>,
}

impl Batch {
    pub fn new(rows: usize, arrays: Vec<ArrayRef>) -> Self {
        Self { rows, arrays, lines: Vec::new() }
    }
}

pub(super) type Batches<'a> = Box<dyn Iterator<Item = Result<Batch>> + 'a>;

impl Format {
    pub fn store(&self) -> Option<&Store> {
        match self {
            Self::Parquet(Parquet { store, .. })
            | Self::Arrow(Arrow { store, .. })
            | Self::Text(Text { store, .. })
            | Self::Json(Json { store, .. })
            | Self::Sosd { store, .. } => Some(store),
            Self::Generated(_) | Self::Frame(_) => None,
        }
    }

    /// Decodes the stored `columns`, which ascend. Remarks name this part by the index `part`.
    pub fn batches<'a>(
        &'a self,
        spools: &Spools,
        span: &'a Span,
        columns: &'a [usize],
        part: usize,
        remarks: &'a mut Remarks,
    ) -> Result<Batches<'a>> {
        match self {
            Self::Parquet(parquet) => parquet.decode(parquet.store.region(spools)?, span, columns),
            Self::Arrow(arrow) => arrow.decode(arrow.store.region(spools)?, span, columns),
            Self::Text(text) => Ok(text.decode(text.store.region(spools)?, span, columns, part, remarks)),
            Self::Json(json) => json.decode(&json.store.region(spools)?, span, columns, part),
            Self::Sosd { store, width } => Ok(keys::decode(store.region(spools)?, *width, span)),
            Self::Generated(source) => Ok(keys::generate(source, span)),
            Self::Frame(own) => Ok(frame::decode(own, span, columns)),
        }
    }
}

impl Supply {
    /// The cells of the table's column `field` for `batch`, which has the `stored` columns and starts at
    /// `first_row` of its part.
    pub fn cells(&self, field: &Field, batch: &Batch, stored: &[usize], first_row: u64) -> Result<ArrayRef> {
        let rows = batch.rows;
        let own: ArrayRef = match self {
            Self::Null | Self::Missing => return Ok(new_null_array(field.data_type(), rows)),
            Self::Stored(column) => batch.arrays[stored.partition_point(|other| other < column)].clone(),
            Self::Constant(value) => {
                let values = Arc::new(StringArray::from_iter_values([value]));
                Arc::new(DictionaryArray::new(Int32Array::from(vec![0; rows]), values))
            }
            Self::Range { start, step } => {
                let value = |row: u64| start.wrapping_add(step.wrapping_mul(row as i64));
                Arc::new(Int64Array::from_iter_values((first_row..first_row + rows as u64).map(value)))
            }
        };
        guarded(|| widening::conformed(&own, field.data_type())).with_context(|| {
            format!(
                "column {} has a value that does not fit {}, its type in the whole table; \
                 give the column one type in all parts",
                quoted(field.name()),
                field.data_type()
            )
        })
    }
}
