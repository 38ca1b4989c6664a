//! The keys of two tables that one process holds whole, as tuples for the engine.

use anyhow::Result;
use arrow_array::{Array, UInt64Array};
use ljcoord_kernels::{PerSide, Side, Tuple};
use rayon::prelude::*;

use super::{Comparison, Survey, Typing, code, note_near_matches, rank};
use crate::{Notify, Table};

/// The keys of a table's rows, without the rows that can match nothing.
pub struct Keys {
    codes: Vec<UInt64Array>,
    starts: Vec<ChunkStart>,
    count: usize,
    is_number: bool,
}

/// Where a chunk of codes starts. The two numbers differ by the earlier rows that have no key.
struct ChunkStart {
    row: usize,
    tuple: usize,
}

impl Keys {
    /// Codes the keys of R and S. `columns` are the key columns of each, which are compared in order.
    pub fn pair(
        tables: PerSide<&Table>,
        columns: PerSide<&[usize]>,
        comparison: &Comparison,
        notify: Notify,
    ) -> Result<PerSide<Self>> {
        let headings = tables.map(Table::heading);
        let headings = headings.as_ref();
        let chunks = tables.map(Table::chunks);
        let smaller = if tables.s.rows() < tables.r.rows() { Side::S } else { Side::R };
        let needs_survey = Typing::needs_survey(headings, columns, comparison, smaller)?;
        let surveys = PerSide::from_fn(|side| {
            let surveyed = if needs_survey[side] { &chunks[side][..] } else { &[] };
            let survey = |chunk| Survey::of(side, headings[side], columns[side], comparison, chunk);
            surveyed.par_iter().map(survey).reduce(Survey::default, |mut all, more| {
                all.merge(more);
                all
            })
        });
        let typing =
            Typing::decide(headings, columns, comparison, surveys, notify, &|side| Ok(chunks[side].clone()))?;
        note_near_matches(&typing, headings, chunks.as_ref().map(Vec::as_slice), notify);
        let values = PerSide::try_from_fn(|side| {
            // Of several errors that of the earliest chunk is returned, so that messages do not depend on timing.
            let values: Vec<_> =
                chunks[side].par_iter().map(|chunk| typing.values(side, headings[side], chunk)).collect();
            values.into_iter().collect::<Result<Vec<_>>>()
        })?;
        let values = values.as_ref().map(Vec::as_slice);
        let codes = if typing.keeps_order_by_rank() { rank(values) } else { code(values) };
        Ok(codes.map(|codes| Self::new(codes, typing.keeps_order() || typing.keeps_order_by_rank())))
    }

    fn new(codes: Vec<UInt64Array>, is_number: bool) -> Self {
        let mut starts = Vec::new();
        let mut rows = 0;
        let mut count = 0;
        for chunk in &codes {
            starts.push(ChunkStart { row: rows, tuple: count });
            rows += chunk.len();
            count += chunk.len() - chunk.null_count();
        }
        Self { codes, starts, count, is_number }
    }

    /// The number of tuples.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Whether the key is one column of numbers, whose order is worth keeping.
    pub fn is_number(&self) -> bool {
        self.is_number
    }

    /// Fills `out` with the tuples from number `first` on, in parallel. A payload is a row of the table.
    pub fn fill(&self, first: usize, mut out: &mut [Tuple]) {
        let mut pieces = Vec::new();
        for (chunk, start) in self.starts.iter().enumerate() {
            let end = self.starts.get(chunk + 1).map_or(self.count, |next| next.tuple);
            let length = end.saturating_sub(start.tuple.max(first)).min(out.len());
            let piece = out.split_off_mut(..length).expect("a length within the slice");
            pieces.extend((length > 0).then_some((chunk, first.saturating_sub(start.tuple), piece)));
        }
        pieces.into_par_iter().for_each(|(chunk, skipped, out)| self.fill_from_chunk(chunk, skipped, out));
    }

    /// Fills `out` with the tuples of one chunk, except its first `skipped`.
    fn fill_from_chunk(&self, chunk: usize, skipped: usize, out: &mut [Tuple]) {
        let codes = &self.codes[chunk];
        if codes.null_count() > 0 {
            let tuples = self.of_chunk(chunk).skip(skipped);
            return out.iter_mut().zip(tuples).for_each(|(out, tuple)| *out = tuple);
        }
        let rows = codes.values()[skipped..].iter().zip((self.starts[chunk].row + skipped) as u64..);
        out.iter_mut().zip(rows).for_each(|(out, (code, payload))| *out = Tuple { key: *code, payload });
    }

    /// Whether a sample says that there are far more matching pairs than rows.
    pub fn are_crowded(keys: &PerSide<Self>) -> bool {
        const PAIRS_PER_ROW: f64 = 16.0;
        // With the same seed, tables of one length would be sampled at the same rows.
        let r = keys.r.sample(0);
        let s = keys.s.sample(1);
        let partners =
            |key| s.keys.partition_point(|other| other <= key) - s.keys.partition_point(|other| other < key);
        let pairs = r.keys.iter().map(partners).sum::<usize>() as f64 * r.rows_per_draw * s.rows_per_draw;
        pairs > PAIRS_PER_ROW * (keys.r.rows() + keys.s.rows()).max(1 << 16) as f64
    }

    /// The keys of rows drawn at random, or of all rows if there are few.
    fn sample(&self, seed: u64) -> Sample {
        const DRAWS: usize = 1 << 14;
        let rows = self.rows();
        let random = ahash::RandomState::with_seeds(seed, 1, 2, 3);
        let key = |draw: usize| {
            let row = if rows > DRAWS { random.hash_one(draw) as usize % rows } else { draw };
            let chunk = self.starts.partition_point(|start| start.row <= row) - 1;
            let row = row - self.starts[chunk].row;
            self.codes[chunk].is_valid(row).then(|| self.codes[chunk].value(row))
        };
        let mut keys: Vec<u64> = (0..rows.min(DRAWS)).filter_map(key).collect();
        keys.sort_unstable();
        Sample { keys, rows_per_draw: (rows as f64 / DRAWS as f64).max(1.0) }
    }

    /// The number of the table's rows, with a key or without.
    fn rows(&self) -> usize {
        self.codes.iter().map(Array::len).sum()
    }

    fn of_chunk(&self, chunk: usize) -> impl Iterator<Item = Tuple> {
        let rows = self.codes[chunk].iter().zip(self.starts[chunk].row as u64..);
        rows.filter_map(|(key, payload)| Some(Tuple { key: key?, payload }))
    }

    pub(crate) fn tuples(&self) -> impl Iterator<Item = Tuple> {
        (0..self.starts.len()).flat_map(|chunk| self.of_chunk(chunk))
    }

    /// The distinct keys, in ascending order.
    pub(crate) fn distinct(&self) -> Vec<u64> {
        let mut keys: Vec<_> = self.tuples().map(|tuple| tuple.key).collect();
        keys.par_sort_unstable();
        keys.dedup();
        keys
    }
}

/// Some of a table's keys, in ascending order.
struct Sample {
    keys: Vec<u64>,
    /// How many of the table's rows each drawn row stands for.
    rows_per_draw: f64,
}
