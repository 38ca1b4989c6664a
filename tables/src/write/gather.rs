//! Gathering: from pairs of row numbers to record batches with the cells of those rows.
//!
//! The rows come in any order, and a table is cut into chunks, so each row number has to become a chunk
//! and a row in it. That is done once for each side of a batch, as [`Picks`], which then serve all columns
//! of the side. For chunks that start at the rows 0, 100 and 200:
//!
//! ```text
//! rows            205      7        ABSENT   230
//! Picks::chunks   [2, 0, 3]                             3 is past the last chunk, and means NULL
//! Picks::cells    (0, 5)   (1, 7)   (2, 0)   (0, 30)    (index into `chunks`, row in that chunk)
//! ```
//!
//! A batch has its rows in the order of the pairs. Narrowed columns are widened only after picking, so
//! every batch has the types of [`Gather::schema`].

use std::sync::Arc;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, Int64Array, RecordBatch, new_null_array};
use arrow_buffer::ArrowNativeType;
use arrow_schema::{DataType, Field, FieldRef, Schema, SchemaRef};
use arrow_select::interleave::interleave;
use ljcoord_kernels::sink::Pair;
use ljcoord_kernels::{PerSide, Side};
use rayon::prelude::*;

use super::format::Layout;
use super::selection::{Selected, Selection};
use crate::Table;
use crate::annotation::{is_uuid, uuid_text};
use crate::narrow::widened;
use crate::read::converted;
use crate::rows::{ABSENT, row_of};

/// Few enough rows that their cells are still in cache when they are encoded.
const BATCH_ROWS: usize = 1 << 13;
/// How many rows share an entry of [`Input::directory`].
const DIRECTORY_STEP: usize = 1 << 10;

/// Both tables and the result's columns: all that a thread needs to make record batches.
pub(super) struct Gather {
    pub schema: SchemaRef,
    sides: PerSide<Input>,
    columns: Vec<Selected>,
    layout: Layout,
}

/// One side's table, with what it takes to find and to measure its rows.
struct Input {
    table: Table,
    /// The chunk of every `DIRECTORY_STEP`th row, from which the search for a row's chunk starts.
    directory: Vec<usize>,
    /// The bytes that every row takes: the width of each primitive cell, and 4 for each other cell.
    fixed_bytes: usize,
    /// For each row, the bytes of its cells that are not primitive. Empty if there are no such columns.
    varying_bytes: Vec<u32>,
}

/// Rows of one side as the `interleave` kernel takes them.
struct Picks {
    /// The chunks that the rows lie in. The number after the table's last chunk stands for a NULL.
    chunks: Vec<usize>,
    /// For each row, an index into `chunks` and its row in that chunk.
    cells: Vec<(usize, usize)>,
}

impl Input {
    fn new(mut table: Table, columns: &[usize]) -> Self {
        table.keep(columns);
        let chunk_of = |row| table.starts.partition_point(|&start| start <= row) - 1;
        let directory = (0..table.rows()).step_by(DIRECTORY_STEP).map(chunk_of).collect();
        let columns = columns.iter().map(|&column| &table.columns[column]);
        let fixed_bytes =
            columns.clone().map(|column| column.field.data_type().primitive_width().unwrap_or(4)).sum();
        let varying: Vec<_> = columns.filter(|column| !column.field.data_type().is_primitive()).collect();
        let of_chunk = |chunk: usize| {
            let mut bytes = vec![0; table.starts[chunk + 1] - table.starts[chunk]];
            varying.iter().for_each(|column| add_bytes(&column.chunks[chunk], &mut bytes));
            bytes
        };
        let chunks = if varying.is_empty() { 0 } else { table.starts.len() - 1 };
        let varying_bytes = (0..chunks).into_par_iter().map(of_chunk).collect::<Vec<_>>().concat();
        Self { table, directory, fixed_bytes, varying_bytes }
    }

    /// Locates `rows`. A row in the same chunk as the one before it needs no search.
    fn picks(&self, rows: impl Iterator<Item = u64>) -> Picks {
        let starts = &self.table.starts;
        let mut chunks = Vec::new();
        let mut places = vec![usize::MAX; starts.len()];
        // The index of a chunk in `chunks`, to which it is added at its first use.
        let mut place = |chunk: usize| {
            if places[chunk] == usize::MAX {
                places[chunk] = chunks.len();
                chunks.push(chunk);
            }
            places[chunk]
        };
        let mut current = 0..0;
        let mut current_place = 0;
        let pick = |row: u64| {
            if !current.contains(&(row as usize)) {
                if row == ABSENT {
                    return (place(starts.len() - 1), 0);
                }
                let mut chunk = self.directory[row as usize / DIRECTORY_STEP];
                while starts[chunk + 1] <= row as usize {
                    chunk += 1;
                }
                (current, current_place) = (starts[chunk]..starts[chunk + 1], place(chunk));
            }
            (current_place, row as usize - current.start)
        };
        let cells = rows.map(pick).collect();
        Picks { chunks, cells }
    }

    /// The picked cells of `column`, in its declared type.
    fn cells(&self, column: usize, picks: &Picks) -> Result<ArrayRef> {
        let column = &self.table.columns[column];
        let data_type = column.field.data_type();
        let null = new_null_array(column.chunks.first().map_or(data_type, |chunk| chunk.data_type()), 1);
        let chunk = |&chunk: &usize| column.chunks.get(chunk).unwrap_or(&null).as_ref();
        Ok(widened(interleave(&picks.chunks.iter().map(chunk).collect::<Vec<_>>(), &picks.cells)?, data_type))
    }
}

