//! The last mile: searches over sorted blocks, one after another or interleaved.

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

/// How a search begins. The first step is apart from the others because most searches end with it.
pub(super) trait LastMile {
    fn blocks(&self) -> &[Block];

    /// The block of the first step.
    fn home(&self, hint: u64) -> usize;

    /// The first step: the value in the home block, and whether the search goes on.
    fn first(&self, simd: Simd, key: u64, hint: u64) -> (u64, bool);

    /// Where it goes on.
    fn rest(&self, key: u64, hint: u64) -> Cursor;
}

/// Runs the searches of a batch.
pub(super) struct Searcher {
    simd: Simd,
    pub prefetching: bool,
    /// The probes whose search goes on, and their cursors.
    open: Box<[u16; BATCH]>,
    cursors: Box<[Cursor; BATCH]>,
}

impl Searcher {
    pub fn new(simd: Simd, prefetching: bool) -> Self {
        Self { simd, prefetching, open: Box::new([0; BATCH]), cursors: Box::new([Cursor::default(); BATCH]) }
    }

    /// Returns the number of steps.
    pub fn run(&mut self, mile: impl LastMile, batch: &[Tuple], hints: &[u64], values: &mut [u64]) -> u64 {
        assert!(batch.len() <= BATCH && hints.len() == batch.len() && values.len() == batch.len());
        let simd = self.simd;
        simd.run(
            #[inline(always)]
            move || match self.prefetching {
                true => self.interleave(mile, batch, hints, values),
                false => one_by_one(simd, mile, batch, hints, values),
            },
        )
    }

    /// Goes in rounds of one step for each open search, so that no branch depends on what a block holds.
    #[inline(always)]
    fn interleave(&mut self, mile: impl LastMile, batch: &[Tuple], hints: &[u64], values: &mut [u64]) -> u64 {
        let (simd, blocks, open, cursors) = (self.simd, mile.blocks(), &mut *self.open, &mut *self.cursors);
        let (mut steps, mut left) = (batch.len(), 0);
        hints.iter().take(AHEAD).for_each(|&hint| prefetch(blocks, mile.home(hint)));
        for (probe, ((tuple, &hint), value)) in batch.iter().zip(hints).zip(&mut *values).enumerate() {
            if let Some(&later) = hints.get(probe + AHEAD) {
                prefetch(blocks, mile.home(later));
            }
            let (found, goes_on) = mile.first(simd, tuple.key, hint);
            (*value, open[left % BATCH]) = (found, probe as u16);
            left += usize::from(goes_on);
        }
        for (cursor, &probe) in cursors.iter_mut().zip(&open[..left]) {
            *cursor = mile.rest(batch[usize::from(probe)].key, hints[usize::from(probe)]);
        }
        while left > 0 {
            let turns = std::mem::take(&mut left).min(BATCH);
            steps += turns;
            cursors[..turns.min(AHEAD)].iter().for_each(|cursor| prefetch(blocks, cursor.at));
            for turn in 0..turns {
                if turn + AHEAD < turns {
                    prefetch(blocks, cursors[turn + AHEAD].at);
                }
                let (probe, mut cursor) = (open[turn], cursors[turn]);
                let (found, goes_on) = cursor.step(simd, blocks);
                (values[usize::from(probe)], open[left % BATCH], cursors[left % BATCH]) =
                    (found, probe, cursor);
                left += usize::from(goes_on);
            }
        }
        steps as u64
    }
}

#[inline(always)]
fn one_by_one(simd: Simd, mile: impl LastMile, batch: &[Tuple], hints: &[u64], values: &mut [u64]) -> u64 {
    let mut steps = batch.len() as u64;
    for ((tuple, &hint), value) in batch.iter().zip(hints).zip(values) {
        let (mut found, mut goes_on) = mile.first(simd, tuple.key, hint);
        if goes_on {
            let mut cursor = mile.rest(tuple.key, hint);
            while goes_on {
                (found, goes_on) = cursor.step(simd, mile.blocks());
                steps += 1;
            }
        }
        *value = found;
    }
    steps
}
