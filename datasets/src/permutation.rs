//! A seeded shuffle of `0..len` that is computed, not stored.

use rand::{Rng, SeedableRng};
use rand_xoshiro::SplitMix64;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct Permutation {
    len: u64,
    bits: u32,
    rounds: [[u64; 2]; 4],
}

impl Permutation {
    pub fn new(len: u64, seed: u64) -> Self {
        Self {
            len,
            bits: len.max(2).next_power_of_two().ilog2(),
            rounds: SplitMix64::seed_from_u64(seed).random(),
        }
    }

    /// Each round is a bijection on `bits` bits; values past `len` go round again.
    #[inline]
    pub fn at(&self, mut value: u64) -> u64 {
        debug_assert!(value < self.len);
        loop {
            for [factor, offset] in self.rounds {
                value = value.wrapping_mul(factor | 1).wrapping_add(offset) & ((1 << self.bits) - 1);
                value ^= value >> self.bits.div_ceil(2);
            }
            if value < self.len {
                return value;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn takes_every_value_once() {
        for len in 0..300 {
            let shuffle = super::Permutation::new(len, len);
            let mut values: Vec<u64> = (0..len).map(|value| shuffle.at(value)).collect();
            assert!(len < 10 || !values.is_sorted());
            values.sort_unstable();
            assert!(values.into_iter().eq(0..len));
        }
    }
}