/// Adds the size of each cell: exactly for strings, and by the mean size of their items for lists.
fn add_bytes(array: &ArrayRef, bytes: &mut [u32]) {
    fn add<O: ArrowNativeType>(offsets: &[O], each: usize, bytes: &mut [u32]) {
        for (bytes, ends) in bytes.iter_mut().zip(offsets.windows(2)) {
            let size = (ends[1].as_usize() - ends[0].as_usize()).saturating_mul(each);
            *bytes = bytes.saturating_add(size.try_into().unwrap_or(u32::MAX));
        }
    }
    let mean = |array: &dyn Array| {
        let size = array.to_data().get_slice_memory_size().unwrap_or(array.get_buffer_memory_size());
        size.div_ceil(array.len().max(1))
    };
    match array.data_type() {
        DataType::Utf8 => add(array.as_string::<i32>().offsets(), 1, bytes),
        DataType::LargeUtf8 => add(array.as_string::<i64>().offsets(), 1, bytes),
        DataType::Binary => add(array.as_binary::<i32>().offsets(), 1, bytes),
        DataType::LargeBinary => add(array.as_binary::<i64>().offsets(), 1, bytes),
        DataType::List(_) => {
            add(array.as_list::<i32>().offsets(), mean(array.as_list::<i32>().values()), bytes)
        }
        DataType::LargeList(_) => {
            add(array.as_list::<i64>().offsets(), mean(array.as_list::<i64>().values()), bytes)
        }
        DataType::Map(..) => add(array.as_map().offsets(), mean(array.as_map().entries()), bytes),
        DataType::Struct(_) => array.as_struct().columns().iter().for_each(|field| add_bytes(field, bytes)),
        _ => {
            let each = mean(array).try_into().unwrap_or(u32::MAX);
            bytes.iter_mut().for_each(|bytes| *bytes = bytes.saturating_add(each));
        }
    }
}

impl Gather {
    pub fn new(tables: PerSide<Table>, selection: Selection, layout: Layout) -> Self {
        let sides = PerSide {
            r: Input::new(tables.r, &selection.columns_of(Side::R)),
            s: Input::new(tables.s, &selection.columns_of(Side::S)),
        };
        let field = |Selected { name, side, column }: &Selected| {
            let mut field = match column {
                Some(column) => sides[*side].table.columns[*column].field.clone().with_name(name),
                None => Field::new(name, DataType::Int64, false),
            };
            // Parquet field ids must be unique in a file, and those of the two tables could clash.
            field.metadata_mut().remove(parquet::arrow::PARQUET_FIELD_ID_META_KEY);
            field.set_nullable(field.is_nullable() || selection.optional[*side]);
            let data_type = layout.type_for(&field);
            field.with_data_type(data_type)
        };
        let schema = Arc::new(Schema::new(selection.columns.iter().map(field).collect::<Vec<_>>()));
        Self { schema, sides, columns: selection.columns, layout }
    }

    /// The chunks that the result's column `at` is picked from.
    pub fn source(&self, at: usize) -> &[ArrayRef] {
        let Selected { side, column, .. } = self.columns[at];
        column.map_or(&[], |column| &self.sides[side].table.columns[column].chunks)
    }

    /// How many of `rows` it takes to reach `room` bytes, or all of them if they stay below it. Also
    /// returns the bytes of that many rows.
    pub fn fitting(&self, rows: &[Pair], room: usize) -> (usize, usize) {
        let fixed = self.sides.iter().map(|side| side.fixed_bytes).sum::<usize>().max(1);
        if self.sides.iter().all(|side| side.varying_bytes.is_empty()) {
            let count = rows.len().min(room.div_ceil(fixed));
            return (count, count * fixed);
        }
        let varying =
            |side: Side, row: u64| *self.sides[side].varying_bytes.get(row as usize).unwrap_or(&0) as usize;
        let mut bytes = 0;
        let last = rows.iter().position(|&[r, s]| {
            bytes += fixed + varying(Side::R, r) + varying(Side::S, s);
            bytes >= room
        });
        (last.map_or(rows.len(), |last| last + 1), bytes)
    }

    /// The cells of `rows`, in batches that are gathered only when the iterator reaches them.
    pub fn batches(&self, rows: &[Pair]) -> impl Iterator<Item = Result<RecordBatch>> {
        rows.chunks(BATCH_ROWS).map(|rows| self.batch(rows))
    }

    fn batch(&self, rows: &[Pair]) -> Result<RecordBatch> {
        let mut picks = PerSide::from_fn(|_| None);
        let array = |(&Selected { side, column, .. }, field): (&Selected, &FieldRef)| {
            let input = &self.sides[side];
            let rows = rows.iter().map(|pair| row_of(pair, side));
            let Some(column) = column else {
                let numbers: Int64Array = rows.map(|row| (row != ABSENT).then_some(row as i64)).collect();
                return Ok(Arc::new(numbers) as ArrayRef);
            };
            let cells = input.cells(column, picks[side].get_or_insert_with(|| input.picks(rows)))?;
            match self.layout {
                Layout::Text { .. } if is_uuid(&input.table.columns[column].field) => Ok(uuid_text(&cells)),
                Layout::Text { .. } => Ok(cells),
                _ => converted(&input.table.with_nulls(column, cells), field.data_type()),
            }
        };
        let arrays = self.columns.iter().zip(self.schema.fields()).map(array).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(self.schema.clone(), arrays)?)
    }
}
