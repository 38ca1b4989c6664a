//! RadixSpline: a spline of bounded error, whose knots a radix table finds. It predicts either the
//! position in a sorted array or the bucket of a chained table.
//!
//! ```text
//! section 0   table      a key's prefix -> the knots among which to search      32 bits each
//! section 1   keys       the key of each knot, ascending
//! section 2   segments   a `Linear` from each knot to the next: key -> position or bucket
//! section 3   entries    blocks, as a sorted array or as a chained table
//! ```

use std::hint::select_unpredictable as select;

use rayon::prelude::*;

use super::block::Block;
use super::bounded::{self, Bounded};
use super::chains::{self, ChainsPlan, Homes};
use super::linear::{self, Linear};
use super::search::{Cursor, LastMile, Searcher};
use super::{Index, Plan, Subtree};
use crate::simd::Simd;
use crate::{Tuple, parallel};

/// One task fits at least this many entries, and ends with a knot.
const PIECE: usize = 1 << 16;
const MOST_RADIX_BITS: u32 = 22;
/// What fixed-point arithmetic adds to the error.
const ROUNDING: usize = 2;
/// The searches for knots that go in lockstep.
const LANES: usize = 16;

/// Fits a spline by the greedy corridor, such that no entry is more than `error` ranks from the line
/// between two knots. Returns the knots' ranks, except that of the last entry.
fn fit(entries: &[Tuple], error: f64) -> Vec<usize> {
    let mut knots = vec![0];
    let mut knot = 0;
    // The corridor: the slopes from the last knot that keep all entries since then within the error.
    let mut least = f64::MIN;
    let mut most = f64::MAX;
    for (rank, entry) in entries.iter().enumerate().skip(1) {
        let per_key = |knot: usize| 1.0 / (entry.key - entries[knot].key) as f64;
        let mut scale = per_key(knot);
        if !(least..=most).contains(&((rank - knot) as f64 * scale)) {
            (knot, scale, least, most) = (rank - 1, per_key(rank - 1), f64::MIN, f64::MAX);
            knots.push(knot);
        }
        let rise = (rank - knot) as f64;
        (least, most) = (least.max((rise - error) * scale), most.min((rise + error) * scale));
    }
    knots
}

/// The knots' keys, the segment that starts at each, and the radix table.
struct Knots {
    keys: Vec<u64>,
    segments: Vec<Linear>,
    /// For each prefix, and one more, the last knot with a smaller prefix, or the first of all.
    table: Vec<u32>,
}

/// How far a key's offset from the first knot is shifted to give its prefix.
fn radix_shift(keys: &[u64], table_len: usize) -> u32 {
    (u64::BITS - (keys[keys.len() - 1] - keys[0]).leading_zeros()).saturating_sub((table_len - 2).ilog2())
}

impl Knots {
    /// `tag` is added to every prediction. It carries the error bounds of a sorted array, and is otherwise
    /// 0.
    fn new(entries: &[Tuple], error: usize, tag: u64) -> Self {
        let entries = if entries.is_empty() { &[Tuple::default()] } else { entries };
        let last = entries.len() - 1;
        let piece = PIECE.max(16 * error).min(1 << 24);
        let fit_piece = |first: usize| {
            fit(&entries[first..=last.min(first + piece)], error as f64)
                .into_iter()
                .map(move |knot| first + knot)
        };
        let mut ranks: Vec<usize> =
            (0..last).into_par_iter().step_by(piece).flat_map_iter(fit_piece).collect();
        ranks.push(last);
        let keys: Vec<u64> = parallel::table(ranks.len(), |knot| entries[ranks[knot]].key);
        let segment = |knot: usize| {
            let high = keys.get(knot + 1).map_or(keys[knot], |next| next - 1);
            let end = ranks.get(knot + 1).map_or(last + 1, |&next| next);
            Linear::new(keys[knot], high, end - ranks[knot], ranks[knot] + tag as usize)
        };
        let segments = (0..keys.len()).into_par_iter().map(segment).collect();
        // An even length fills whole words.
        let table_len = (1 << (keys.len().ilog2() + 2).min(MOST_RADIX_BITS)) + 2;
        let shift = radix_shift(&keys, table_len);
        let mut table = vec![0];
        for (knot, key) in keys.iter().enumerate().skip(1) {
            table.resize(((key - keys[0]) >> shift) as usize + 1, knot as u32 - 1);
        }
        table.resize(table_len, u32::try_from(keys.len() - 1).expect("fewer than 2^32 knots"));
        Self { keys, segments, table }
    }

    /// The predictions for sorted entries, by walking along the knots.
    fn homes(&self) -> impl Homes {
        |entries: &[Tuple], buckets: &mut [u64]| {
            let Some(first) = entries.first() else { return };
            let mut knot = self.keys.partition_point(|&key| key <= first.key) - 1;
            for (bucket, entry) in buckets.iter_mut().zip(entries) {
                knot += usize::from(self.keys.get(knot + 1) == Some(&entry.key));
                *bucket = self.segments[knot].predict(entry.key);
            }
        }
    }
}

pub(super) struct SplinePlan {
    knots: Knots,
    /// `None` for a sorted array.
    chains: Option<ChainsPlan>,
    words: usize,
}

impl SplinePlan {
    pub fn sorted(entries: &[Tuple], error: u32) -> Self {
        let bound = error as usize + ROUNDING;
        let knots = Knots::new(entries, error as usize, bounded::bounds(bound, bound));
        Self { knots, chains: None, words: Block::WORDS * Block::count(entries.len()) }
    }

    pub fn chained(entries: &[Tuple], error: u32) -> Self {
        let knots = Knots::new(entries, error as usize, 0);
        let chains = ChainsPlan::new(entries, knots.homes());
        Self { knots, words: chains.words(), chains: Some(chains) }
    }
}

