//! The second level of a sampled CDF: where within each partition its keys are expected.

use super::{Cdf, KeyRange};

/// Fewer sampled keys say too little about where their partition's keys begin and end.
const LEAST_KEYS: usize = 8;
/// How many mean gaps a range reaches beyond its outermost sampled keys. About e^-4 of a gap's keys lie
/// further out, and share the slot at that end.
const MARGIN_GAPS: u64 = 4;

/// What a sample says of one partition.
pub struct Leaf {
    /// Where nearly all its keys are expected.
    pub keys: KeyRange,
    /// The number of its distinct keys in the sample.
    pub(super) sampled_keys: usize,
}

/// A leaf for each partition of `cdf`, which was trained on the sorted `sample`.
pub fn leaves(cdf: &Cdf, sample: &[u64]) -> Vec<Leaf> {
    let whole = widened(sample, distinct(sample));
    let edge = |partition| cdf.least_key(partition).unwrap_or(whole.high).clamp(whole.low, whole.high);
    let edges: Vec<u64> = (0..=cdf.partitions()).map(edge).collect();
    let mut rest = sample;
    let leaf = |(ends, partition): (&[u64], u32)| {
        let (own, later) = rest.split_at(rest.partition_point(|&key| cdf.partition(key) <= partition));
        rest = later;
        let sampled_keys = distinct(own);
        let fit = if sampled_keys < LEAST_KEYS { whole } else { widened(own, sampled_keys) };
        let [low, high] = [fit.low, fit.high].map(|key| key.clamp(ends[0], ends[1]));
        Leaf { keys: KeyRange { low, high }, sampled_keys }
    };
    edges.windows(2).zip(0..).map(leaf).collect()
}

fn distinct(sorted: &[u64]) -> usize {
    sorted.chunk_by(PartialEq::eq).count()
}

/// The range of sorted keys, with a margin for those that the sample has missed.
fn widened(sorted: &[u64], distinct: usize) -> KeyRange {
    let (Some(&least), Some(&greatest)) = (sorted.first(), sorted.last()) else {
        return KeyRange { low: 0, high: 0 };
    };
    let margin = ((greatest - least) / distinct as u64).saturating_mul(MARGIN_GAPS);
    KeyRange { low: least.saturating_sub(margin), high: greatest.saturating_add(margin) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, keys};

    #[test]
    fn a_leaf_leaves_out_the_gap_beside_its_cluster() {
        let sample: Vec<u64> = (1000..1100).chain((1 << 50)..(1 << 50) + 100).map(|key| 10 * key).collect();
        let leaves = leaves(&Cdf::train(&sample, 2), &sample);
        assert_eq!(leaves[0].keys, KeyRange { low: 10_000 - 36, high: 10_990 + 36 });
    }

    proptest! {
        #![proptest_config(config(100))]

        #[test]
        fn each_sampled_key_lies_in_its_leaf(mut sample in keys(2000), partitions in 1..200u32) {
            sample.sort_unstable();
            let cdf = Cdf::train(&sample, partitions);
            let leaves = leaves(&cdf, &sample);
            prop_assert_eq!(leaves.iter().map(|leaf| leaf.sampled_keys).sum::<usize>(), distinct(&sample));
            for key in sample {
                let KeyRange { low, high } = leaves[cdf.partition(key) as usize].keys;
                prop_assert!((low..=high).contains(&key));
            }
        }
    }
}
