//! A CDF that is cut at quantiles of a sample, and so balances keys of any shape.

use serde::{Deserialize, Serialize};

use super::Line;
use super::forest::Forest;
use crate::format::Format;
use crate::simd::Simd;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Quantiles {
    /// The least key of each partition but the first, which also takes the keys below the sample.
    cuts: Vec<u64>,
    forest: Forest,
}

impl Quantiles {
    /// Trains on sorted keys, of which there is at least one.
    pub(super) fn train(sample: &[u64], partitions: u32) -> Self {
        let mut starts = Vec::new();
        halve(sample, sample[0], partitions as usize, &mut starts);
        Self::starting_at(starts)
    }

    /// `starts` rise strictly, and there is at least one.
    pub(super) fn starting_at(mut starts: Vec<u64>) -> Self {
        let cuts = starts.split_off(1);
        Self { forest: Forest::new(&cuts), cuts }
    }

    pub(super) fn partition(&self, key: u64) -> u32 {
        self.forest.count(key)
    }

    pub(super) fn least_key(&self, partition: u32) -> Option<u64> {
        partition.checked_sub(1).map_or(Some(0), |cut| self.cuts.get(cut as usize).copied())
    }

    pub(super) fn partitions_of<F: Format>(
        &self,
        simd: Simd,
        format: F,
        tuples: &[F::Tuple],
        out: &mut [u32],
    ) {
        self.forest.counts(simd, format, tuples, out);
    }
}

/// Cuts a partition, at most `depth` times over, until a line fits each part of its sorted, distinct `keys`.
/// Appends to `starts` the key at which each part begins; the first begins at `start`.
pub(super) fn straighten(keys: &[u64], start: u64, depth: u32, starts: &mut Vec<u64>) {
    if depth == 0 || fits_a_line(keys) {
        return starts.push(start);
    }
    let mut halves = Vec::new();
    halve(keys, start, 2, &mut halves);
    let (below, above) = keys.split_at(keys.partition_point(|&key| key < halves[1]));
    straighten(below, start, depth - 1, starts);
    straighten(above, halves[1], depth - 1, starts);
}

/// A Kolmogorov-Smirnov test, which evenly spread keys fail less than once in a thousand times.
fn fits_a_line(keys: &[u64]) -> bool {
    let line = Line::new(keys[0], keys[keys.len() - 1], keys.len() as u32);
    let chance = (4 * keys.len()).isqrt();
    keys.iter().enumerate().all(|(rank, &key)| rank.abs_diff(line.slot(key) as usize) <= chance)
}

/// Divides sorted `keys` into at most `partitions` nearly even shares, and appends to `starts` the key at
/// which each begins; the first begins at `start`. Equal keys stay together, which gives a hot key a
/// partition of its own.
fn halve(keys: &[u64], start: u64, partitions: usize, starts: &mut Vec<u64>) {
    let len = keys.len();
    if partitions == 1 || keys[0] == keys[len - 1] {
        return starts.push(start);
    }
    // A partition that spans a wide gap is slow to sort, so cut in the widest one near the middle.
    let gap = |at: usize| keys[at] - keys[at - 1];
    let middle = keys.partition_point(|&key| key < keys[len / 2] || key == keys[0]);
    let widest = (len.div_ceil(5)..len - len / 5).max_by_key(|&at| gap(at));
    let cut = widest.filter(|&at| gap(at) > 0).unwrap_or(middle);
    let below = ((partitions * cut + len / 2) / len).clamp(1, partitions - 1);
    halve(&keys[..cut], start, below, starts);
    halve(&keys[cut..], keys[cut] - gap(cut) / 2, partitions - below, starts);
}
