//! The hash functions of partitions and tables.

use serde::{Deserialize, Serialize};

use super::{GOLDEN, scale};
use crate::format::Format;
use crate::simd::{Isa, Simd, classify, with_isa};

/// Both are bijections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HashFunction {
    /// One multiplication. It spreads dense keys almost without collisions, but crowds some strides.
    Multiplied,
    /// Two multiplications with a fold between them, after which any regular keys look random.
    Mixed,
}

impl HashFunction {
    /// For `rows` keys, of which the least and the greatest seem to be `span` apart.
    pub fn for_keys(rows: usize, span: u64) -> Self {
        if span / 4 <= rows as u64 { Self::Multiplied } else { Self::Mixed }
    }

    #[inline(always)]
    pub(crate) fn hash(self, key: u64) -> u64 {
        let product = key.wrapping_mul(GOLDEN);
        match self {
            Self::Multiplied => product,
            Self::Mixed => (product ^ product >> 32).wrapping_mul(GOLDEN),
        }
    }

    #[inline(always)]
    pub(crate) fn hashes<I: Isa>(self, isa: I, keys: I::Vector) -> I::Vector {
        let products = isa.multiply(keys, isa.splat(GOLDEN));
        match self {
            Self::Multiplied => products,
            Self::Mixed => isa.multiply(isa.xor(products, isa.high_halves(products)), isa.splat(GOLDEN)),
        }
    }

    /// Gives each tuple one of `slots` slots, by the bits of its hash that are left after choosing among
    /// `partitions` partitions.
    pub(crate) fn slots<F: Format>(
        self,
        simd: Simd,
        format: F,
        partitions: u64,
        slots: u32,
        tuples: &[F::Tuple],
        out: &mut [u32],
    ) {
        let factor = GOLDEN.wrapping_mul(partitions);
        let of_key = move |key| scale(self.hash(key).wrapping_mul(partitions), slots as usize) as u32;
        with_isa!(simd, |isa| classify(
            isa,
            format,
            tuples,
            out,
            #[inline(always)]
            |mut keys| {
                if self == Self::Mixed {
                    keys = Self::Multiplied.hashes(isa, keys);
                    keys = isa.xor(keys, isa.high_halves(keys));
                }
                let hashes = isa.multiply(keys, isa.splat(factor));
                let slots = isa.splat(slots.into());
                let carry = isa.high_halves(isa.multiply_low_halves(hashes, slots));
                isa.add(isa.multiply_low_halves(isa.high_halves(hashes), slots), carry)
            },
            of_key
        ))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, in_both_formats, keys, tuples};

    proptest! {
        #![proptest_config(config(100))]

        #[test]
        fn every_path_gives_the_slots_of_the_scalar_hash(keys in keys(100), partitions in 1..9999u64, slots in prop_oneof![1..99u32, 1..=u32::MAX]) {
            let input = tuples(&keys);
            in_both_formats!(input; |format| for simd in Simd::available() {
                for function in [HashFunction::Multiplied, HashFunction::Mixed] {
                    let mut got = vec![0; input.len()];
                    function.slots(simd, format, partitions, slots, &input, &mut got);
                    let slot = |&tuple| scale(function.hash(format.key(tuple)).wrapping_mul(partitions), slots as usize);
                    prop_assert!(input.iter().map(slot).eq(got.into_iter().map(|slot| slot as usize)));
                }
            });
        }
    }

    #[test]
    fn no_stride_crowds_the_slots() {
        const ROWS: usize = 20_000;
        let fibonacci =
            std::iter::successors(Some((1u64, 2u64)), |&(a, b)| Some((b, a + b))).map(|(a, _)| a).take(60);
        for stride in
            fibonacci.chain((0..45).map(|bits| 1 << bits)).chain((1..14).map(|digits| 10u64.pow(digits)))
        {
            let function = HashFunction::for_keys(ROWS, stride * ROWS as u64);
            let mut is_taken = vec![false; ROWS];
            (0..ROWS as u64).for_each(|row| is_taken[scale(function.hash(7 + row * stride), ROWS)] = true);
            // Random keys take 63% of the slots.
            assert!(is_taken.iter().filter(|&&taken| taken).count() > ROWS * 58 / 100, "{stride}");
        }
    }
}
