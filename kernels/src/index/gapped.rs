//! A sorted array with gaps, filled by model-based insertion and searched exponentially.
//!
//! An entry goes to its predicted slot or the next free one, or earlier if its leaf would run out of room.
//! So every slot between its prediction and itself is taken, and a gap there ends a search. A gap repeats
//! the key before it, which keeps the keys sorted. The first block is all gaps: models send there the keys
//! that they know to be absent.
//!
//! A leaf with two slots for each key, whose keys 10, 11, 20 and 25 are predicted at 0, 0, 5 and 7:
//!
//! ```text
//! slot in the leaf    0    1    2    3      4    5    6    7
//! key               | 10   11   11   11  |  11   20   20   25 |      two blocks
//! value             | a    b    -    -   |  -    c    -    d  |      - is ABSENT, a gap
//! ```

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::block::Block;
use super::entries::ABSENT;
use super::image::shared;
use super::linear::Linear;
use super::search::{Cursor, LastMile, Searcher};
use super::{AHEAD, BATCH};
use crate::simd::{Simd, prefetch};
use crate::{Tuple, parallel};

const BLOCKS_PER_BITMAP_WORD: usize = 64 / Block::SLOTS;

/// The density of a gapped array: it has `slots` slots for every `keys` keys.
#[derive(Clone, Copy)]
pub(super) struct Spacing {
    pub slots: usize,
    pub keys: usize,
}

impl Spacing {
    /// Where a leaf starts whose first entry has this rank.
    fn slot(self, rank: usize) -> usize {
        Block::SLOTS + rank * self.slots / self.keys
    }

    /// The slots of a leaf of `entries`, which start at `rank`.
    fn room(self, entries: &[Tuple], rank: usize) -> usize {
        self.slot(rank + entries.len()) - self.slot(rank)
    }

    pub fn words(self, entries: usize) -> usize {
        Block::WORDS * Block::count(self.slot(entries))
    }

    pub fn bitmap_words(self, entries: usize) -> usize {
        Block::count(self.slot(entries)).div_ceil(BLOCKS_PER_BITMAP_WORD)
    }

    /// The model of entries that start at `rank`.
    pub fn leaf(self, entries: &[Tuple], rank: usize) -> Linear {
        // One slot for each possible key leaves no collision, and more would only touch more memory.
        let possible = (entries[entries.len() - 1].key - entries[0].key).saturating_add(1);
        Linear::through(entries, possible.min(self.room(entries, rank) as u64) as usize, self.slot(rank))
    }

    /// About how many steps the search for `entries[at]` takes in a leaf of these entries.
    pub fn expected_steps(self, entries: &[Tuple], at: usize) -> f64 {
        let model = self.leaf(entries, 0);
        let predicted = model.offset(entries[at].key);
        let pushed_by = |back: usize| Some(model.offset(entries[at.checked_sub(back)?].key) + back);
        let pushed = (0..usize::BITS).map_while(|bits| pushed_by(1 << bits)).fold(predicted, usize::max);
        let slot = pushed.min(self.room(entries, 0) - (entries.len() - at));
        let blocks = slot.abs_diff(predicted) as f64 / Block::SLOTS as f64;
        1.0 + if blocks < 1.0 { blocks } else { 1.0 + 1.5 * blocks.log2() }
    }
}

/// Fills a gapped array. Tasks may insert different leaves in parallel, also where these share a block.
pub(super) struct Inserter<'a> {
    spacing: Spacing,
    blocks: &'a [[AtomicU64; Block::WORDS]],
}

impl<'a> Inserter<'a> {
    /// Sets the slots that belong to no leaf.
    pub fn new(spacing: Spacing, entries: usize, words: &'a mut [u64]) -> Self {
        let inserter = Self { spacing, blocks: shared(words).as_chunks().0 };
        let after_leaves = spacing.slot(entries)..Block::SLOTS * inserter.blocks.len();
        (0..Block::SLOTS).chain(after_leaves).for_each(|slot| inserter.set(slot, u64::MAX, ABSENT));
        inserter
    }

    #[inline(always)]
    fn set(&self, slot: usize, key: u64, value: u64) {
        let block = &self.blocks[slot / Block::SLOTS];
        block[slot % Block::SLOTS].store(key, Relaxed);
        block[Block::SLOTS + slot % Block::SLOTS].store(value, Relaxed);
    }

