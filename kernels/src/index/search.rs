//! The last mile: from an index's hint to the key's entry, by searches over sorted blocks.
//!
//! A step reads one block. The searches of a batch are interleaved, so that no step waits for the cache
//! miss of the one before it:
//!
//! ```text
//! for each probe: read the block that its hint names
//! open = the probes whose key may lie in another block
//! while some are open:
//!     for each open probe: take one step of its cursor
//!     drop from open those that have ended
//! ```

use std::hint::select_unpredictable as select;

use super::block::Block;
use super::entries::ABSENT;
use super::{AHEAD, BATCH};
use crate::Tuple;
use crate::simd::{Simd, prefetch};

/// A search among the blocks `low..high` that reads `at` next.
///
/// Each step moves by `stride`, which doubles, but never past the middle of what is left. From a stride
/// of one that is an exponential search, and from a long stride a binary search.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    key: u64,
    low: usize,
    high: usize,
    at: usize,
    stride: usize,
}

impl Cursor {
    const LONGEST_STRIDE: usize = 1 << 40;

    #[inline(always)]
    pub fn binary(key: u64, low: usize, high: usize) -> Self {
        Self { key, low, high, at: (low + high) / 2, stride: Self::LONGEST_STRIDE }
    }

    #[inline(always)]
    pub fn exponential(key: u64, low: usize, high: usize, at: usize) -> Self {
        Self { key, low, high, at, stride: 1 }
    }

    #[inline(always)]
    pub fn at(&self) -> usize {
        self.at
    }

    /// Reads one block. Returns the value in it, and whether the search goes on.
    #[inline(always)]
    pub fn step(&mut self, simd: Simd, blocks: &[Block]) -> (u64, bool) {
        let block = &blocks[self.at];
        let value = block.find(simd, self.key);
        let outside = (self.key <= block.keys[0]) | (self.key > block.keys[Block::SLOTS - 1]);
        self.pass(block);
        (value, (value == ABSENT) & outside & (self.low < self.high))
    }

    /// Moves on from the block at the cursor, which does not hold the key.
    #[inline(always)]
    pub fn pass(&mut self, block: &Block) {
        let right = self.key > block.keys[Block::SLOTS - 1];
        (self.low, self.high) = (select(right, self.at + 1, self.low), select(right, self.high, self.at));
        let middle = (self.low + self.high) / 2;
        self.at = middle.min(self.at + self.stride).max(self.at.saturating_sub(self.stride));
        self.stride = (2 * self.stride).min(Self::LONGEST_STRIDE);
    }
}

/// How the searches in one layout of blocks begin. The first step is apart from the others because most
/// searches end with it, and then need no cursor.
pub(super) trait LastMile {
    fn blocks(&self) -> &[Block];

    /// The block of the first step.
    fn home(&self, hint: u64) -> usize;

    /// The first step: the value in the home block, and whether the search goes on.
    fn first(&self, simd: Simd, key: u64, hint: u64) -> (u64, bool);

    /// The cursor for the steps after the first, of a search that goes on.
    fn rest(&self, key: u64, hint: u64) -> Cursor;
}

/// Runs the searches of a batch in rounds of one step each, so that their cache misses overlap even
/// without prefetching.
pub struct Searcher {
    pub(super) simd: Simd,
    pub prefetching: bool,
    /// Whether nearly all searches of the last batch ended with their first step.
    few_go_on: bool,
    /// Whether the search of each turn goes on. Listing those in a second pass keeps the stores of the
    /// first from waiting for their addresses.
    goes_on: Box<[bool; BATCH]>,
    /// The probes whose search is open, and their cursors.
    open: Box<[u16; BATCH]>,
    cursors: Box<[Cursor; BATCH]>,
}

impl Searcher {
    pub fn new(simd: Simd, prefetching: bool) -> Self {
        let goes_on = Box::new([false; BATCH]);
        let open = Box::new([0; BATCH]);
        Self {
            simd,
            prefetching,
            few_go_on: false,
            goes_on,
            open,
            cursors: Box::new([Cursor::default(); BATCH]),
        }
    }

    /// Sets `values` to the value of each key of `batch`, or `ABSENT`. Returns the number of steps taken.
    pub(super) fn run(
        &mut self,
        mile: impl LastMile,
        batch: &[Tuple],
        hints: &[u64],
        values: &mut [u64],
    ) -> u64 {
        assert!(batch.len() <= BATCH && hints.len() == batch.len() && values.len() == batch.len());
        self.simd.run(
            #[inline(always)]
            move || match self.prefetching {
                true => self.rounds::<true>(mile, batch, hints, values),
                false => self.rounds::<false>(mile, batch, hints, values),
            },
        )
    }

