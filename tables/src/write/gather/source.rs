//! The chunks of one table, prepared for finding and fetching rows by their numbers.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ahash::AHashMap;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::sink::Pair;
use rayon::prelude::*;

use super::sizes::{OFFSET_BYTES, bytes_of, fixed_bytes};
use super::{Cells, NULL, sizes};
use crate::arrays::Strings;
use crate::directory::Directory;
use crate::kind::{ABSENT, row_of};
use crate::write::content::Input;
use crate::write::format::Room;
use crate::{Chunk, Heading};

/// A table within both limits is copied into one chunk, whose cells then need no fetching.
const SMALL: Room = Room { rows: 1 << 18, bytes: 16 << 20 };
/// From this many chunks on, they are measured in parallel.
const PARALLEL_CHUNKS: usize = 256;

/// All chunks of a held table, or one chunk of a streamed table.
pub struct Source {
    /// Differs between all sources of a process, so that a writer can tell whether it has met this one.
    pub(in crate::write) identity: u64,
    directory: Directory,
    /// An entry for each column of the table. One that was not read has no arrays.
    pub(super) columns: Vec<Column>,
}

pub(super) struct Column {
    /// An array for each chunk.
    pub arrays: Vec<ArrayRef>,
    /// No cell takes more bytes than this. `None` for nested types, whose cells are measured one by one.
    pub widest: Option<usize>,
    pub dictionary: Option<Dictionary>,
}

/// One dictionary for a column whose chunks each have their own.
pub(super) struct Dictionary {
    pub values: ArrayRef,
    /// For each chunk, the index in `values` of each value of its own dictionary, or [`NULL`].
    pub translations: Vec<Arc<[u32]>>,
}

impl Source {
    /// Copies only a small table. Uses rayon if there are hundreds of chunks.
    pub fn new(heading: &Heading, mut chunks: Vec<Chunk>) -> Self {
        static CREATED: AtomicU64 = AtomicU64::new(0);
        chunks.sort_by_key(|chunk| chunk.first_row);
        let types = heading.columns.iter().map(|column| column.field.data_type());
        let column = |(at, data_type)| {
            let arrays = chunks.iter().map(|chunk| chunk.columns.get(at).cloned().flatten());
            Column::new(arrays.collect::<Option<_>>().unwrap_or_default(), data_type)
        };
        let mut columns: Vec<_> = types.clone().enumerate().map(column).collect();
        let mut chunks: Vec<_> =
            chunks.iter().map(|chunk| chunk.first_row..chunk.first_row + chunk.rows as u64).collect();

        if let Some(all) = small_span(&chunks, &columns) {
            let joined = columns.iter().zip(types).map(|(column, data_type)| column.joined(data_type));
            if let Some(joined) = joined.collect() {
                columns = joined;
                chunks = vec![all];
            }
        }
        if chunks.len() > 1 {
            columns.iter_mut().for_each(|column| column.dictionary = Dictionary::unite(&column.arrays));
        }
        let identity = CREATED.fetch_add(1, Ordering::Relaxed);
        Self { identity, directory: Directory::new(chunks), columns }
    }

    pub(super) fn chunk_count(&self) -> usize {
        self.directory.chunks.len()
    }

    pub(super) fn rows_of(&self, chunk: usize) -> Range<u64> {
        self.directory.chunks[chunk].clone()
    }

    /// The row numbers, if the source is one chunk that fits `room`.
    pub(in crate::write) fn rows_if_within(&self, room: Room) -> Option<Range<u64>> {
        let [only] = &self.directory.chunks[..] else { return None };
        fits(only, &self.columns, room).then(|| only.clone())
    }

    /// The chunk that has `row`, and the row's number within it.
    #[inline]
    pub(super) fn locate(&self, row: u64) -> (usize, u32) {
        self.directory.locate(row)
    }
}

fn fits(rows: &Range<u64>, columns: &[Column], room: Room) -> bool {
    let rows = (rows.end - rows.start) as usize;
    let row_bytes: Option<usize> = columns.iter().map(|column| column.widest).sum();
    rows <= room.rows && row_bytes.is_some_and(|bytes| bytes * rows <= room.bytes)
}

/// All row numbers, if there are several chunks without gaps that are small together.
fn small_span(chunks: &[Range<u64>], columns: &[Column]) -> Option<Range<u64>> {
    let [first, .., last] = chunks else { return None };
    let all = first.start..last.end;
    (fits(&all, columns, SMALL) && chunks.windows(2).all(|pair| pair[0].end == pair[1].start)).then_some(all)
}

