//! A table in memory: its decoded columns, cut into chunks at the same rows.
//!
//! ```text
//! starts      0          65536      131072   140000
//! column 0    | chunk 0  | chunk 1  | chunk 2 |
//! column 1    (not read, so it has no chunks)
//! column 2    | chunk 0  | chunk 1  | chunk 2 |
//! ```
//!
//! Each chunk is an Arrow array of at least one row. Chunks may differ in length.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use arrow_array::{Array, ArrayRef, UInt64Array};
use arrow_schema::{DataType, Field};
use ljcoord_datasets::Source;
use ljcoord_kernels::Tuple;

use crate::chunk::CHUNK_ROWS;
use crate::{Chunk, ColumnHeading, Heading, LineMark};

#[derive(Clone)]
pub(crate) struct Column {
    pub field: Field,
    /// Whether the cells come from text that declares no type, such as CSV.
    pub untyped: bool,
    /// The cells, or nothing if the column was not read. Unless the column is a key, the chunks may have a
    /// narrower type than `field` (see [`crate::narrow`]).
    pub chunks: Vec<ArrayRef>,
}

impl Column {
    pub fn typed(field: Field) -> Self {
        Self { field, untyped: false, chunks: Vec::new() }
    }
}

/// A relation: the names of all its columns, and the cells of those that were read.
#[derive(Clone)]
pub struct Table {
    pub(crate) name: String,
    pub(crate) columns: Vec<Column>,
    /// The first row of each chunk, then the number of rows.
    pub(crate) starts: Vec<usize>,
    /// Where the rows of a text file start, in the order of the rows. Empty for other formats.
    pub(crate) lines: Vec<LineMark>,
    /// What stands for NULL in untyped columns, besides the empty cell.
    pub(crate) nulls: Vec<String>,
    /// Whether all columns are keys, so that none has to be named.
    pub(crate) only_keys: bool,
    pub(crate) metadata: BTreeMap<String, String>,
    pub(crate) parts: Vec<String>,
}

impl Table {
    pub(crate) fn new(name: String, columns: Vec<Column>) -> Self {
        Self {
            name,
            columns,
            starts: vec![0],
            lines: Vec::new(),
            nulls: Vec::new(),
            only_keys: false,
            metadata: BTreeMap::new(),
            parts: Vec::new(),
        }
    }

    /// Generated or SOSD keys as a table whose one column is `key`.
    pub fn from_source(name: String, source: &Source) -> Result<Self> {
        let key = Column::typed(Field::new("key", DataType::UInt64, false));
        let mut table = Self { only_keys: true, ..Self::new(name, vec![key]) };
        // In one piece, since a compressed or permuted file is read from its start for every piece.
        let mut tuples = vec![Tuple::default(); source.rows()];
        source.fill(0, &mut tuples)?;
        for tuples in tuples.chunks(CHUNK_ROWS) {
            let keys = UInt64Array::from_iter_values(tuples.iter().map(|tuple| tuple.key));
            table.push(&[0], vec![Arc::new(keys)]);
        }
        Ok(table)
    }

    pub fn rows(&self) -> usize {
        self.starts[self.starts.len() - 1]
    }

    pub fn heading(&self) -> Heading {
        let column = |Column { field, untyped, .. }: &Column| ColumnHeading {
            field: field.clone(),
            untyped: *untyped,
        };
        Heading {
            name: self.name.clone(),
            columns: self.columns.iter().map(column).collect(),
            nulls: self.nulls.clone(),
            metadata: self.metadata.clone(),
            parts: self.parts.clone(),
        }
    }

    pub fn chunks(&self) -> Vec<Chunk> {
        let chunk = |(at, ends): (usize, &[usize])| {
            let first_mark = self.lines.partition_point(|mark| mark.row <= ends[0]).saturating_sub(1);
            let marks = self.lines[first_mark..].iter().take_while(|mark| mark.row < ends[1]);
            let within = |mark: &LineMark| LineMark {
                part: mark.part,
                row: mark.row.saturating_sub(ends[0]),
                line: mark.line + ends[0].saturating_sub(mark.row),
            };
            Chunk {
                first_row: ends[0] as u64,
                rows: ends[1] - ends[0],
                columns: self.columns.iter().map(|column| column.chunks.get(at).cloned()).collect(),
                lines: marks.map(within).collect(),
            }
        };
        self.starts.windows(2).enumerate().map(chunk).collect()
    }

    /// Keeps the cells of `columns`, and frees those of all others.
    pub fn keep(&mut self, columns: &[usize]) {
        let others = self.columns.iter_mut().enumerate().filter(|(index, _)| !columns.contains(index));
        others.for_each(|(_, column)| column.chunks.clear());
    }

    /// Appends a chunk that has an array for each of `columns`.
    pub(crate) fn push(&mut self, columns: &[usize], arrays: Vec<ArrayRef>) {
        if !arrays[0].is_empty() {
            self.starts.push(self.rows() + arrays[0].len());
            columns.iter().zip(arrays).for_each(|(&column, array)| self.columns[column].chunks.push(array));
        }
    }
}
