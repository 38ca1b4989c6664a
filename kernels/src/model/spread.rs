//! A CDF scaled up to the slots of a hash table.

use serde::{Deserialize, Serialize};

use super::{Cdf, Line};
use crate::Tuple;
use crate::simd::Simd;

/// Gives each partition of a CDF an equal stretch of slots, and spreads its keys over them by a line.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spread {
    cdf: Cdf,
    /// For each partition, its first slot and the line that gives a key's distance from that slot.
    stretches: Vec<(usize, Line)>,
}

impl Spread {
    /// `sample` is what `cdf` was trained on; it bounds the first and the last line.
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

    /// The slot of each tuple's key.
    pub fn slots(&self, simd: Simd, tuples: &[Tuple], out: &mut [usize]) {
        let mut partitions = [0; 64];
        for (tuples, out) in tuples.chunks(64).zip(out.chunks_mut(64)) {
            self.cdf.partitions_of(simd, tuples, &mut partitions[..tuples.len()]);
            for ((tuple, slot), &partition) in tuples.iter().zip(out).zip(&partitions) {
                let (first, line) = &self.stretches[partition as usize];
                *slot = first + line.slot(tuple.key) as usize;
            }
        }
    }
}
