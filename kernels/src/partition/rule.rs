//! Ways to choose a key's partition without a model.

use serde::{Deserialize, Serialize};

use crate::format::Format;
use crate::hash::{HashFunction, scale};
use crate::simd::Simd;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Rule {
    /// The leading bits of a hash.
    Hash { function: HashFunction, buckets: u32 },
    /// The leading bits of the key above `low`; keys out of range go to the nearer end.
    Radix { low: u64, shift: u32, buckets: u32 },
    /// The number of splitters below the key.
    Splitters(Vec<u64>),
}

impl Rule {
    /// By the cheaper hash, which is good enough for large buckets.
    pub fn hash(buckets: u32) -> Self {
        Self::Hash { function: HashFunction::Multiplied, buckets }
    }

    pub fn radix(low: u64, high: u64, buckets: u32) -> Self {
        let shift = (0..63).find(|shift| (high - low) >> shift < u64::from(buckets)).unwrap_or(63);
        Self::Radix { low, shift, buckets }
    }

    /// Ranges that hold equal shares of a sorted sample.
    pub fn quantiles(sample: &[u64], buckets: u32) -> Self {
        let splitter = |cut| sample.get(sample.len() * cut / buckets as usize).copied().unwrap_or(0);
        Self::Splitters((1..buckets as usize).map(splitter).collect())
    }

    pub fn buckets(&self) -> u32 {
        match self {
            Self::Hash { buckets, .. } | Self::Radix { buckets, .. } => *buckets,
            Self::Splitters(splitters) => splitters.len() as u32 + 1,
        }
    }

    #[inline(always)]
    pub fn bucket(&self, key: u64) -> u32 {
        match *self {
            Self::Hash { function, buckets } => scale(function.hash(key), buckets as usize) as u32,
            Self::Radix { low, shift, buckets } => {
                (key.saturating_sub(low) >> shift).min(u64::from(buckets - 1)) as u32
            }
            Self::Splitters(ref splitters) => splitters.partition_point(|&splitter| splitter < key) as u32,
        }
    }

    pub fn buckets_of<F: Format>(&self, simd: Simd, format: F, tuples: &[F::Tuple], out: &mut [u32]) {
        if let Self::Hash { function, buckets } = *self {
            return function.slots(simd, format, 1, buckets, tuples, out);
        }
        simd.run(
            #[inline(always)]
            || {
                let pairs = tuples.iter().zip(out);
                match *self {
                    // A local copy lets the compiler take the choice of rule out of the loop.
                    Self::Radix { low, shift, buckets } => {
                        let rule = Self::Radix { low, shift, buckets };
                        pairs.for_each(|(&tuple, out)| *out = rule.bucket(format.key(tuple)));
                    }
                    _ => pairs.for_each(|(&tuple, out)| *out = self.bucket(format.key(tuple))),
                }
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, keys};

    proptest! {
        #![proptest_config(config(100))]

        #[test]
        fn buckets_are_in_range_and_ranges_are_monotone(mut keys in keys(300), buckets in 1..70u32) {
            keys.extend([0, u64::MAX]);
            keys.sort_unstable();
            let radix = Rule::radix(keys[keys.len() / 4], keys[keys.len() / 2], buckets);
            for rule in [radix, Rule::quantiles(&keys, buckets), Rule::hash(buckets)] {
                prop_assert!(rule.buckets() == buckets && keys.iter().all(|&key| rule.bucket(key) < buckets));
                let hashed = matches!(rule, Rule::Hash { .. });
                prop_assert!(hashed || keys.is_sorted_by_key(|&key| rule.bucket(key)));
            }
        }
    }
}
