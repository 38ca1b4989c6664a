//! A CDF scaled up to more slots than it has partitions, such as those of a hash table.

use serde::{Deserialize, Serialize};

use super::{Cdf, KeyRange, Leaf, Line, leaves};
use crate::Tuple;
use crate::format::{Format, Wide};
use crate::simd::Simd;

/// Gives each partition of a CDF a stretch of slots, and spreads its keys over them by a line.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
        let edge = |partition| {
            cdf.least_key_within(partition, KeyRange { low: least, high: greatest }).unwrap_or(greatest)
        };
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

    pub(super) fn slot(&self, key: u64) -> usize {
        let (first, line) = &self.stretches[self.cdf.partition(key) as usize];
        first + line.slot(key) as usize
    }

    /// As [`slots`](Self::slots), where there are fewer than 2^32.
    pub(super) fn narrow_slots<F: Format>(
        &self,
        simd: Simd,
        format: F,
        tuples: &[F::Tuple],
        out: &mut [u32],
    ) {
        self.cdf.partitions_of(simd, format, tuples, out);
        for (&tuple, slot) in tuples.iter().zip(out) {
            let (first, line) = &self.stretches[*slot as usize];
            *slot = *first as u32 + line.slot(format.key(tuple));
        }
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, keys, tuples};

    proptest! {
        #![proptest_config(config(100))]

        #[test]
        fn a_scaled_model_keeps_the_order_and_the_same_partitions_on_every_path(
            mut sample in keys(500), mut others in keys(100), partitions in 1..40u32, factor in 1..40u32,
        ) {
            sample.sort_unstable();
            let model = Cdf::train(&sample, partitions).scaled(&sample, factor);
            others.extend(sample.iter().chain(&[0, u64::MAX]));
            others.sort_unstable();
            let expected: Vec<u32> = others.iter().map(|&key| model.partition(key)).collect();
            prop_assert!(expected.is_sorted() && expected[others.len() - 1] < partitions * factor);
            for simd in Simd::available() {
                let mut got = vec![0; others.len()];
                model.partitions_of(simd, Wide, &tuples(&others), &mut got);
                prop_assert_eq!(&got, &expected);
            }
        }
    }

    #[test]
    fn a_scaled_model_balances_skewed_keys() {
        let keys: Vec<u64> = (0..64_000).map(|rank| (1e6 * (rank as f64 / 8000.0).exp()) as u64).collect();
        let model = Cdf::train(&keys, 100).scaled(&keys, 8);
        let sizes = keys.chunk_by(|&a, &b| model.partition(a) == model.partition(b)).map(<[u64]>::len);
        assert!(sizes.max().unwrap() <= 3 * keys.len() / 800);
    }
}
