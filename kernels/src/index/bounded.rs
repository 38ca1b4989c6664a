//! A sorted array without gaps, in which a binary search runs between a model's error bounds.
//!
//! A hint packs the predicted position together with how far the key can lie from it. The bounds are added
//! to the model's base, so they come with every prediction at no cost.
//!
//! ```text
//! bit   63         52 51         40 39                0
//!      | bound after | bound before |     position     |
//!
//! a bound = mantissa << exponent, rounded up:  | exponent: 5 bits | mantissa: 7 bits |
//! ```

use super::block::Block;
use super::linear::Linear;
use super::search::{Cursor, LastMile};
use crate::Tuple;
use crate::simd::Simd;

const POSITION_BITS: u32 = 40;
const BOUND_BITS: u32 = 12;
const MANTISSA_BITS: u32 = 7;

fn encode(bound: usize) -> u64 {
    let fits = |exponent: &u32| bound.div_ceil(1 << exponent) < 1 << MANTISSA_BITS;
    let exponent = (0..1 << (BOUND_BITS - MANTISSA_BITS)).find(fits).expect("fewer than 2^37 keys");
    u64::from(exponent) << MANTISSA_BITS | bound.div_ceil(1 << exponent) as u64
}

#[inline(always)]
fn decode(code: u64) -> usize {
    ((code % (1 << MANTISSA_BITS)) << ((code % (1 << BOUND_BITS)) >> MANTISSA_BITS)) as usize
}

/// What to add to a model's base so that its predictions carry these bounds.
pub(super) fn bounds(before: usize, after: usize) -> u64 {
    (encode(before) | encode(after) << BOUND_BITS) << POSITION_BITS
}

/// How far every `step`th entry lies before and after its prediction, at most.
fn errors(model: &Linear, entries: &[Tuple], step: usize) -> (usize, usize) {
    entries.iter().enumerate().step_by(step).fold((0, 0), |(before, after), (rank, entry)| {
        let predicted = model.offset(entry.key);
        (predicted.saturating_sub(rank).max(before), rank.saturating_sub(predicted).max(after))
    })
}

/// The model of entries that start at `rank`, with its bounds.
pub(super) fn leaf(entries: &[Tuple], rank: usize) -> Linear {
    let mut model = Linear::through(entries, entries.len(), rank);
    let (before, after) = errors(&model, entries, 1);
    model.base += bounds(before, after);
    model
}

/// About how many steps a search takes in a leaf of these entries.
pub(super) fn expected_steps(entries: &[Tuple]) -> f64 {
    let model = Linear::through(entries, entries.len(), 0);
    let (before, after) = errors(&model, entries, entries.len().div_ceil(32));
    (2.0 + (before + after) as f64 / Block::SLOTS as f64).log2()
}

#[derive(Clone, Copy)]
pub(super) struct Bounded<'a>(&'a [Block]);

impl<'a> Bounded<'a> {
    pub fn open(words: &'a [u64]) -> Self {
        Self(bytemuck::cast_slice(words))
    }

    #[inline(always)]
    fn cursor(&self, key: u64, hint: u64) -> Cursor {
        let position = (hint % (1 << POSITION_BITS)) as usize;
        let first = position.saturating_sub(decode(hint >> POSITION_BITS));
        let last = position + decode(hint >> (POSITION_BITS + BOUND_BITS));
        Cursor::binary(key, first / Block::SLOTS, (last / Block::SLOTS + 1).min(self.0.len()))
    }
}

impl LastMile for Bounded<'_> {
    #[inline(always)]
    fn blocks(&self) -> &[Block] {
        self.0
    }

    #[inline(always)]
    fn home(&self, hint: u64) -> usize {
        self.cursor(0, hint).at()
    }

    #[inline(always)]
    fn first(&self, simd: Simd, key: u64, hint: u64) -> (u64, bool) {
        self.cursor(key, hint).step(simd, self.0)
    }

    #[inline(always)]
    fn rest(&self, key: u64, hint: u64) -> Cursor {
        let mut cursor = self.cursor(key, hint);
        cursor.pass(&self.0[cursor.at()]);
        cursor
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_round_up_by_little() {
        for bound in (0..1000).chain((10..37).flat_map(|bits| [(1 << bits) - 1, 1 << bits, (1 << bits) + 1]))
        {
            assert!((bound..=bound + bound / 63).contains(&decode(encode(bound))), "{bound}");
        }
    }
}
