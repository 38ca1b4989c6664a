//! A Bloom filter that drops most probes without a partner before they reach a table.

use super::GOLDEN;
use crate::Tuple;
use crate::simd::{Simd, prefetch};

const BATCH: usize = 256;

/// Each key sets two bits of one word. At 16 bits a key or more, about 2% of other keys pass.
pub struct Filter {
    words: Vec<u64>,
}

impl Filter {
    pub fn new(tuples: &[Tuple]) -> Self {
        let mut words = vec![0; (tuples.len() / 4).next_power_of_two()];
        for tuple in tuples {
            let (word, bits) = place(tuple.key, words.len());
            words[word] |= bits;
        }
        Self { words }
    }

    /// Returns the probes that pass, and a rest of `probes` that was not filtered. Filtering stops once
    /// more than about a quarter have passed, since copying them then costs more than it saves.
    pub fn sift<'a>(&self, simd: Simd, probes: &'a [Tuple]) -> (Vec<Tuple>, &'a [Tuple]) {
        let mut passed = Vec::new();
        let mut rest = probes;
        let mut kept = [Tuple::default(); BATCH];
        simd.run(
            #[inline(always)]
            || {
                while !rest.is_empty() && 4 * passed.len() <= probes.len() - rest.len() + 4 * BATCH {
                    let (batch, mut count) = (rest.split_off(..BATCH.min(rest.len())).expect("in range"), 0);
                    for (index, &tuple) in batch.iter().enumerate() {
                        prefetch(rest, index);
                        let (word, bits) = place(tuple.key, self.words.len());
                        kept[count % BATCH] = tuple;
                        count += usize::from(self.words[word] & bits == bits);
                    }
                    passed.extend_from_slice(&kept[..count]);
                }
            },
        );
        (passed, rest)
    }
}

/// The index of a key's word, and the mask of its bits in that word.
#[inline(always)]
fn place(key: u64, words: usize) -> (usize, u64) {
    let hash = (key ^ key >> 32).wrapping_mul(GOLDEN);
    ((hash >> 28) as usize & (words - 1), 1 << (hash >> 58) | 1 << (hash >> 52 & 63))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, reference_pairs, relations, tuples};

    proptest! {
        #![proptest_config(config(100))]

        #[test]
        fn no_match_is_lost((r, s) in relations(1500)) {
            for simd in Simd::available() {
                let (passed, rest) = Filter::new(&r).sift(simd, &s);
                prop_assert_eq!(reference_pairs(&r, &[&passed, rest].concat()), reference_pairs(&r, &s));
            }
        }
    }

    #[test]
    fn few_strangers_pass() {
        let keys = tuples(&(0..44_000).collect::<Vec<_>>());
        let (passed, rest) = Filter::new(&keys[..4000]).sift(Simd::detect(), &keys[4000..]);
        assert!(rest.is_empty() && passed.len() < 2000);
    }
}
