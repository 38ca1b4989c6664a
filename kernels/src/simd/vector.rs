//! Four tuples side by side: all that the sorting networks need from an instruction set.

use std::hint::select_unpredictable as select;

use crate::Tuple;

/// Four lanes of one key and one payload each. A payload always moves with its key.
///
/// # Safety
/// Every method needs the instruction set of the implementing type.
pub(crate) trait Vector: Copy {
    /// Loads `tuples[0]`, `[2]`, `[1]` and `[3]` into the four lanes. In that order AVX2 can separate keys
    /// from payloads without moving data between the 128-bit halves of a register.
    unsafe fn load(tuples: &[Tuple; 4]) -> Self;

    /// As `load` of the reversed tuples.
    unsafe fn load_reversed(tuples: &[Tuple; 4]) -> Self;

    /// Writes lane `i` to `out[places[i]]`.
    unsafe fn store(self, out: &mut [Tuple], places: [usize; 4]);

    /// The lesser and the greater of each lane, and how many lanes swapped. Equal keys do not swap.
    unsafe fn exchange(self, other: Self) -> (Self, Self, usize);

    /// From `abcd` and `efgh`: `aecg` and `bfdh`.
    unsafe fn interleave_lanes(self, other: Self) -> (Self, Self);

    /// From `abcd` and `efgh`: `abef` and `cdgh`.
    unsafe fn interleave_halves(self, other: Self) -> (Self, Self);
}

/// Plain Rust, for any CPU.
pub(crate) type Portable = [Tuple; 4];

impl Vector for Portable {
    #[inline(always)]
    unsafe fn load(&[a, b, c, d]: &[Tuple; 4]) -> Self {
        [a, c, b, d]
    }

    #[inline(always)]
    unsafe fn load_reversed(&[a, b, c, d]: &[Tuple; 4]) -> Self {
        [d, b, c, a]
    }

    #[inline(always)]
    unsafe fn store(self, out: &mut [Tuple], [a, b, c, d]: [usize; 4]) {
        [out[a], out[b], out[c], out[d]] = self;
    }

    #[inline(always)]
    unsafe fn exchange(mut self, mut other: Self) -> (Self, Self, usize) {
        let mut swaps = 0;
        for lane in 0..4 {
            let (a, b) = (self[lane], other[lane]);
            let swap = a.key > b.key;
            let pick = |a: Tuple, b: Tuple| Tuple {
                key: select(swap, b.key, a.key),
                payload: select(swap, b.payload, a.payload),
            };
            (self[lane], other[lane]) = (pick(a, b), pick(b, a));
            swaps += usize::from(swap);
        }
        (self, other, swaps)
    }

    #[inline(always)]
    unsafe fn interleave_lanes(self, [e, f, g, h]: Self) -> (Self, Self) {
        let [a, b, c, d] = self;
        ([a, e, c, g], [b, f, d, h])
    }

    #[inline(always)]
    unsafe fn interleave_halves(self, [e, f, g, h]: Self) -> (Self, Self) {
        let [a, b, c, d] = self;
        ([a, b, e, f], [c, d, g, h])
    }
}

#[cfg(target_arch = "x86_64")]
pub(crate) use avx2::Avx2;

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::{Tuple, Vector};

    /// AVX2 compares signed numbers only, so keys are held with their top bit flipped.
    #[derive(Clone, Copy)]
    pub(crate) struct Avx2 {
        keys: __m256i,
        payloads: __m256i,
    }

    impl Vector for Avx2 {
        #[inline(always)]
        unsafe fn load(tuples: &[Tuple; 4]) -> Self {
            // SAFETY: the caller has AVX2, and both types are 64 bytes of plain integers.
            unsafe {
                let [front, back] = transmute::<[Tuple; 4], [__m256i; 2]>(*tuples);
                let keys = _mm256_xor_si256(_mm256_unpacklo_epi64(front, back), _mm256_set1_epi64x(i64::MIN));
                Self { keys, payloads: _mm256_unpackhi_epi64(front, back) }
            }
        }

        #[inline(always)]
        unsafe fn load_reversed(tuples: &[Tuple; 4]) -> Self {
            // SAFETY: the caller has AVX2.
            unsafe {
                let Self { keys, payloads } = Self::load(tuples);
                Self {
                    keys: _mm256_permute4x64_epi64::<0b00_01_10_11>(keys),
                    payloads: _mm256_permute4x64_epi64::<0b00_01_10_11>(payloads),
                }
            }
        }

        #[inline(always)]
        unsafe fn store(self, out: &mut [Tuple], [a, b, c, d]: [usize; 4]) {
            // SAFETY: the caller has AVX2, and each unaligned store covers one bounds-checked tuple.
            unsafe {
                let keys = _mm256_xor_si256(self.keys, _mm256_set1_epi64x(i64::MIN));
                let even = _mm256_unpacklo_epi64(keys, self.payloads);
                let odd = _mm256_unpackhi_epi64(keys, self.payloads);
                _mm_storeu_si128((&raw mut out[a]).cast(), _mm256_castsi256_si128(even));
                _mm_storeu_si128((&raw mut out[b]).cast(), _mm256_castsi256_si128(odd));
                _mm_storeu_si128((&raw mut out[c]).cast(), _mm256_extracti128_si256::<1>(even));
                _mm_storeu_si128((&raw mut out[d]).cast(), _mm256_extracti128_si256::<1>(odd));
            }
        }

        #[inline(always)]
        unsafe fn exchange(self, other: Self) -> (Self, Self, usize) {
            // SAFETY: the caller has AVX2.
            unsafe {
                let swap = _mm256_cmpgt_epi64(self.keys, other.keys);
                let keys = _mm256_and_si256(_mm256_xor_si256(self.keys, other.keys), swap);
                let payloads = _mm256_and_si256(_mm256_xor_si256(self.payloads, other.payloads), swap);
                (
                    Self {
                        keys: _mm256_xor_si256(self.keys, keys),
                        payloads: _mm256_xor_si256(self.payloads, payloads),
                    },
                    Self {
                        keys: _mm256_xor_si256(other.keys, keys),
                        payloads: _mm256_xor_si256(other.payloads, payloads),
                    },
                    _mm256_movemask_pd(_mm256_castsi256_pd(swap)).count_ones() as usize,
                )
            }
        }

        #[inline(always)]
        unsafe fn interleave_lanes(self, other: Self) -> (Self, Self) {
            // SAFETY: the caller has AVX2.
            unsafe {
                (
                    Self {
                        keys: _mm256_unpacklo_epi64(self.keys, other.keys),
                        payloads: _mm256_unpacklo_epi64(self.payloads, other.payloads),
                    },
                    Self {
                        keys: _mm256_unpackhi_epi64(self.keys, other.keys),
                        payloads: _mm256_unpackhi_epi64(self.payloads, other.payloads),
                    },
                )
            }
        }

        #[inline(always)]
        unsafe fn interleave_halves(self, other: Self) -> (Self, Self) {
            // SAFETY: the caller has AVX2.
            unsafe {
                (
                    Self {
                        keys: _mm256_permute2x128_si256::<0x20>(self.keys, other.keys),
                        payloads: _mm256_permute2x128_si256::<0x20>(self.payloads, other.payloads),
                    },
                    Self {
                        keys: _mm256_permute2x128_si256::<0x31>(self.keys, other.keys),
                        payloads: _mm256_permute2x128_si256::<0x31>(self.payloads, other.payloads),
                    },
                )
            }
        }
    }
}
