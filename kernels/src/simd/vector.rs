//! Four tuples side by side: all that a sorting network needs of an instruction set.

use crate::Tuple;

pub(crate) trait Vector: Copy {
    fn load(tuples: &[Tuple; 4]) -> Self;
    fn store(self) -> [Tuple; 4];
    /// Lane by lane, the tuple with the lesser key and the other one.
    fn order(self, other: Self) -> [Self; 2];
    fn reverse(self) -> Self;
    /// `[a0 a1 b0 b1]` and `[a2 a3 b2 b3]`.
    fn zip_halves(self, other: Self) -> [Self; 2];
    /// `[a0 b0 a2 b2]` and `[a1 b1 a3 b3]`.
    fn zip_lanes(self, other: Self) -> [Self; 2];
}

impl Vector for [Tuple; 4] {
    #[inline(always)]
    fn load(tuples: &[Tuple; 4]) -> Self {
        *tuples
    }

    #[inline(always)]
    fn store(self) -> [Tuple; 4] {
        self
    }

    #[inline(always)]
    fn order(mut self, mut other: Self) -> [Self; 2] {
        for (a, b) in self.iter_mut().zip(&mut other) {
            (*a, *b) = std::hint::select_unpredictable(a.key > b.key, (*b, *a), (*a, *b));
        }
        [self, other]
    }

    #[inline(always)]
    fn reverse(self) -> Self {
        [self[3], self[2], self[1], self[0]]
    }

    #[inline(always)]
    fn zip_halves(self, b: Self) -> [Self; 2] {
        [[self[0], self[1], b[0], b[1]], [self[2], self[3], b[2], b[3]]]
    }

    #[inline(always)]
    fn zip_lanes(self, b: Self) -> [Self; 2] {
        [[self[0], b[0], self[2], b[2]], [self[1], b[1], self[3], b[3]]]
    }
}

#[cfg(target_arch = "x86_64")]
pub(crate) use avx2::Avx2;

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use super::{Tuple, Vector};

    /// Keys, with their top bit flipped for the signed comparison, and payloads.
    ///
    /// Name this type only where [`Simd::has_avx2`](crate::simd::Simd::has_avx2) holds.
    #[derive(Clone, Copy)]
    pub(crate) struct Avx2(__m256i, __m256i);

    macro_rules! avx2 {
        ($body:expr) => {
            // SAFETY: `Avx2` is used only on a CPU that has AVX2, and these touch only registers.
            unsafe { $body }
        };
    }

    impl Vector for Avx2 {
        #[inline(always)]
        fn load(tuples: &[Tuple; 4]) -> Self {
            let [a, b]: [__m256i; 2] = bytemuck::cast([tuples[0], tuples[2], tuples[1], tuples[3]]);
            avx2!(Self(
                _mm256_xor_si256(_mm256_unpacklo_epi64(a, b), _mm256_set1_epi64x(i64::MIN)),
                _mm256_unpackhi_epi64(a, b)
            ))
        }

        #[inline(always)]
        fn store(self) -> [Tuple; 4] {
            let keys = avx2!(_mm256_xor_si256(self.0, _mm256_set1_epi64x(i64::MIN)));
            let [a, c, b, d]: [Tuple; 4] = bytemuck::cast(avx2!([
                _mm256_unpacklo_epi64(keys, self.1),
                _mm256_unpackhi_epi64(keys, self.1)
            ]));
            [a, b, c, d]
        }

        #[inline(always)]
        fn order(self, b: Self) -> [Self; 2] {
            let swap = avx2!(_mm256_cmpgt_epi64(self.0, b.0));
            avx2!([
                Self(_mm256_blendv_epi8(self.0, b.0, swap), _mm256_blendv_epi8(self.1, b.1, swap)),
                Self(_mm256_blendv_epi8(b.0, self.0, swap), _mm256_blendv_epi8(b.1, self.1, swap)),
            ])
        }

        #[inline(always)]
        fn reverse(self) -> Self {
            avx2!(Self(_mm256_permute4x64_epi64::<0x1b>(self.0), _mm256_permute4x64_epi64::<0x1b>(self.1)))
        }

        #[inline(always)]
        fn zip_halves(self, b: Self) -> [Self; 2] {
            avx2!([
                Self(
                    _mm256_permute2x128_si256::<0x20>(self.0, b.0),
                    _mm256_permute2x128_si256::<0x20>(self.1, b.1)
                ),
                Self(
                    _mm256_permute2x128_si256::<0x31>(self.0, b.0),
                    _mm256_permute2x128_si256::<0x31>(self.1, b.1)
                ),
            ])
        }

        #[inline(always)]
        fn zip_lanes(self, b: Self) -> [Self; 2] {
            avx2!([
                Self(_mm256_unpacklo_epi64(self.0, b.0), _mm256_unpacklo_epi64(self.1, b.1)),
                Self(_mm256_unpackhi_epi64(self.0, b.0), _mm256_unpackhi_epi64(self.1, b.1)),
            ])
        }
    }
}