impl Plan for SplinePlan {
    fn sections(&self) -> Vec<usize> {
        let Knots { keys, segments, table } = &self.knots;
        vec![table.len() / 2, keys.len(), Linear::WORDS * segments.len(), self.words]
    }

    fn write(&self, entries: &[Tuple], sections: &mut [&mut [u64]]) {
        bytemuck::cast_slice_mut(sections[0]).copy_from_slice(&self.knots.table);
        sections[1].copy_from_slice(&self.knots.keys);
        bytemuck::cast_slice_mut(sections[2]).copy_from_slice(&self.knots.segments);
        match &self.chains {
            Some(chains) => chains.write(entries, self.knots.homes(), sections[3]),
            None => Block::pack(entries, sections[3]),
        }
    }
}

pub(super) struct Spline<'a, Mile> {
    simd: Simd,
    table: &'a [u32],
    keys: &'a [u64],
    segments: &'a [Linear],
    mile: Mile,
}

impl<'a, Mile> Spline<'a, Mile> {
    fn open(simd: Simd, sections: &[&'a [u64]], mile: Mile) -> Self {
        let table = bytemuck::cast_slice(sections[0]);
        let segments = bytemuck::cast_slice(sections[2]);
        Self { simd, table, keys: sections[1], segments, mile }
    }

    /// Finds the last knot that is not above each key, by binary searches in lockstep. A window that is
    /// too wide does no harm, so all lanes take the widest.
    #[inline(always)]
    fn find_knots(&self, shift: u32, lanes: &[Tuple], knots: &mut [u64]) {
        let last_knot = self.keys.len() - 1;
        let last_prefix = self.table.len() - 2;
        let mut window = 0;
        for (knot, tuple) in knots.iter_mut().zip(lanes) {
            let prefix = ((tuple.key.saturating_sub(self.keys[0]) >> shift) as usize).min(last_prefix);
            *knot = self.table[prefix].into();
            window = window.max((self.table[prefix + 1] - self.table[prefix]) as usize + 1);
        }
        while window > 1 {
            let half = window / 2;
            for (knot, tuple) in knots.iter_mut().zip(lanes) {
                let next = (*knot as usize + half).min(last_knot);
                *knot = select(self.keys[next] <= tuple.key, next as u64, *knot);
            }
            window -= half;
        }
    }
}

pub(super) fn open_sorted<'a>(simd: Simd, sections: &[&'a [u64]]) -> impl Index + use<'a> {
    Spline::open(simd, sections, Bounded::open(sections[3]))
}

pub(super) fn open_chained<'a>(simd: Simd, sections: &[&'a [u64]]) -> impl Index + use<'a> {
    Spline::open(simd, sections, Buckets(bytemuck::cast_slice(sections[3])))
}

impl<Mile: LastMile + Copy + Send> Index for Spline<'_, Mile> {
    fn predict(&self, _: Subtree, batch: &[Tuple], hints: &mut [u64], prefetching: bool) {
        let shift = radix_shift(self.keys, self.table.len());
        for (lanes, knots) in batch.chunks(LANES).zip(hints.chunks_mut(LANES)) {
            self.find_knots(shift, lanes, knots);
        }
        linear::predict_all(self.simd, self.segments, batch, hints, prefetching);
    }

    fn search(&self, searcher: &mut Searcher, batch: &[Tuple], hints: &mut [u64], values: &mut [u64]) -> u64 {
        searcher.run(self.mile, batch, hints, values)
    }

    fn look_up_singly(&self, _: Subtree, searcher: &mut Searcher, probes: &[Tuple], values: &mut [u64]) {
        let shift = radix_shift(self.keys, self.table.len());
        searcher.run_singly(
            self.mile,
            probes,
            values,
            #[inline(always)]
            |key| {
                let mut knot = [0];
                self.find_knots(shift, &[Tuple { key, payload: 0 }], &mut knot);
                self.segments[knot[0] as usize].predict(key)
            },
        );
    }
}

/// A hint is the bucket.
#[derive(Clone, Copy)]
struct Buckets<'a>(&'a [Block]);

impl LastMile for Buckets<'_> {
    #[inline(always)]
    fn blocks(&self) -> &[Block] {
        self.0
    }

    #[inline(always)]
    fn home(&self, bucket: u64) -> usize {
        bucket as usize
    }

    #[inline(always)]
    fn first(&self, simd: Simd, key: u64, bucket: u64) -> (u64, bool) {
        chains::look_in(simd, &self.0[bucket as usize], key)
    }

    #[inline(always)]
    fn rest(&self, key: u64, bucket: u64) -> Cursor {
        chains::follow(&self.0[bucket as usize], key)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, keys, tuples};

    fn check(mut keys: Vec<u64>, error: usize) {
        keys.sort_unstable();
        keys.dedup();
        let knots = Knots::new(&tuples(&keys), error, 0);
        let mut predicted = vec![0; keys.len()];
        knots.homes()(&tuples(&keys), &mut predicted);
        assert!(predicted.is_sorted() && knots.keys.len() <= keys.len() / error + 2);
        for (rank, &position) in predicted.iter().enumerate() {
            assert!(rank.abs_diff(position as usize) <= error + ROUNDING);
        }
    }

    #[test]
    fn pieces_join_up() {
        for len in 2 * PIECE as u64..2 * PIECE as u64 + 3 {
            check((0..len).map(|rank| rank.pow(3)).collect(), 5);
        }
    }

    proptest! {
        #![proptest_config(config(100))]

        #[test]
        fn keeps_its_error_bound(keys in keys(3000), error in 1..40usize) {
            check(keys, error);
        }
    }
}
