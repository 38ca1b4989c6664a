//! A CDF scaled up to the slots of a hash table.

use serde::{Deserialize, Serialize};

use super::{Cdf, Leaf, Line, leaves};
use crate::Tuple;
use crate::format::Wide;
use crate::simd::Simd;

/// Gives each partition of a CDF a stretch of slots, and spreads its keys over them by a line.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spread {
    cdf: Cdf,
    /// For each partition, its first slot and the line that gives a key's distance from that slot.
    stretches: Vec<(usize, Line)>,
}

impl Spread {
    /// All stretches are equal. `sample` is what `cdf` was trained on; it bounds the first and the last line.
    pub fn new(cdf: Cdf, sample: &[u64], slots: usize) -> Self {
        let least = sample.first().map_or(0, |&key| key);
        let greatest = sample.last().map_or(0, |&key| key);
        let edge = |partition| cdf.least_key(partition).unwrap_or(greatest).clamp(least, greatest);
        let edges: Vec<u64> = (0..=cdf.partitions()).map(edge).collect();
        let first_slot = |partition: usize| slots * partition / cdf.partitions() as usize;
        let stretch = |(partition, ends): (usize, &[u64])| {
            let width =
                (first_slot(partition + 1) - first_slot(partition)).clamp(1, Line::MOST_SLOTS as usize);
            (first_slot(partition), Line::new(ends[0], ends[1], width as u32))
        };
        Self { stretches: edges.windows(2).enumerate().map(stretch).collect(), cdf }
    }

    /// As [`new`](Self::new), but closer to the sample, for a table that has no other way to even out its
    /// load: a stretch grows with its partition's sampled keys, and its line is fitted to them.
    pub fn fitted(cdf: Cdf, sample: &[u64], slots: usize) -> Self {
        let leaves = leaves(&cdf, sample);
        // A partition that the sample has missed may still get keys.
        let weight = |leaf: &Leaf| leaf.sampled_keys as u128 + 1;
        let total: u128 = leaves.iter().map(weight).sum();
        let slot_at = |weight_before: u128| (weight_before * slots as u128 / total) as usize;
        let mut weight_before = 0;
        let stretch = |leaf: &Leaf| {
            let first = slot_at(weight_before);
            weight_before += weight(leaf);
            (first, leaf.keys.line(slot_at(weight_before) - first))
        };
        Self { stretches: leaves.iter().map(stretch).collect(), cdf }
    }

    /// The slot of each tuple's key.
    pub fn slots(&self, simd: Simd, tuples: &[Tuple], out: &mut [usize]) {
        let mut partitions = [0; 64];
        for (tuples, out) in tuples.chunks(64).zip(out.chunks_mut(64)) {
            self.cdf.partitions_of(simd, Wide, tuples, &mut partitions[..tuples.len()]);
            for ((tuple, slot), &partition) in tuples.iter().zip(out).zip(&partitions) {
                let (first, line) = &self.stretches[partition as usize];
                *slot = first + line.slot(tuple.key) as usize;
            }
        }
    }
}