impl Column {
    fn new(arrays: Vec<ArrayRef>, data_type: &DataType) -> Self {
        let widest_in = |array: &ArrayRef| sizes::widest(array, data_type);
        let widths: Option<Vec<_>> = if arrays.len() < PARALLEL_CHUNKS {
            arrays.iter().map(widest_in).collect()
        } else {
            arrays.par_iter().map(widest_in).collect()
        };
        let widest = widths.map(|widths| widths.into_iter().max().unwrap_or(0));
        Self { arrays, widest, dictionary: None }
    }

    /// The column as one array, if Arrow can make that.
    fn joined(&self, data_type: &DataType) -> Option<Self> {
        if self.arrays.is_empty() {
            return Some(Self::new(Vec::new(), data_type));
        }
        let plain = self.arrays.iter().map(|array| Cells::whole(array.clone()).array(data_type).ok());
        let plain: Vec<_> = plain.collect::<Option<_>>()?;
        let joined =
            arrow_select::concat::concat(&plain.iter().map(AsRef::as_ref).collect::<Vec<_>>()).ok()?;
        Some(Self { arrays: vec![joined], widest: self.widest, dictionary: None })
    }
}

impl Dictionary {
    /// `None` unless all arrays are dictionaries of strings, and have few enough values to be worth it.
    fn unite(arrays: &[ArrayRef]) -> Option<Self> {
        const MOST_VALUES: usize = 1 << 17;
        const MOST_BYTES: usize = 16 << 20;
        const MOST_LOOKUPS: usize = 1 << 23;
        let own_values = arrays.iter().map(|array| Some(array.as_any_dictionary_opt()?.values().as_ref()));
        let own_values: Vec<&dyn Array> = own_values.collect::<Option<_>>()?;
        if !Strings::suits(own_values.first()?.data_type()) {
            return None;
        }
        let mut indexes = AHashMap::new();
        // The chunk and the index at which each distinct value first occurs.
        let mut firsts = Vec::new();
        let mut translations: Vec<Arc<[u32]>> = Vec::new();
        let mut lookups = 0;
        let mut bytes = 0;
        for (chunk, &values) in own_values.iter().enumerate() {
            // The chunks of one Parquet row group have equal dictionaries.
            if chunk > 0 && own_values[chunk - 1].to_data() == values.to_data() {
                translations.push(translations[chunk - 1].clone());
                continue;
            }
            let strings = Strings::of(values);
            let translate = |own: usize| {
                if values.is_null(own) {
                    return NULL;
                }
                let value = strings.get(own as u32);
                *indexes.entry(value).or_insert_with(|| {
                    bytes += value.len();
                    firsts.push((chunk, own));
                    firsts.len() as u32 - 1
                })
            };
            translations.push((0..values.len()).map(translate).collect());
            lookups += values.len();
            if firsts.len() > MOST_VALUES || bytes > MOST_BYTES || lookups > MOST_LOOKUPS {
                return None;
            }
        }
        Some(Self { values: arrow_select::interleave::interleave(&own_values, &firsts).ok()?, translations })
    }
}

/// Where the widest cells would allow fewer rows than this, the rows' own cells are measured.
const FEW_ROWS: usize = 1 << 10;

/// How many of the first `pairs` fit `room`. That is at least one.
pub(super) fn fitting(inputs: &[&Input], sources: PerSide<&Source>, pairs: &[Pair], room: Room) -> usize {
    let pairs = &pairs[..pairs.len().min(room.rows)];
    let column_of = |input: &Input| &sources[input.side].columns[input.column];
    let widest_row: Option<usize> = inputs.iter().map(|input| column_of(input).widest).sum();
    let certain = widest_row.map_or(0, |bytes| room.bytes / bytes.max(1));
    if certain >= pairs.len().min(FEW_ROWS) {
        return certain.min(pairs.len());
    }
    let cell_bytes = |input: &Input, pair: &Pair| match row_of(pair, input.side) {
        ABSENT => fixed_bytes(input.field.data_type()).unwrap_or(OFFSET_BYTES),
        row => {
            let (chunk, within) = sources[input.side].locate(row);
            bytes_of(&column_of(input).arrays[chunk], within as usize..within as usize + 1)
        }
    };
    let mut bytes = 0;
    let last = pairs.iter().position(|pair| {
        bytes += inputs.iter().map(|input| cell_bytes(input, pair)).sum::<usize>();
        bytes >= room.bytes
    });
    last.map_or(pairs.len(), |last| last + 1)
}
