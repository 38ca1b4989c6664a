//! The linear model of the learned indexes, in fixed point, so that every path predicts the same.

use std::hint::select_unpredictable as select;

use bytemuck::{Pod, Zeroable};

use super::AHEAD;
use crate::Tuple;
use crate::model::Line;
use crate::simd::{Simd, prefetch};

/// Fewer models stay in the cache without help.
const CACHED_MODELS: usize = 1 << 11;

/// Spreads the keys `low..=low + span` evenly over positions from `base` on, and sends all others to 0.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Linear {
    low: u64,
    span: u64,
    /// The low 32 bits are the slope. The high ones are the shift that moves the top bit of `span` to bit
    /// 63.
    scale: u64,
    pub base: u64,
}

impl Linear {
    pub const WORDS: usize = 4;
    /// Sends every key to 0.
    pub const EMPTY: Self = Self { low: 0, span: 0, scale: 0, base: 0 };

    /// The line that spreads `low..=high` over `positions` positions from `base` on. Each prediction is
    /// less than three positions below the exact line, and never above it.
    pub fn new(low: u64, high: u64, positions: usize, base: usize) -> Self {
        let line = Self::radix(low, high, 0, base);
        let width = ((u128::from(line.span) + 1) << line.shift()).div_ceil(1 << 32) as u64;
        let slope = ((positions as u64).min(Line::MOST_SLOTS.into()) << 32) / width;
        Self { scale: line.shift() << 32 | slope, ..line }
    }

    /// The line from the first entry to the last. There is at least one.
    pub fn through(entries: &[Tuple], positions: usize, base: usize) -> Self {
        Self::new(entries[0].key, entries[entries.len() - 1].key, positions, base)
    }

    /// Predicts the leading `bits` of a key's offset, so that one more bit halves every position.
    pub fn radix(low: u64, high: u64, bits: u32, base: usize) -> Self {
        let shift = (high - low).leading_zeros().min(63);
        Self { low, span: high - low, scale: u64::from(shift) << 32 | 1 << bits, base: base as u64 }
    }

    #[inline(always)]
    fn shift(&self) -> u64 {
        self.scale >> 32
    }

    /// The prediction for a key within the span, without `base`.
    #[inline(always)]
    pub fn offset(&self, key: u64) -> usize {
        let fraction = (key.wrapping_sub(self.low) << self.shift()) >> 32;
        ((fraction * u64::from(self.scale as u32)) >> 32) as usize
    }

    #[inline(always)]
    pub fn predict(&self, key: u64) -> u64 {
        select(key.wrapping_sub(self.low) <= self.span, self.base + self.offset(key) as u64, 0)
    }
}

/// Replaces the number of each probe's model with that model's prediction.
pub(super) fn predict_all(simd: Simd, models: &[Linear], batch: &[Tuple], at: &mut [u64], prefetching: bool) {
    assert_eq!(batch.len(), at.len());
    let prefetching = prefetching && models.len() > CACHED_MODELS;
    if prefetching {
        at.iter().take(AHEAD).for_each(|&model| prefetch(models, model as usize));
    }
    let done = match simd.has_avx2() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: `simd` proves that the CPU has AVX2.
        true => unsafe { predict_avx2(models, batch, at, prefetching) },
        _ => 0,
    };
    for probe in done..at.len() {
        if prefetching && let Some(&later) = at.get(probe + AHEAD) {
            prefetch(models, later as usize);
        }
        at[probe] = models[at[probe] as usize].predict(batch[probe].key);
    }
}

/// Predicts for whole groups of four probes, and returns how many probes that was.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn predict_avx2(models: &[Linear], batch: &[Tuple], at: &mut [u64], prefetching: bool) -> usize {
    use std::arch::x86_64::*;

    use bytemuck::cast;

    let groups = at.as_chunks_mut::<4>().0;
    let flip = _mm256_set1_epi64x(i64::MIN);
    for (group, tuples) in batch.as_chunks::<4>().0.iter().enumerate() {
        if prefetching && let Some(later) = groups.get(group + AHEAD / 4) {
            later.iter().for_each(|&model| prefetch(models, model as usize));
        }
        // Loading halves of models and unpacking them is faster than four gathers.
        let halves = |lane: usize| cast::<_, [__m128i; 2]>(models[groups[group][lane] as usize]);
        let (a, b, c, d) = (halves(0), halves(1), halves(2), halves(3));
        let columns = |a, b, c, d| {
            let (even, odd) = (_mm256_set_m128i(c, a), _mm256_set_m128i(d, b));
            (_mm256_unpacklo_epi64(even, odd), _mm256_unpackhi_epi64(even, odd))
        };
        let ((low, span), (scale, base)) = (columns(a[0], b[0], c[0], d[0]), columns(a[1], b[1], c[1], d[1]));
        let [a, b, c, d]: [__m128i; 4] = cast(*tuples);
        let offset = _mm256_sub_epi64(columns(a, b, c, d).0, low);
        // AVX2 compares signed numbers only, so both sides have their top bit flipped.
        let outside = _mm256_cmpgt_epi64(_mm256_xor_si256(offset, flip), _mm256_xor_si256(span, flip));
        let fraction = _mm256_srli_epi64::<32>(_mm256_sllv_epi64(offset, _mm256_srli_epi64::<32>(scale)));
        let position = _mm256_add_epi64(base, _mm256_srli_epi64::<32>(_mm256_mul_epu32(fraction, scale)));
        groups[group] = cast(_mm256_andnot_si256(outside, position));
    }
    batch.len() / 4 * 4
}