    #[inline(always)]
    fn rounds<const PREFETCH: bool>(
        &mut self,
        mile: impl LastMile,
        batch: &[Tuple],
        hints: &[u64],
        values: &mut [u64],
    ) -> u64 {
        let simd = self.simd;
        let blocks = mile.blocks();
        let goes_on = &mut *self.goes_on;
        let open = &mut *self.open;
        let cursors = &mut *self.cursors;
        if PREFETCH {
            hints.iter().take(AHEAD).for_each(|&hint| prefetch(blocks, mile.home(hint)));
        }
        let mut steps = batch.len();
        let mut left = 0;
        if self.few_go_on {
            // A branch that is well predicted leaves less work waiting on each cache miss.
            for (probe, value) in values.iter_mut().enumerate() {
                let more;
                (*value, more) = first_step::<PREFETCH>(simd, &mile, batch, hints, probe);
                if more {
                    (open[left % BATCH], left) = (probe as u16, left + 1);
                }
            }
        } else {
            for (probe, (value, goes_on)) in values.iter_mut().zip(&mut *goes_on).enumerate() {
                (*value, *goes_on) = first_step::<PREFETCH>(simd, &mile, batch, hints, probe);
            }
            left = list_set(&goes_on[..batch.len()], open);
        }
        self.few_go_on = left <= batch.len() / 16;
        for (cursor, &probe) in cursors.iter_mut().zip(&open[..left]) {
            *cursor = mile.rest(batch[usize::from(probe)].key, hints[usize::from(probe)]);
        }
        while left > 0 {
            let turns = std::mem::take(&mut left).min(BATCH);
            steps += turns;
            if PREFETCH {
                cursors[..turns.min(AHEAD)].iter().for_each(|cursor| prefetch(blocks, cursor.at));
            }
            for turn in 0..turns {
                if PREFETCH && turn + AHEAD < turns {
                    prefetch(blocks, cursors[turn + AHEAD].at);
                }
                (values[usize::from(open[turn])], goes_on[turn]) = cursors[turn].step(simd, blocks);
            }
            for turn in 0..turns {
                (open[left % BATCH], cursors[left % BATCH]) = (open[turn], cursors[turn]);
                left += usize::from(goes_on[turn]);
            }
        }
        steps as u64
    }
}

#[inline(always)]
fn first_step<const PREFETCH: bool>(
    simd: Simd,
    mile: &impl LastMile,
    batch: &[Tuple],
    hints: &[u64],
    probe: usize,
) -> (u64, bool) {
    if PREFETCH && let Some(&later) = hints.get(probe + AHEAD) {
        prefetch(mile.blocks(), mile.home(later));
        // The next batch most likely follows this one.
        prefetch(batch, probe + batch.len());
    }
    mile.first(simd, batch[probe].key, hints[probe])
}

/// Lists the places of the set flags, and returns how many there are.
#[inline(always)]
pub(super) fn list_set(flags: &[bool], places: &mut [u16; BATCH]) -> usize {
    let mut len = 0;
    for (group, flags) in flags.chunks(64).enumerate() {
        // The product gathers the low bits of eight bytes in its top byte.
        let pack = |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        let (eights, rest) = bytemuck::cast_slice::<_, u8>(flags).as_chunks();
        let rest = rest.iter().rfold(0, |bits, &flag| bits << 1 | u64::from(flag));
        let mut bits = eights.iter().rfold(rest, |bits, eight| bits << 8 | pack(eight));
        while bits != 0 {
            places[len % BATCH] = (64 * group) as u16 + bits.trailing_zeros() as u16;
            (len, bits) = (len + 1, bits & (bits - 1));
        }
    }
    len
}

/// The leaves of a tree. A hint is the only block that can hold the key.
#[derive(Clone, Copy)]
pub(super) struct Exact<'a>(&'a [Block]);

impl<'a> Exact<'a> {
    pub fn open(words: &'a [u64]) -> Self {
        Self(bytemuck::cast_slice(words))
    }
}

impl LastMile for Exact<'_> {
    #[inline(always)]
    fn blocks(&self) -> &[Block] {
        self.0
    }

    #[inline(always)]
    fn home(&self, block: u64) -> usize {
        block as usize
    }

    #[inline(always)]
    fn first(&self, simd: Simd, key: u64, block: u64) -> (u64, bool) {
        (self.0[block as usize].find(simd, key), false)
    }

    #[inline(always)]
    fn rest(&self, key: u64, block: u64) -> Cursor {
        Cursor::binary(key, block as usize, block as usize + 1)
    }
}
