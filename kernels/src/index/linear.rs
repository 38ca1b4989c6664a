//! The linear model of the learned indexes, in fixed point, so that every path predicts the same.

use std::hint::select_unpredictable as select;

use bytemuck::{Pod, Zeroable};

use super::AHEAD;
use crate::Tuple;
use crate::format::Wide;
use crate::model::Line;
use crate::simd::{Isa, Simd, prefetch, with_four_lanes};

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
    simd.run(
        #[inline(always)]
        || with_four_lanes!(simd, |isa| predict_groups(isa, models, batch, at, prefetching)),
    );
    for probe in at.len() / 4 * 4..at.len() {
        if prefetching && let Some(&later) = at.get(probe + AHEAD) {
            prefetch(models, later as usize);
        }
        at[probe] = models[at[probe] as usize].predict(batch[probe].key);
    }
}

/// Predicts for whole groups of four probes.
#[inline(always)]
fn predict_groups<I: Isa>(isa: I, models: &[Linear], batch: &[Tuple], at: &mut [u64], prefetching: bool) {
    let groups = at.as_chunks_mut::<4>().0;
    for (group, tuples) in batch.as_chunks::<4>().0.iter().enumerate() {
        if prefetching && let Some(later) = groups.get(group + AHEAD / 4) {
            later.iter().for_each(|&model| prefetch(models, model as usize));
        }
        // Loading the halves of the models as pairs is faster than four gathers.
        let halves = |lane: usize| bytemuck::cast::<_, [[u64; 2]; 2]>(models[groups[group][lane] as usize]);
        let [a, b, c, d] = [halves(0), halves(1), halves(2), halves(3)];
        let [low, span] = isa.load_pairs([a[0], b[0], c[0], d[0]].as_flattened());
        let [scale, base] = isa.load_pairs([a[1], b[1], c[1], d[1]].as_flattened());
        let offset = isa.sub(isa.load_tuples(Wide, tuples)[0], low);
        let outside = isa.greater(isa.flipped(offset), isa.flipped(span));
        let fraction = isa.high_halves(isa.shift_left(offset, isa.high_halves(scale)));
        let position = isa.add(base, isa.high_halves(isa.multiply_low_halves(fraction, scale)));
        isa.store(isa.select(outside, isa.splat(0), position), &mut groups[group]);
    }
}
