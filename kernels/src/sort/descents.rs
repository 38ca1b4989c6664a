//! Finds the *descents* of nearly sorted tuples: the keys that are below the one before them.

use crate::format::Format;
use crate::simd::Simd;

/// A bit for each tuple but the first, which is set at a descent.
pub(super) struct Descents(Vec<u64>);

impl Descents {
    pub fn of<F: Format>(simd: Simd, format: F, tuples: &[F::Tuple]) -> Self {
        let mut words = vec![0; tuples.len().saturating_sub(1).div_ceil(64)];
        simd.run(
            #[inline(always)]
            || {
                for (word, start) in words.iter_mut().zip((0..).step_by(64)) {
                    *word = first_word(simd, format, &tuples[start..]);
                }
            },
        );
        Self(words)
    }

    /// The index of the first descent at or after `from`.
    #[inline(always)]
    pub fn first_from(&self, from: usize) -> Option<usize> {
        let bit = from.saturating_sub(1);
        let mut index = bit / 64;
        let mut word = self.0.get(index)? & u64::MAX << (bit % 64);
        while word == 0 {
            index += 1;
            word = *self.0.get(index)?;
        }
        Some(index * 64 + word.trailing_zeros() as usize + 1)
    }
}

/// The bits of up to 64 tuples after the first.
#[inline(always)]
fn first_word<F: Format>(simd: Simd, format: F, tuples: &[F::Tuple]) -> u64 {
    match tuples.first_chunk::<65>() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: `simd` proves that the CPU has AVX2.
        Some(tuples) if simd.has_avx2() => unsafe { word_avx2(format, tuples) },
        _ => {
            let descends = |pair: &[F::Tuple]| u64::from(format.key(pair[1]) < format.key(pair[0]));
            tuples.windows(2).take(64).rfold(0, |word, pair| 2 * word + descends(pair))
        }
    }
}

/// # Safety
/// The CPU has AVX2.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
unsafe fn word_avx2<F: Format>(format: F, tuples: &[F::Tuple; 65]) -> u64 {
    use std::arch::x86_64::*;

    use crate::simd::avx2::Lanes;

    let mut word = 0;
    for (number, (earlier, later)) in tuples.as_chunks().0.iter().zip(tuples[1..].as_chunks().0).enumerate() {
        // SAFETY: the caller has AVX2.
        let bits = unsafe {
            // AVX2 compares signed numbers only, so keys are compared with their top bit flipped.
            let flip = _mm256_set1_epi64x(i64::MIN);
            let earlier = _mm256_xor_si256(F::Avx2::split(format, earlier).0, flip);
            let later = _mm256_xor_si256(F::Avx2::split(format, later).0, flip);
            _mm256_movemask_pd(_mm256_castsi256_pd(F::Avx2::in_order(_mm256_cmpgt_epi64(earlier, later))))
        };
        word |= (bits as u64) << (4 * number);
    }
    word
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, in_both_formats, keys, tuples};

    proptest! {
        #![proptest_config(config(150))]

        #[test]
        fn equals_comparing_neighbours(keys in keys(300)) {
            let input = tuples(&keys);
            in_both_formats!(input; |format| for simd in Simd::available() {
                let descents = Descents::of(simd, format, &input);
                let found: Vec<_> = std::iter::successors(descents.first_from(0), |at| descents.first_from(at + 1)).collect();
                let expected: Vec<_> = (1..input.len()).filter(|&at| format.key(input[at]) < format.key(input[at - 1])).collect();
                prop_assert_eq!(found, expected);
            });
        }
    }
}
