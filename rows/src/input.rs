//! One table of a join as any process reads it: from the user's files, or from the rows that a rank has
//! received.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use arrow_array::ArrayRef;
use arrow_schema::{DataType, Field};
use ljcoord_tables::{Chunk, ColumnHeading, Heading, Location, Opened, Remarks, Unit, copied};
use serde::{Deserialize, Serialize};

use crate::parcel;

/// What another process needs to open an [`Input`].
#[derive(Clone, Serialize, Deserialize)]
pub struct Description {
    location: Location,
    received: Option<Received>,
}

/// Files of encoded parcels. Each parcel has some columns of the table, and then the rows' numbers in that table.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Received {
    pub paths: Vec<PathBuf>,
    pub columns: Vec<usize>,
}

/// The rows that one thread decodes at a time.
#[derive(Clone, Serialize, Deserialize)]
pub struct Part {
    pub first_row: u64,
    pub rows: u64,
    pub(crate) place: Place,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Place {
    Unit(Unit),
    /// The bytes of each parcel.
    Parcels {
        file: usize,
        parcels: Vec<Range<u64>>,
    },
}

impl From<Unit> for Part {
    fn from(unit: Unit) -> Self {
        Self { first_row: unit.first_row, rows: unit.rows, place: Place::Unit(unit) }
    }
}

impl Part {
    pub fn row_numbers(&self) -> Range<u64> {
        self.first_row..self.first_row + self.rows
    }
}

pub struct Input {
    pub opened: Opened,
    /// That of `opened`. Received rows have a last column more, with their numbers in the user's table.
    pub heading: Heading,
    pub parts: Vec<Part>,
    received: Option<(Received, Vec<File>)>,
}

impl From<Opened> for Input {
    fn from(opened: Opened) -> Self {
        Self { heading: opened.heading().clone(), opened, parts: Vec::new(), received: None }
    }
}

impl Input {
    pub fn description(&self) -> Description {
        let received = self.received.as_ref().map(|(received, _)| received.clone());
        Description { location: self.opened.location(), received }
    }

    pub(crate) fn open(Description { location, received }: Description) -> Result<Self> {
        let input = Self::from(Opened::reopen(&location)?);
        match received {
            Some(received) => input.replaced_by(received, Vec::new()),
            None => Ok(input),
        }
    }

    /// The same table, with the rows that a rank has received in place of its own.
    pub(crate) fn replaced_by(mut self, received: Received, parts: Vec<Part>) -> Result<Self> {
        let files = received
            .paths
            .iter()
            .map(File::open)
            .collect::<Result<_, _>>()
            .context("cannot open the rows that this rank has received")?;
        let field = Field::new("row number", DataType::Int64, false);
        self.heading.columns.push(ColumnHeading { field, untyped: false });
        Ok(Self { parts, received: Some((received, files)), ..self })
    }

    /// The column with the rows' numbers in the user's table, if those differ from their numbers here.
    pub fn original_numbers(&self) -> Option<usize> {
        self.received.is_some().then(|| self.heading.columns.len() - 1)
    }

    /// The parts must be known.
    pub fn rows(&self) -> u64 {
        self.parts.last().map_or(0, |part| part.row_numbers().end)
    }

    /// Exact once the parts are known.
    pub fn estimated_rows(&self) -> u64 {
        if self.parts.is_empty() && self.received.is_none() {
            self.opened.estimated_rows()
        } else {
            self.rows()
        }
    }

    /// About the bytes that `columns` take when they are decoded.
    pub fn estimated_bytes(&self, columns: &[usize]) -> u64 {
        match &self.received {
            Some((_, files)) => files.iter().flat_map(File::metadata).map(|metadata| metadata.len()).sum(),
            None => self.opened.estimated_bytes(columns),
        }
    }

    /// About the most memory that a thread takes while it decodes `columns`.
    pub fn decoder_bytes(&self, columns: &[usize]) -> u64 {
        let parcels = self.parts.iter().flat_map(|part| match &part.place {
            Place::Parcels { parcels, .. } => &parcels[..],
            Place::Unit(_) => &[],
        });
        match self.received {
            // A parcel is read whole, and the wanted columns are copied out of it.
            Some(_) => 2 * parcels.map(|bytes| bytes.end - bytes.start).max().unwrap_or(0),
            None => self.opened.decoder_bytes(columns),
        }
    }

    /// Gives `each` the chunks of a part in their order. Without any columns nothing is read.
    pub fn decode(
        &self,
        part: usize,
        columns: &[usize],
        each: &mut dyn FnMut(Chunk) -> Result<()>,
    ) -> Result<Remarks> {
        let part = &self.parts[part];
        match &part.place {
            _ if columns.is_empty() => self.without_cells(part.row_numbers()).try_for_each(each)?,
            Place::Unit(unit) => return self.opened.decode(unit, columns, each),
            Place::Parcels { file, parcels } => {
                let mut next_row = part.first_row;
                for bytes in parcels {
                    let chunk = self.read_parcel(*file, bytes, next_row, columns)?;
                    next_row += chunk.rows as u64;
                    each(chunk)?;
                }
            }
        }
        Ok(Remarks::default())
    }

    /// A chunk in which `columns` have the cells `arrays`.
    pub(crate) fn chunk(
        &self,
        rows: Range<u64>,
        columns: &[usize],
        arrays: impl IntoIterator<Item = ArrayRef>,
    ) -> Chunk {
        let mut cells = vec![None; self.heading.columns.len()];
        columns.iter().zip(arrays).for_each(|(&column, array)| cells[column] = Some(array));
        Chunk {
            first_row: rows.start,
            rows: (rows.end - rows.start) as usize,
            columns: cells,
            lines: Vec::new(),
        }
    }

    fn without_cells(&self, rows: Range<u64>) -> impl Iterator<Item = Chunk> {
        const CHUNK_ROWS: u64 = 1 << 16;
        let end = rows.end;
        rows.step_by(CHUNK_ROWS as usize)
            .map(move |first| self.chunk(first..end.min(first + CHUNK_ROWS), &[], []))
    }

    fn read_parcel(
        &self,
        file: usize,
        bytes: &Range<u64>,
        first_row: u64,
        wanted: &[usize],
    ) -> Result<Chunk> {
        let (received, files) = self.received.as_ref().expect("only received rows lie in parcels");
        let mut encoded = arrow_buffer::MutableBuffer::from_len_zeroed((bytes.end - bytes.start) as usize);
        files[file]
            .read_exact_at(&mut encoded, bytes.start)
            .context("cannot read the rows that this rank has received")?;
        let arrays = parcel::decode(encoded.into())?;
        let stored: Vec<_> = received.columns.iter().copied().chain(self.original_numbers()).collect();
        // An array that was not copied would keep the whole parcel alive.
        let copy = |column| copied(&arrays[stored.iter().position(|at| at == column).expect("it was sent")]);
        let copies = wanted.iter().map(copy).collect::<Result<Vec<_>>>()?;
        Ok(self.chunk(first_row..first_row + arrays[0].len() as u64, wanted, copies))
    }
}

/// The cells of `columns`, which `chunk` must have.
pub(crate) fn arrays_of(chunk: &Chunk, columns: &[usize]) -> impl Iterator<Item = ArrayRef> {
    columns.iter().map(|&column| chunk.columns[column].clone().expect("the column was decoded"))
}
