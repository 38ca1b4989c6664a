//! A piecewise-linear CDF, cut at quantiles of a sample and scaled to a number of partitions.

use serde::{Deserialize, Serialize};

use super::Line;
use crate::Tuple;
use crate::simd::Simd;

/// Training starts with one line over the whole sample and halves every piece that would overfill a
/// partition. Even keys need one piece, smooth skew a few dozen, and keys that are lumpy at every
/// scale end with up to one piece per partition: a plain search over quantiles.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Pieces {
    /// The least key of each piece, from 0; padded with the last piece, so that no search runs off.
    starts: Vec<u64>,
    pieces: Vec<Piece>,
    root: Root,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Piece {
    line: Line,
    first_partition: u32,
}

/// Narrows the search for a key's piece: a line gives a cell, and the cell its first piece.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Root {
    line: Line,
    first_pieces: Vec<u32>,
    /// A power of two, and no cell touches more pieces. At worst that is all of them.
    window: usize,
}

impl Root {
    const CELLS: u32 = 2048;

    /// Far outliers would squeeze all other pieces into one cell, so it also tries leaving ends out.
    fn fit(starts: &[u64]) -> Self {
        let last = starts.len() - 1;
        let cells = (64 * starts.len() as u32).min(Self::CELLS);
        let trimmed = |ends: usize| {
            let line = Line::new(starts[ends], starts[last - ends], cells);
            let first_piece = |cell| starts[1..].partition_point(|&start| line.slot(start) < cell) as u32;
            let first_pieces: Vec<u32> = (0..=cells).map(first_piece).collect();
            let widest = first_pieces.windows(2).map(|pair| pair[1] - pair[0] + 1).max().unwrap_or(1);
            Self { line, first_pieces, window: widest.next_power_of_two() as usize }
        };
        [0, 1, 3, 7, 15]
            .map(|ends| trimmed(ends.min(last / 2)))
            .into_iter()
            .min_by_key(|root| root.window)
            .expect("five")
    }
}

impl Pieces {
    /// Trains on sorted keys, so that no partition gets more than `most_keys` distinct ones.
    pub(super) fn train(sample: &[u64], partitions: u32, most_keys: usize) -> Self {
        let mut fitted = Vec::new();
        Self::fit(&mut fitted, sample, 0..partitions, most_keys);
        let (mut starts, mut pieces): (Vec<u64>, Vec<Piece>) = fitted.into_iter().unzip();
        let (root, last) = (Root::fit(&starts), starts.len() - 1);
        starts.resize(last + root.window, starts[last]);
        pieces.resize(last + root.window, pieces[last]);
        starts[0] = 0;
        Self { starts, pieces, root }
    }

    fn fit(pieces: &mut Vec<(u64, Piece)>, keys: &[u64], partitions: std::ops::Range<u32>, most_keys: usize) {
        let (low, high, width) = (keys[0], keys[keys.len() - 1], partitions.len());
        let line = Line::new(low, high, width as u32);
        let overfills = || {
            let mut windows = keys.iter().zip(keys.iter().skip(most_keys));
            windows.any(|(&a, &b)| line.slot(a) == line.slot(b))
        };
        if width == 1 || low == high || !overfills() {
            return pieces.push((low, Piece { line, first_partition: partitions.start }));
        }
        // Equal keys stay together, which in the end gives a hot key a partition of its own.
        let median = keys[keys.len() / 2];
        let cut = keys.partition_point(|&key| key < median || key == low);
        let middle = partitions.start + (width * cut / keys.len()).clamp(1, width - 1) as u32;
        Self::fit(pieces, &keys[..cut], partitions.start..middle, most_keys);
        Self::fit(pieces, &keys[cut..], middle..partitions.end, most_keys);
    }

    /// The model's line, if it has just one.
    pub(super) fn only_line(&self) -> Option<Line> {
        (self.pieces.len() == 1).then_some(self.pieces[0].line)
    }

    #[inline]
    pub(super) fn partition(&self, key: u64) -> u32 {
        self.evaluate(&[Tuple { key, payload: 0 }], [self.root.line.slot(key)])[0]
    }

    /// The partition of each tuple's key.
    pub(super) fn partitions_of(&self, simd: Simd, tuples: &[Tuple], out: &mut [u32]) {
        self.root.line.slots(simd, tuples, out);
        let (groups, rest) = tuples.as_chunks::<8>();
        let (out_groups, out_rest) = out.as_chunks_mut::<8>();
        simd.run(
            #[inline(always)]
            || {
                for (group, out) in groups.iter().zip(out_groups) {
                    *out = self.evaluate(group, *out);
                }
            },
        );
        rest.iter().zip(out_rest).for_each(|(tuple, out)| *out = self.partition(tuple.key));
    }

    /// `N` branch-free searches in lockstep, so that their loads overlap.
    #[inline(always)]
    fn evaluate<const N: usize>(&self, tuples: &[Tuple; N], cells: [u32; N]) -> [u32; N] {
        let mut found = [0; N];
        for lane in 0..N {
            found[lane] = self.root.first_pieces[cells[lane] as usize] as usize;
        }
        let mut step = self.root.window / 2;
        while step > 0 {
            for (at, tuple) in found.iter_mut().zip(tuples) {
                // SAFETY: the steps add up to less than `window`, and `train` pads `starts` by that.
                let start = unsafe { *self.starts.get_unchecked(*at + step) };
                *at = std::hint::select_unpredictable(start <= tuple.key, *at + step, *at);
            }
            step /= 2;
        }
        let mut partitions = [0; N];
        for lane in 0..N {
            let piece = &self.pieces[found[lane]];
            partitions[lane] = piece.first_partition + piece.line.slot(tuples[lane].key);
        }
        partitions
    }
}
