//! One cache line of the shared table, with three slots. A slot has a key, a word and a count.
//!
//! ```text
//! | key 0 | key 1 | key 2 | word 0 | word 1 | word 2 | count 2, low : count 0 | count 2, high : count 1 |
//!                                                      \- 22 bits -/ \- 42 -/
//! ```
//!
//! # Invariants
//!
//! - Key 0 marks a free slot. A key is set once, by a compare-and-swap, and never changes.
//! - Slots are taken in their order, so a key that is in the bucket comes before any free slot.
//! - A count stays below 2^42, since a relation with more rows would take over 64 TiB.

use std::hint::select_unpredictable as select;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub(super) const SLOTS: usize = 3;
pub(super) const WORDS: usize = 8;
/// The index of the first of the two words that hold the counts.
const COUNTS: usize = 2 * SLOTS;
const COUNT_BITS: u32 = 42;

pub(super) type Words = [AtomicU64; WORDS];

#[derive(Clone, Copy)]
pub(super) struct Bucket<'a>(pub &'a Words);

#[derive(Clone, Copy)]
pub(super) struct Slot<'a> {
    words: &'a Words,
    number: usize,
}

impl<'a> Bucket<'a> {
    /// The first slot that is free or has `key`, or else the last one; and the key that it holds.
    #[inline(always)]
    pub fn find(self, key: u64) -> (Slot<'a>, u64) {
        let mut number = SLOTS - 1;
        let mut held = self.0[number].load(Relaxed);
        for earlier in (0..SLOTS - 1).rev() {
            let candidate = self.0[earlier].load(Relaxed);
            let suits = candidate.min(candidate ^ key) == 0;
            number = select(suits, earlier, number);
            held = select(suits, candidate, held);
        }
        (Slot { words: self.0, number }, held)
    }

    /// The slot of `key`, which takes a free one if it has none yet, and the key that the slot held before.
    /// Gives `None` if the bucket is full of other keys.
    #[inline(always)]
    pub fn claim(self, key: u64) -> Option<(Slot<'a>, u64)> {
        loop {
            let (slot, _) = self.find(key);
            let (Ok(held) | Err(held)) = self.0[slot.number].compare_exchange(0, key, Relaxed, Relaxed);
            if held.min(held ^ key) == 0 {
                return Some((slot, held));
            }
            if slot.number == SLOTS - 1 {
                return None;
            }
            // Another thread has taken the slot since it was found free.
        }
    }
}

impl<'a> Slot<'a> {
    #[inline(always)]
    pub fn word(self) -> &'a AtomicU64 {
        &self.words[SLOTS + self.number]
    }

    /// No thread may be counting meanwhile.
    #[inline(always)]
    pub fn count(self) -> u64 {
        let first = self.words[COUNTS].load(Relaxed);
        let second = self.words[COUNTS + 1].load(Relaxed);
        let whole = select(self.number == 0, first, second) % (1 << COUNT_BITS);
        let divided = first >> COUNT_BITS | second >> COUNT_BITS << (64 - COUNT_BITS);
        select(self.number == SLOTS - 1, divided, whole)
    }

    #[inline(always)]
    pub fn count_one(self) {
        let one = select(self.number == SLOTS - 1, 1 << COUNT_BITS, 1);
        let before = self.words[COUNTS + self.number % 2].fetch_add(one, Relaxed);
        // Only the low part of the last slot's count ends at the top of its word, and so only that can wrap.
        if before.checked_add(one).is_none() {
            self.words[COUNTS + 1].fetch_add(one, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_keys_keep_their_own_counts_past_the_carry_and_a_fourth_is_turned_away() {
        let words = Words::default();
        let bucket = Bucket(&words);
        let counts = [(70, 5), (u64::MAX, 3), (9, (1 << (64 - COUNT_BITS)) + 2)];
        for (key, count) in counts {
            let (slot, held) = bucket.claim(key).unwrap();
            assert_eq!(held, 0);
            (0..count).for_each(|_| slot.count_one());
        }
        assert!(bucket.claim(8).is_none());
        for (key, count) in counts {
            let (slot, held) = bucket.find(key);
            assert_eq!((held, slot.count()), (key, count));
        }
    }
}
