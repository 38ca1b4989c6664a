//! One lock-free table that every thread of every process builds and probes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{GOLDEN, scale, scramble};
use crate::Tuple;
use crate::model::Spread;
use crate::simd::{Simd, prefetch};
use crate::sink::{Sink, Summary, Tally};

const BATCH: usize = 256;
/// How many tuples ahead a slot is prefetched.
const AHEAD: usize = 24;
/// Slots that a search tries in a row before it jumps.
const WINDOW: usize = 8;

/// A key, its number of rows and their payloads' sum. Key 0 marks a free slot.
type Slot = [AtomicU64; 3];

/// Open addressing, at most half full. A search starts where the hash or the model says, and jumps
/// to a scrambled place after each window: a poor model costs a few jumps, never a long walk.
///
/// Clearing, building and probing are separate stages, whose barriers order the relaxed accesses.
pub struct SharedTable<'a> {
    simd: Simd,
    slots: &'a [Slot],
    /// The rows of key 0.
    zero: &'a Slot,
    model: Option<&'a Spread>,
}

impl<'a> SharedTable<'a> {
    /// The slots in which a search may start.
    pub fn homes(rows: usize) -> usize {
        2 * rows + 1
    }

    /// The words of a table for this many rows.
    pub fn words(rows: usize) -> usize {
        3 * (Self::homes(rows) + WINDOW + 1)
    }

    /// `words` were all zero before the first insert.
    pub fn new(simd: Simd, words: &'a [AtomicU64], model: Option<&'a Spread>) -> Self {
        let (zero, slots) = words.as_chunks().0.split_last().expect("a table has slots");
        Self { simd, slots, zero, model }
    }

    pub fn insert(&self, tuples: &[Tuple]) {
        self.visit(tuples, |tuple, home| {
            let [_, count, sum] = self.search(tuple.key, home, |key| match key.load(Relaxed) {
                0 => key
                    .compare_exchange(0, tuple.key, Relaxed, Relaxed)
                    .err()
                    .is_none_or(|won| won == tuple.key),
                held => held == tuple.key,
            });
            count.fetch_add(1, Relaxed);
            sum.fetch_add(tuple.payload, Relaxed);
        });
    }

    pub fn probe(&self, tuples: &[Tuple]) -> Tally {
        let mut tally = Tally::default();
        self.visit(tuples, |tuple, home| {
            // A free slot counts no rows, so a miss needs no case of its own.
            let [_, count, sum] = self.search(tuple.key, home, |key| {
                let held = key.load(Relaxed);
                held.min(held ^ tuple.key) == 0
            });
            let rows = Summary { count: count.load(Relaxed), sum: sum.load(Relaxed) };
            tally.summarised(rows, std::iter::empty(), tuple.payload);
        });
        tally
    }

    #[inline(always)]
    fn search(&self, key: u64, mut start: usize, ends_at: impl Fn(&AtomicU64) -> bool) -> &Slot {
        if key == 0 {
            return self.zero;
        }
        let mut jump = key;
        loop {
            if let Some(slot) = self.slots[start..start + WINDOW].iter().find(|slot| ends_at(&slot[0])) {
                return slot;
            }
            jump = jump.wrapping_add(GOLDEN);
            start = scale(scramble(jump), self.slots.len() - WINDOW);
        }
    }

    /// Calls `each` with every tuple and its first slot, which has been prefetched.
    #[inline(always)]
    fn visit(&self, tuples: &[Tuple], mut each: impl FnMut(&Tuple, usize)) {
        let (mut homes, count) = ([0; BATCH + AHEAD], self.slots.len() - WINDOW);
        for start in (0..tuples.len()).step_by(BATCH) {
            let reach = &tuples[start..tuples.len().min(start + BATCH + AHEAD)];
            match self.model {
                Some(model) => model.slots(self.simd, reach, &mut homes[..reach.len()]),
                None => reach
                    .iter()
                    .zip(&mut homes)
                    .for_each(|(tuple, home)| *home = scale(tuple.key.wrapping_mul(GOLDEN), count)),
            }
            for (index, tuple) in reach[..reach.len().min(BATCH)].iter().enumerate() {
                prefetch(self.slots, homes[index + AHEAD]);
                prefetch(self.slots, homes[index + AHEAD] + 2);
                prefetch(reach, index + 2 * BATCH);
                each(tuple, homes[index]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::Cdf;
    use crate::testing::{config, keys, reference_tally, relations};

    proptest! {
        #![proptest_config(config(150))]

        #[test]
        fn racing_builders_equal_the_reference_under_any_model((r, s) in relations(700), mut sample in keys(200)) {
            sample.sort_unstable();
            let unrelated = Spread::new(Cdf::train(&sample, 16), &sample, SharedTable::homes(r.len()));
            for model in [None, Some(&unrelated)] {
                let words: Vec<_> = (0..SharedTable::words(r.len())).map(|_| AtomicU64::new(0)).collect();
                let table = SharedTable::new(Simd::detect(), &words, model);
                let (front, back) = r.split_at(r.len() / 2);
                std::thread::scope(|scope| {
                    scope.spawn(|| table.insert(front));
                    table.insert(back);
                });
                prop_assert_eq!(table.probe(&s), reference_tally(&r, &s));
            }
        }
    }
}
