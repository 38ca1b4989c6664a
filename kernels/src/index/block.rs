//! Four entries in a cache line: the unit that a search reads in one step.
//!
//! ```text
//! | key 0 | key 1 | key 2 | key 3 | value 0 | value 1 | value 2 | value 3 |      8 bytes each
//! ```
//!
//! The keys are adjacent so that one vector comparison tests all four.

use bytemuck::{Pod, Zeroable};

use super::entries::ABSENT;
use crate::simd::{Isa, Simd, with_four_lanes};
use crate::{Tuple, parallel};

/// The keys ascend. A free slot has the value `ABSENT`. It may have the key of an entry, but then comes
/// after that entry, so the first slot with a key is the one that counts.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Block {
    pub keys: [u64; Block::SLOTS],
    pub values: [u64; Block::SLOTS],
}

impl Block {
    pub const SLOTS: usize = 4;
    pub const WORDS: usize = 2 * Self::SLOTS;
    pub const EMPTY: Self = Self { keys: [u64::MAX; Self::SLOTS], values: [ABSENT; Self::SLOTS] };

    /// A block of the first four of `entries`. If there are fewer, the other slots are free.
    #[inline]
    pub fn of(entries: &[Tuple]) -> Self {
        let mut block = Self::EMPTY;
        for (slot, entry) in entries.iter().take(Self::SLOTS).enumerate() {
            (block.keys[slot], block.values[slot]) = (entry.key, entry.payload);
        }
        block
    }

    /// How many blocks a sorted array without gaps needs: at least one, even for no entries.
    pub fn count(entries: usize) -> usize {
        entries.div_ceil(Self::SLOTS).max(1)
    }

    /// Writes a sorted array without gaps.
    pub fn pack(entries: &[Tuple], words: &mut [u64]) {
        let blocks: &mut [Self] = bytemuck::cast_slice_mut(words);
        parallel::fill(blocks, |at| Self::of(&entries[at * Self::SLOTS..]));
    }

    /// The value in the first slot with this key, or `ABSENT`.
    #[inline(always)]
    pub fn find(&self, simd: Simd, key: u64) -> u64 {
        let equal = with_four_lanes!(simd, |isa| isa.bits(isa.equal(isa.load(&self.keys), isa.splat(key))));
        self.values[(equal | 8).trailing_zeros() as usize] | u64::from(equal == 0).wrapping_neg()
    }
}
