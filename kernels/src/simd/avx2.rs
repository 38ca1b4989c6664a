//! Four tuples of each format in AVX2 registers.
//!
//! AVX2 compares signed numbers only, so the vectors hold their keys with the top bit flipped.

use std::arch::x86_64::*;

use super::vector::{TupleOf, Vector};
use crate::Tuple;
use crate::format::{Packed, Wide, Word};

/// Reading the two parts of four tuples.
///
/// # Safety
/// Every method needs AVX2.
pub trait Lanes: Vector {
    /// The keys and the rows, in whichever order of the lanes is fastest.
    unsafe fn split(format: Self::Format, tuples: &[TupleOf<Self>; 4]) -> (__m256i, __m256i);

    /// Brings lanes from the order of [`split`](Self::split) into that of their tuples.
    unsafe fn in_order(lanes: __m256i) -> __m256i;
}

#[inline(always)]
unsafe fn flipped(keys: __m256i) -> __m256i {
    // SAFETY: the caller has AVX2.
    unsafe { _mm256_xor_si256(keys, _mm256_set1_epi64x(i64::MIN)) }
}

/// `a` and `b`, with those lanes exchanged that are set in `swap`.
#[inline(always)]
unsafe fn swapped(swap: __m256i, a: __m256i, b: __m256i) -> (__m256i, __m256i) {
    // SAFETY: the caller has AVX2.
    unsafe {
        let change = _mm256_and_si256(_mm256_xor_si256(a, b), swap);
        (_mm256_xor_si256(a, change), _mm256_xor_si256(b, change))
    }
}

#[inline(always)]
unsafe fn set_lanes(mask: __m256i) -> usize {
    // SAFETY: the caller has AVX2.
    unsafe { _mm256_movemask_pd(_mm256_castsi256_pd(mask)).count_ones() as usize }
}

#[inline(always)]
unsafe fn interleaved_lanes(a: __m256i, b: __m256i) -> (__m256i, __m256i) {
    // SAFETY: the caller has AVX2.
    unsafe { (_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b)) }
}

#[inline(always)]
unsafe fn interleaved_halves(a: __m256i, b: __m256i) -> (__m256i, __m256i) {
    // SAFETY: the caller has AVX2.
    unsafe { (_mm256_permute2x128_si256::<0x20>(a, b), _mm256_permute2x128_si256::<0x31>(a, b)) }
}

#[derive(Clone, Copy)]
pub struct WideLanes {
    keys: __m256i,
    rows: __m256i,
}

impl WideLanes {
    #[inline(always)]
    fn pair(keys: (__m256i, __m256i), rows: (__m256i, __m256i)) -> (Self, Self) {
        (Self { keys: keys.0, rows: rows.0 }, Self { keys: keys.1, rows: rows.1 })
    }
}

impl Lanes for WideLanes {
    #[inline(always)]
    unsafe fn in_order(lanes: __m256i) -> __m256i {
        // SAFETY: the caller has AVX2.
        unsafe { _mm256_permute4x64_epi64::<0b11_01_10_00>(lanes) }
    }

    #[inline(always)]
    unsafe fn split(_: Wide, tuples: &[Tuple; 4]) -> (__m256i, __m256i) {
        let [front, back]: [__m256i; 2] = bytemuck::cast(*tuples);
        // SAFETY: the caller has AVX2.
        unsafe { interleaved_lanes(front, back) }
    }
}

impl Vector for WideLanes {
    type Format = Wide;

    #[inline(always)]
    unsafe fn load(format: Wide, tuples: &[Tuple; 4]) -> Self {
        // SAFETY: the caller has AVX2.
        unsafe {
            let (keys, rows) = Self::split(format, tuples);
            Self { keys: flipped(keys), rows }
        }
    }

    #[inline(always)]
    unsafe fn load_reversed(format: Wide, tuples: &[Tuple; 4]) -> Self {
        // SAFETY: the caller has AVX2.
        unsafe {
            let Self { keys, rows } = Self::load(format, tuples);
            Self {
                keys: _mm256_permute4x64_epi64::<0b00_01_10_11>(keys),
                rows: _mm256_permute4x64_epi64::<0b00_01_10_11>(rows),
            }
        }
    }

