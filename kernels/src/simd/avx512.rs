//! AVX-512, with eight lanes, masks in registers of their own, and permutations of any two vectors.

use std::arch::x86_64::*;
use std::sync::LazyLock;

use bytemuck::cast;

use super::avx2::Avx2;
use super::isa::{Isa, intrinsic_methods};

/// The field serves the kernels that work on four lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Avx512(Avx2);

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let has_all = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl");
        Avx2::detect().filter(|_| has_all).map(Self)
    }

    pub fn avx2(self) -> Avx2 {
        self.0
    }

    /// Whether this is a CPU on which the joins have been measured to be faster than with AVX2, which is AMD's
    /// Zen 5. Others may lower their clock for these instructions, or run them in two halves.
    pub fn is_known_to_be_faster(self) -> bool {
        const ZEN_5: u32 = 0x1a;
        // In a virtual machine, each question to the CPU takes microseconds.
        static IS_ZEN_5: LazyLock<bool> = LazyLock::new(|| {
            #[allow(unused_unsafe, reason = "older compilers take the instruction for unsafe")]
            // SAFETY: every x86-64 CPU answers these two questions.
            let (vendor, version) = unsafe { (__cpuid(0).ebx, __cpuid(1).eax) };
            let family = (version >> 8 & 0xf) + (version >> 20 & 0xff);
            vendor.to_le_bytes() == *b"Auth" && family == ZEN_5
        });
        *IS_ZEN_5
    }

    #[inline]
    pub fn run<T>(self, kernel: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx512f,avx512dq,avx512vl,bmi1,bmi2,popcnt")]
        fn with_avx512<T>(kernel: impl FnOnce() -> T) -> T {
            kernel()
        }
        // SAFETY: only `detect` makes an `Avx512`, after the CPU has reported these features.
        unsafe { with_avx512(kernel) }
    }

    intrinsic_methods! {
        fn permuted(self, a: __m512i, b: __m512i, first: [u64; 8], second: [u64; 8]) -> [__m512i; 2] {
            // The lanes of `a` have the numbers 0 to 7, and those of `b` 8 to 15.
            [_mm512_permutex2var_epi64(a, cast(first), b), _mm512_permutex2var_epi64(a, cast(second), b)]
        }
    }
}

impl Isa for Avx512 {
    const LANES: usize = 8;
    type Vector = __m512i;
    type Mask = __mmask8;

    intrinsic_methods! {
        fn splat(self, word: u64) -> __m512i { _mm512_set1_epi64(word as i64) }
        fn add(self, a: __m512i, b: __m512i) -> __m512i { _mm512_add_epi64(a, b) }
        fn sub(self, a: __m512i, b: __m512i) -> __m512i { _mm512_sub_epi64(a, b) }
        fn and(self, a: __m512i, b: __m512i) -> __m512i { _mm512_and_si512(a, b) }
        fn or(self, a: __m512i, b: __m512i) -> __m512i { _mm512_or_si512(a, b) }
        fn xor(self, a: __m512i, b: __m512i) -> __m512i { _mm512_xor_si512(a, b) }
        fn shift_left(self, a: __m512i, bits: __m512i) -> __m512i { _mm512_sllv_epi64(a, bits) }
        fn shift_right(self, a: __m512i, bits: __m512i) -> __m512i { _mm512_srlv_epi64(a, bits) }
        fn multiply_low_halves(self, a: __m512i, b: __m512i) -> __m512i { _mm512_mul_epu32(a, b) }
        fn multiply(self, a: __m512i, b: __m512i) -> __m512i { _mm512_mullo_epi64(a, b) }

        fn equal(self, a: __m512i, b: __m512i) -> u8 { _mm512_cmpeq_epi64_mask(a, b) }
        fn greater(self, a: __m512i, b: __m512i) -> u8 { _mm512_cmpgt_epi64_mask(a, b) }
        fn bits(self, mask: u8) -> u32 { mask.into() }
        fn select(self, mask: u8, a: __m512i, b: __m512i) -> __m512i { _mm512_mask_blend_epi64(mask, b, a) }
        fn min_and_max(self, a: __m512i, b: __m512i) -> [__m512i; 2] { [_mm512_min_epi64(a, b), _mm512_max_epi64(a, b)] }

        fn compress(self, mask: u8, a: __m512i) -> __m512i {
            // The form that zeroes the other lanes would wait for the last value of its register on AMD's CPUs.
            _mm512_mask_compress_epi64(a, mask, a)
        }

        fn reversed(self, a: __m512i) -> __m512i { _mm512_permutexvar_epi64(cast([7u64, 6, 5, 4, 3, 2, 1, 0]), a) }

        fn swap_lanes(self, distance: usize, a: __m512i) -> __m512i {
            match distance {
                1 => _mm512_shuffle_epi32::<0b01_00_11_10>(a),
                2 => _mm512_permutex_epi64::<0b01_00_11_10>(a),
                _ => _mm512_shuffle_i64x2::<0b01_00_11_10>(a, a),
            }
        }

        fn transpose(self, distance: usize, a: __m512i, b: __m512i) -> [__m512i; 2] {
            match distance {
                1 => [_mm512_unpacklo_epi64(a, b), _mm512_unpackhi_epi64(a, b)],
                2 => self.permuted(a, b, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
                _ => self.permuted(a, b, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
            }
        }

        fn load_pairs(self, words: &[u64]) -> [__m512i; 2] {
            let [front, back] = [self.load(words), self.load(&words[8..])];
            self.permuted(front, back, [0, 2, 4, 6, 8, 10, 12, 14], [1, 3, 5, 7, 9, 11, 13, 15])
        }

        fn store_pairs(self, a: __m512i, b: __m512i, out: &mut [u64]) {
            let [front, back] = self.permuted(a, b, [0, 8, 1, 9, 2, 10, 3, 11], [4, 12, 5, 13, 6, 14, 7, 15]);
            self.store(front, out);
            self.store(back, &mut out[8..]);
        }

        fn store_high_halves(self, a: __m512i, b: __m512i, out: &mut [u32]) {
            let odd = cast([1u32, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31]);
            out[..16].copy_from_slice(&cast::<_, [u32; 16]>(_mm512_permutex2var_epi32(a, odd, b)));
        }
    }
}
