//! What every index holds: one entry for each distinct key, whose payload is a *value*.
//!
//! The value of a key with one row is that row. The value of a repeated key points into the *repeats*,
//! where its count, the sum of its rows and the rows themselves lie in a run.
//!
//! ```text
//! sorted R    (5, 2)   (9, 3) (9, 4)
//! entries     (5, 2)   (9, REPEATED + 0)
//! repeats              | count 2 | sum 7 | row 3 | row 4 |
//! ```

use rayon::prelude::*;

use super::{BATCH, cut, take};
use crate::sink::{Sink, Summary};
use crate::{Tuple, parallel};

/// The value of a free slot, and of a search that found nothing.
pub const ABSENT: u64 = u64::MAX;
/// Values from here on are not rows.
const REPEATED: u64 = 1 << 62;
/// About how many tuples of R one task takes.
const PIECE: usize = 1 << 12;

pub(super) struct Entries {
    /// The entries, or `None` if no key repeats, so that the tuples of R are the entries.
    distinct: Option<Vec<Tuple>>,
    pieces: Vec<Piece>,
}

/// Whole runs of equal keys: the work of one task.
struct Piece {
    rows: std::ops::Range<usize>,
    keys: usize,
    repeat_words: usize,
}

impl Piece {
    fn runs<'a>(&self, sorted: &'a [Tuple]) -> impl Iterator<Item = &'a [Tuple]> {
        sorted[self.rows.clone()].chunk_by(|a, b| a.key == b.key)
    }
}

/// The words that the tuples of one key take in the repeats.
fn repeat_words(run: &[Tuple]) -> usize {
    if run.len() > 1 { 2 + run.len() } else { 0 }
}

impl Entries {
    pub(super) fn new(sorted: &[Tuple]) -> Self {
        let run_start = |row: usize| match sorted.get(row) {
            Some(tuple) if row > 0 && sorted[row - 1].key == tuple.key => {
                sorted.partition_point(|other| other.key < tuple.key)
            }
            _ => row.min(sorted.len()),
        };
        let measure = |piece: usize| {
            let rows = run_start(piece * PIECE)..run_start((piece + 1) * PIECE);
            let with_neighbour = &sorted[rows.start.saturating_sub(1)..rows.end];
            assert!(with_neighbour.is_sorted_by_key(|tuple| tuple.key), "R is not sorted");
            assert!(
                with_neighbour.iter().all(|tuple| tuple.payload < REPEATED),
                "a payload is no row number"
            );
            let piece = Piece { rows, keys: 0, repeat_words: 0 };
            let (keys, repeat_words) =
                piece.runs(sorted).fold((0, 0), |(keys, words), run| (keys + 1, words + repeat_words(run)));
            Piece { keys, repeat_words, ..piece }
        };
        let pieces: Vec<Piece> = parallel::map(0..sorted.len().div_ceil(PIECE), measure);
        let keys = pieces.iter().map(|piece| piece.keys).sum();
        Self { distinct: (keys < sorted.len()).then(|| distinct(sorted, &pieces, keys)), pieces }
    }

    /// The entries in key order.
    pub(super) fn of<'a>(&'a self, sorted: &'a [Tuple]) -> &'a [Tuple] {
        assert_eq!(sorted.len(), self.pieces.last().map_or(0, |piece| piece.rows.end), "R has changed");
        self.distinct.as_deref().unwrap_or(sorted)
    }

    pub(super) fn repeat_words(&self) -> usize {
        self.pieces.iter().map(|piece| piece.repeat_words).sum()
    }

    pub(super) fn write_repeats(&self, sorted: &[Tuple], repeats: &mut [u64]) {
        let parts = cut(repeats, self.pieces.iter().map(|piece| piece.repeat_words));
        let tasks = parts.into_iter().zip(&self.pieces).filter(|(part, _)| !part.is_empty());
        parallel::each(tasks, |(mut part, piece)| {
            for run in piece.runs(sorted).filter(|run| run.len() > 1) {
                let rows = run.iter().map(|tuple| tuple.payload);
                let Summary { count, sum } = Summary::of(rows.clone());
                let words = [count, sum].into_iter().chain(rows);
                take(&mut part, repeat_words(run)).iter_mut().zip(words).for_each(|(to, word)| *to = word);
            }
        });
    }
}

fn distinct(sorted: &[Tuple], pieces: &[Piece], keys: usize) -> Vec<Tuple> {
    let mut entries: Vec<Tuple> = rayon::iter::repeat_n(Tuple::default(), keys).collect();
    let offsets: Vec<usize> = pieces
        .iter()
        .scan(0, |next, piece| Some(std::mem::replace(next, *next + piece.repeat_words)))
        .collect();
    let parts = cut(&mut entries, pieces.iter().map(|piece| piece.keys));
    parallel::each(parts.into_iter().zip(pieces).zip(offsets), |((part, piece), mut offset)| {
        for (entry, run) in part.iter_mut().zip(piece.runs(sorted)) {
            let payload = if run.len() > 1 { REPEATED + offset as u64 } else { run[0].payload };
            *entry = Tuple { key: run[0].key, payload };
            offset += repeat_words(run);
        }
    });
    entries
}

/// Hands the sink the matches of a batch, given the value that each probe found. `repeated` is scratch.
#[inline]
pub(super) fn emit(
    repeats: &[u64],
    batch: &[Tuple],
    values: &[u64],
    repeated: &mut [u16; BATCH],
    sink: &mut impl Sink,
) {
    let found = batch.iter().zip(values);
    if repeats.is_empty() {
        return found.for_each(|(tuple, &value)| sink.pair_if(value < REPEATED, value, tuple.payload));
    }
    // Listing the repeated keys first leaves no branch between their cache misses.
    let mut len = 0;
    for (probe, (tuple, &value)) in found.enumerate() {
        sink.pair_if(value < REPEATED, value, tuple.payload);
        repeated[len % BATCH] = probe as u16;
        len += usize::from(value.wrapping_sub(REPEATED) < REPEATED);
    }
    for probe in repeated[..len].iter().map(|&probe| usize::from(probe)) {
        let run = &repeats[(values[probe] - REPEATED) as usize..];
        let summary = Summary { count: run[0], sum: run[1] };
        sink.summarised(summary, run[2..].iter().copied().take(run[0] as usize), batch[probe].payload);
    }
}