    #[inline(always)]
    unsafe fn store(self, out: &mut [Tuple], [a, b, c, d]: [usize; 4]) {
        // SAFETY: the caller has AVX2, and each unaligned store covers one bounds-checked tuple.
        unsafe {
            let (even, odd) = interleaved_lanes(flipped(self.keys), self.rows);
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
            let (lesser, greater) =
                Self::pair(swapped(swap, self.keys, other.keys), swapped(swap, self.rows, other.rows));
            (lesser, greater, set_lanes(swap))
        }
    }

    #[inline(always)]
    unsafe fn interleave_lanes(self, other: Self) -> (Self, Self) {
        // SAFETY: the caller has AVX2.
        unsafe {
            Self::pair(interleaved_lanes(self.keys, other.keys), interleaved_lanes(self.rows, other.rows))
        }
    }

    #[inline(always)]
    unsafe fn interleave_halves(self, other: Self) -> (Self, Self) {
        // SAFETY: the caller has AVX2.
        unsafe {
            Self::pair(interleaved_halves(self.keys, other.keys), interleaved_halves(self.rows, other.rows))
        }
    }
}

#[derive(Clone, Copy)]
pub struct PackedLanes {
    format: Packed,
    words: __m256i,
}

impl PackedLanes {
    #[inline(always)]
    fn pair(self, words: (__m256i, __m256i)) -> (Self, Self) {
        (Self { words: words.0, ..self }, Self { words: words.1, ..self })
    }
}

impl Lanes for PackedLanes {
    #[inline(always)]
    unsafe fn in_order(lanes: __m256i) -> __m256i {
        lanes
    }

    #[inline(always)]
    unsafe fn split(format: Packed, tuples: &[Word; 4]) -> (__m256i, __m256i) {
        // SAFETY: the caller has AVX2.
        unsafe {
            let words = bytemuck::cast(*tuples);
            // The remainder tells the compiler that no shift is too long.
            let keys = _mm256_srlv_epi64(words, _mm256_set1_epi64x((format.row_bits % 64).into()));
            (keys, _mm256_and_si256(words, _mm256_set1_epi64x(format.row_mask() as i64)))
        }
    }
}

impl Vector for PackedLanes {
    type Format = Packed;

    #[inline(always)]
    unsafe fn load(format: Packed, tuples: &[Word; 4]) -> Self {
        // SAFETY: the caller has AVX2.
        let words = unsafe { flipped(_mm256_permute4x64_epi64::<0b11_01_10_00>(bytemuck::cast(*tuples))) };
        Self { format, words }
    }

    #[inline(always)]
    unsafe fn load_reversed(format: Packed, tuples: &[Word; 4]) -> Self {
        // SAFETY: the caller has AVX2.
        let words = unsafe { flipped(_mm256_permute4x64_epi64::<0b00_10_01_11>(bytemuck::cast(*tuples))) };
        Self { format, words }
    }

    #[inline(always)]
    unsafe fn store(self, out: &mut [Word], [a, b, c, d]: [usize; 4]) {
        // SAFETY: the caller has AVX2.
        [out[a], out[b], out[c], out[d]] = bytemuck::cast::<_, [Word; 4]>(unsafe { flipped(self.words) });
    }

    #[inline(always)]
    unsafe fn store_interleaved(self, other: Self, out: &mut [Word; 8]) {
        // SAFETY: the caller has AVX2.
        let (front, back) = unsafe { interleaved_lanes(flipped(self.words), flipped(other.words)) };
        *out = bytemuck::cast([front, back]);
    }

    #[inline(always)]
    unsafe fn exchange(self, other: Self) -> (Self, Self, usize) {
        // SAFETY: the caller has AVX2.
        unsafe {
            // Without its row, a word exceeds another just if its key does.
            let keys = _mm256_andnot_si256(_mm256_set1_epi64x(self.format.row_mask() as i64), self.words);
            let swap = _mm256_cmpgt_epi64(keys, other.words);
            let (lesser, greater) = self.pair(swapped(swap, self.words, other.words));
            (lesser, greater, set_lanes(swap))
        }
    }

    #[inline(always)]
    unsafe fn interleave_lanes(self, other: Self) -> (Self, Self) {
        // SAFETY: the caller has AVX2.
        self.pair(unsafe { interleaved_lanes(self.words, other.words) })
    }

    #[inline(always)]
    unsafe fn interleave_halves(self, other: Self) -> (Self, Self) {
        // SAFETY: the caller has AVX2.
        self.pair(unsafe { interleaved_halves(self.words, other.words) })
    }
}
