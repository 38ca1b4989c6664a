//! AVX2, with four lanes. A register has two halves of 128 bits, and moving data between them is slow.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::isa::{Isa, intrinsic_methods};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        let has_all = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        has_all.then_some(Self(()))
    }

    #[inline]
    pub fn run<T>(self, kernel: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn with_avx2<T>(kernel: impl FnOnce() -> T) -> T {
            kernel()
        }
        // SAFETY: only `detect` makes an `Avx2`, after the CPU has reported these features.
        unsafe { with_avx2(kernel) }
    }
}

/// For each set of lanes, the permutation of 32-bit halves that moves them to the front.
static COMPRESSIONS: [[u32; 8]; 16] = {
    let mut all = [[0; 8]; 16];
    let mut case = 0usize;
    while case < 16 * 4 {
        let (set, lane) = (case / 4, case % 4);
        if set >> lane & 1 == 1 {
            let place = (set % (1 << lane)).count_ones() as usize;
            all[set][2 * place] = 2 * lane as u32;
            all[set][2 * place + 1] = 2 * lane as u32 + 1;
        }
        case += 1;
    }
    all
};

impl Isa for Avx2 {
    const LANES: usize = 4;
    type Vector = __m256i;
    /// All bits of a lane are set where the mask holds.
    type Mask = __m256i;

    intrinsic_methods! {
        fn splat(self, word: u64) -> __m256i { _mm256_set1_epi64x(word as i64) }
        fn add(self, a: __m256i, b: __m256i) -> __m256i { _mm256_add_epi64(a, b) }
        fn sub(self, a: __m256i, b: __m256i) -> __m256i { _mm256_sub_epi64(a, b) }
        fn and(self, a: __m256i, b: __m256i) -> __m256i { _mm256_and_si256(a, b) }
        fn or(self, a: __m256i, b: __m256i) -> __m256i { _mm256_or_si256(a, b) }
        fn xor(self, a: __m256i, b: __m256i) -> __m256i { _mm256_xor_si256(a, b) }
        fn shift_left(self, a: __m256i, bits: __m256i) -> __m256i { _mm256_sllv_epi64(a, bits) }
        fn shift_right(self, a: __m256i, bits: __m256i) -> __m256i { _mm256_srlv_epi64(a, bits) }
        fn multiply_low_halves(self, a: __m256i, b: __m256i) -> __m256i { _mm256_mul_epu32(a, b) }

        fn equal(self, a: __m256i, b: __m256i) -> __m256i { _mm256_cmpeq_epi64(a, b) }
        fn greater(self, a: __m256i, b: __m256i) -> __m256i { _mm256_cmpgt_epi64(a, b) }
        fn bits(self, mask: __m256i) -> u32 { _mm256_movemask_pd(cast(mask)) as u32 }
        fn select(self, mask: __m256i, a: __m256i, b: __m256i) -> __m256i { _mm256_blendv_epi8(b, a, mask) }
        fn keep(self, mask: __m256i, a: __m256i) -> __m256i { self.and(mask, a) }

        fn swap_if(self, mask: __m256i, a: __m256i, b: __m256i) -> [__m256i; 2] {
            let change = self.and(self.xor(a, b), mask);
            [self.xor(a, change), self.xor(b, change)]
        }

        fn compress(self, mask: __m256i, a: __m256i) -> __m256i {
            _mm256_permutevar8x32_epi32(a, cast(COMPRESSIONS[self.bits(mask) as usize % 16]))
        }

        fn reversed(self, a: __m256i) -> __m256i { _mm256_permute4x64_epi64::<0b00_01_10_11>(a) }

        fn swap_lanes(self, distance: usize, a: __m256i) -> __m256i {
            match distance {
                1 => _mm256_shuffle_epi32::<0b01_00_11_10>(a),
                _ => _mm256_permute4x64_epi64::<0b01_00_11_10>(a),
            }
        }

        fn transpose(self, distance: usize, a: __m256i, b: __m256i) -> [__m256i; 2] {
            match distance {
                1 => [_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b)],
                _ => [_mm256_permute2x128_si256::<0x20>(a, b), _mm256_permute2x128_si256::<0x31>(a, b)],
            }
        }

        fn load_pairs(self, words: &[u64]) -> [__m256i; 2] {
            let [a, b, c, d]: [__m128i; 4] = bytemuck::pod_read_unaligned(bytemuck::cast_slice(&words[..8]));
            self.transpose(1, _mm256_set_m128i(c, a), _mm256_set_m128i(d, b))
        }

        fn store_pairs(self, a: __m256i, b: __m256i, out: &mut [u64]) {
            let [even, odd] = self.transpose(1, a, b);
            let [front, back] = self.transpose(2, even, odd);
            self.store(front, out);
            self.store(back, &mut out[4..]);
        }

        fn store_quads(self, vectors: [__m256i; 4], out: &mut [u64]) {
            let [even_front, odd_front] = self.transpose(1, vectors[0], vectors[1]);
            let [even_back, odd_back] = self.transpose(1, vectors[2], vectors[3]);
            let [first, third] = self.transpose(2, even_front, even_back);
            let [second, fourth] = self.transpose(2, odd_front, odd_back);
            out[..16].copy_from_slice(bytemuck::cast_slice(&[first, second, third, fourth]));
        }

        fn store_high_halves(self, a: __m256i, b: __m256i, out: &mut [u32]) {
            let halves = _mm256_shuffle_ps::<0b11_01_11_01>(cast(a), cast(b));
            let in_order: [u32; 8] = cast(_mm256_permute4x64_epi64::<0b11_01_10_00>(cast(halves)));
            out[..8].copy_from_slice(&in_order);
        }
    }
}
