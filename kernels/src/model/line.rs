//! One linear piece of a CDF, in fixed point.

use serde::{Deserialize, Serialize};

use crate::format::Format;
use crate::simd::Simd;

/// Spreads the keys `low..=high` evenly over `0..slots`; keys outside go to the nearer end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line {
    low: u64,
    high: u64,
    /// Moves the top bit of `high - low` to bit 63, so that 32 significant bits enter the product.
    shift: u32,
    /// The slots for each unit of those 32 bits, times 2^32.
    slope: u32,
}

impl Line {
    pub const MOST_SLOTS: u32 = 1 << 30;

    pub fn new(low: u64, high: u64, slots: u32) -> Self {
        assert!(low <= high && (1..=Self::MOST_SLOTS).contains(&slots));
        let shift = (high - low).leading_zeros().min(63);
        // The width of `high - low + 1` keys after the shift: at least 2^31, and above every offset.
        let width = ((u128::from(high - low) + 1) << shift).div_ceil(1 << 32) as u64;
        Self { low, high, shift, slope: ((u64::from(slots) << 32) / width) as u32 }
    }

    /// The greatest slot of any key. There is none for a decoded line that `new` could not have made, as
    /// its slots need not rise with the keys.
    pub(super) fn last_slot(&self) -> Option<u32> {
        let span = self.high.checked_sub(self.low)?;
        (self.shift == span.leading_zeros().min(63)).then(|| self.slot(self.high))
    }

    #[inline(always)]
    pub fn slot(&self, key: u64) -> u32 {
        let offset = ((key.max(self.low).min(self.high) - self.low) << self.shift) >> 32;
        ((offset * u64::from(self.slope)) >> 32) as u32
    }

    /// The slot of each tuple's key.
    #[inline]
    pub fn slots<F: Format>(&self, simd: Simd, format: F, tuples: &[F::Tuple], out: &mut [u32]) {
        assert_eq!(tuples.len(), out.len());
        let done = match simd.has_avx2() {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `simd` proves that the CPU has AVX2.
            true => unsafe { self.slots_avx2(format, tuples, out) },
            _ => 0,
        };
        out[done..]
            .iter_mut()
            .zip(&tuples[done..])
            .for_each(|(slot, &tuple)| *slot = self.slot(format.key(tuple)));
    }

    /// Sets the slots of whole groups of eight tuples, and returns how many tuples that was.
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    fn slots_avx2<F: Format>(&self, format: F, tuples: &[F::Tuple], out: &mut [u32]) -> usize {
        use std::arch::x86_64::*;

        use crate::simd::avx2::Lanes;

        // AVX2 compares signed numbers only, so keys are compared with their top bit flipped.
        let flip = _mm256_set1_epi64x(i64::MIN);
        let low = _mm256_set1_epi64x(self.low as i64 ^ i64::MIN);
        let high = _mm256_set1_epi64x(self.high as i64 ^ i64::MIN);
        let shift = _mm256_set1_epi64x(self.shift.into());
        let slope = _mm256_set1_epi64x(self.slope.into());
        let products = |tuples: &[F::Tuple; 4]| {
            // SAFETY: this function is compiled for AVX2.
            let keys = _mm256_xor_si256(unsafe { F::Avx2::split(format, tuples) }.0, flip);
            let capped = _mm256_blendv_epi8(keys, high, _mm256_cmpgt_epi64(keys, high));
            let offsets = _mm256_and_si256(_mm256_sub_epi64(capped, low), _mm256_cmpgt_epi64(keys, low));
            _mm256_castsi256_ps(_mm256_mul_epu32(
                _mm256_srli_epi64::<32>(_mm256_sllv_epi64(offsets, shift)),
                slope,
            ))
        };
        // The shuffle below leaves the first four tuples' lanes at these places, and the others' two further on.
        // SAFETY: this function is compiled for AVX2.
        let [a, b, c, d]: [i64; 4] =
            bytemuck::cast(unsafe { F::Avx2::in_order(_mm256_setr_epi64x(0, 1, 4, 5)) });
        let in_order: __m256i =
            bytemuck::cast([a, b, c, d, a + 2, b + 2, c + 2, d + 2].map(|place| place as i32));
        for (tuples, out) in tuples.as_chunks::<8>().0.iter().zip(out.as_chunks_mut::<8>().0) {
            let quads = tuples.as_chunks::<4>().0;
            let high_halves = _mm256_shuffle_ps::<0b11_01_11_01>(products(&quads[0]), products(&quads[1]));
            *out = bytemuck::cast(_mm256_permutevar8x32_epi32(_mm256_castps_si256(high_halves), in_order));
        }
        tuples.len() / 8 * 8
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::Wide;
    use crate::testing::{config, keys, packed, tuples};

    proptest! {
        #![proptest_config(config(300))]

        #[test]
        fn is_monotone_in_range_and_the_same_on_every_path(
            mut keys in keys(200), ends: [prop::sample::Index; 2], slots in prop_oneof![1..100u32, 1..=Line::MOST_SLOTS],
        ) {
            keys.extend([0, u64::MAX]);
            keys.sort_unstable();
            let [a, b] = ends.map(|end| *end.get(&keys));
            let line = Line::new(a.min(b), a.max(b), slots);
            let expected: Vec<u32> = keys.iter().map(|&key| line.slot(key)).collect();
            prop_assert!(expected.is_sorted() && expected.iter().all(|&slot| slot < slots));
            for simd in Simd::available() {
                let mut got = vec![0; keys.len()];
                line.slots(simd, Wide, &tuples(&keys), &mut got);
                prop_assert_eq!(&got, &expected);
                let (format, words) = packed(&tuples(&keys));
                line.slots(simd, format, &words, &mut got);
                prop_assert!(words.iter().map(|&word| line.slot(format.key(word))).eq(got));
            }
        }
    }
}