    /// Sets all slots of the leaf whose entries start at `rank`, and returns its model.
    pub fn insert(&self, entries: &[Tuple], rank: usize) -> Linear {
        let model = self.spacing.leaf(entries, rank);
        let first = self.spacing.slot(rank);
        let end = self.spacing.slot(rank + entries.len());
        let mut free = first;
        let mut before = 0;
        for (done, entry) in entries.iter().enumerate() {
            let slot = (first + model.offset(entry.key)).max(free).min(end - (entries.len() - done));
            (free..slot).for_each(|gap| self.set(gap, before, ABSENT));
            self.set(slot, entry.key, entry.payload);
            (free, before) = (slot + 1, entry.key);
        }
        (free..end).for_each(|gap| self.set(gap, before, ABSENT));
        model
    }
}

/// Sets a bit for each slot that holds an entry.
pub(super) fn write_bitmap(words: &[u64], bitmap: &mut [u64]) {
    let groups = bytemuck::cast_slice::<_, Block>(words).chunks(BLOCKS_PER_BITMAP_WORD);
    parallel::fill(bitmap, |word| {
        let blocks = groups.clone().nth(word).unwrap_or_default();
        let taken = |block: &Block| {
            block.values.iter().rfold(0, |bits, &value| bits << 1 | u64::from(value != ABSENT))
        };
        blocks.iter().rfold(0, |bits, block| bits << Block::SLOTS | taken(block))
    });
}

/// Searches only for the probes whose predicted slot holds an entry, as the others cannot match. Returns
/// the steps taken, in which each of those others counts as one, for its look at the bitmap.
pub(super) fn search_filtered(
    array: Gapped,
    bitmap: &[u64],
    searcher: &mut Searcher,
    batch: &[Tuple],
    slots: &mut [u64],
    values: &mut [u64],
) -> u64 {
    // Each remaining probe's key, with its place in the batch.
    let mut kept = [Tuple::default(); BATCH];
    let mut len = 0;
    let prefetching = searcher.prefetching;
    for probe in 0..slots.len() {
        if prefetching && let Some(&later) = slots.get(probe + 2 * AHEAD) {
            prefetch(bitmap, later as usize / 64);
            prefetch(batch, probe + batch.len());
        }
        let slot = slots[probe];
        values[probe] = bitmap[slot as usize / 64] >> (slot % 64) & 1;
    }
    for (probe, (tuple, value)) in batch.iter().zip(&mut *values).enumerate() {
        (kept[len % BATCH], slots[len]) = (Tuple { key: tuple.key, payload: probe as u64 }, slots[probe]);
        len += std::mem::replace(value, ABSENT) as usize;
    }
    let found = &mut [0; BATCH][..len];
    let steps = searcher.run(array, &kept[..len], &slots[..len], found);
    kept.iter().zip(found).for_each(|(probe, value)| values[probe.payload as usize] = *value);
    steps + (batch.len() - len) as u64
}

/// As [`search_filtered`], for one key at a time. `predict` gives a key's slot.
#[inline(always)]
pub(super) fn look_up_filtered(
    array: Gapped,
    bitmap: &[u64],
    searcher: &Searcher,
    probes: &[Tuple],
    values: &mut [u64],
    predict: impl Fn(u64) -> u64,
) {
    searcher.each_key(
        probes,
        values,
        predict,
        |slot| prefetch(bitmap, slot as usize / 64),
        #[inline(always)]
        |key, slot| match bitmap[slot as usize / 64] >> (slot % 64) & 1 {
            0 => ABSENT,
            _ => searcher.search_one(&array, key, slot),
        },
    );
}

/// A hint is the predicted slot.
#[derive(Clone, Copy)]
pub(super) struct Gapped<'a>(&'a [Block]);

impl<'a> Gapped<'a> {
    pub fn open(words: &'a [u64]) -> Self {
        Self(bytemuck::cast_slice(words))
    }
}

impl LastMile for Gapped<'_> {
    #[inline(always)]
    fn blocks(&self) -> &[Block] {
        self.0
    }

    #[inline(always)]
    fn home(&self, slot: u64) -> usize {
        slot as usize / Block::SLOTS
    }

    #[inline(always)]
    fn first(&self, simd: Simd, key: u64, slot: u64) -> (u64, bool) {
        const LAST: usize = Block::SLOTS - 1;
        let block = &self.0[self.home(slot)];
        let left = (key < block.keys[0]) & (block.values[0] != ABSENT);
        let right = (key > block.keys[LAST]) & (block.values[LAST] != ABSENT);
        (block.find(simd, key), left | right)
    }

    /// The key is within the span of its leaf, so there are blocks on the side that it points to.
    #[inline(always)]
    fn rest(&self, key: u64, slot: u64) -> Cursor {
        let mut cursor = Cursor::exponential(key, 1, self.0.len(), self.home(slot));
        cursor.pass(&self.0[cursor.at()]);
        cursor
    }
}
