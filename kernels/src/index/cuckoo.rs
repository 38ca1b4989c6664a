//! Cuckoo hashing: two tables of single slots, together a quarter full.
//!
//! An entry moves to the second table only when its slot in the first is taken, and no slot is ever freed,
//! so a free slot in the first table ends a search.
//!
//! ```text
//! section 0   | seed of the hashes |
//! section 1   | table 0: 2 slots for each entry | table 1: as many |      a slot is | key | value |
//! ```

use std::hint::select_unpredictable as select;
use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;

use super::entries::ABSENT;
use super::image::shared;
use super::search::{Searcher, list_set};
use super::{AHEAD, BATCH, Index, Plan, Subtree};
use crate::hash::{GOLDEN, scale};
use crate::simd::prefetch;
use crate::{Tuple, parallel};

/// An insertion that evicts more entries has met a cycle, and the build starts over with other hashes.
const MOST_EVICTIONS: usize = 500;

#[derive(Clone, Copy)]
struct Hashes {
    seed: u64,
    table_slots: usize,
}

impl Hashes {
    /// The key's slot in table 0 or 1, counted from the start of table 0.
    #[inline(always)]
    fn slot(self, table: usize, key: u64) -> usize {
        let fold = |bits: u64| (bits ^ bits >> 32).wrapping_mul(GOLDEN);
        let salt = (2 * self.seed + table as u64).wrapping_mul(GOLDEN);
        table * self.table_slots + scale(fold(fold(key ^ salt)), self.table_slots)
    }

    /// Stores, in parallel, each entry whose slot in `table` is free, and returns the others.
    fn claim(self, table: usize, entries: &[Tuple], words: &mut [u64]) -> Vec<Tuple> {
        let slots = shared(words).as_chunks::<2>().0;
        let claim_all = |entries: &[Tuple]| {
            let mut left_over = Vec::new();
            for (turn, entry) in entries.iter().enumerate() {
                if let Some(later) = entries.get(turn + AHEAD) {
                    prefetch(slots, self.slot(table, later.key));
                }
                let [key, value] = &slots[self.slot(table, entry.key)];
                match value.compare_exchange(ABSENT, entry.payload, Relaxed, Relaxed) {
                    Ok(_) => key.store(entry.key, Relaxed),
                    Err(_) => left_over.push(*entry),
                }
            }
            left_over
        };
        entries.par_chunks(1 << 12).flat_map_iter(claim_all).collect()
    }

    /// Fills both tables, and returns whether every entry found a slot. Only the entries that find both
    /// their slots taken evict others, on one thread.
    fn build(self, entries: &[Tuple], words: &mut [u64]) -> bool {
        parallel::fill(words, |_| ABSENT);
        let second = self.claim(0, entries, words);
        let homeless = self.claim(1, &second, words);
        let slots: &mut [Tuple] = bytemuck::cast_slice_mut(words);
        homeless.into_iter().all(|mut entry| {
            (0..MOST_EVICTIONS).any(|eviction| {
                entry = std::mem::replace(&mut slots[self.slot(eviction % 2, entry.key)], entry);
                entry.payload == ABSENT
            })
        })
    }
}

pub(super) struct CuckooPlan {
    table_slots: usize,
}

impl CuckooPlan {
    pub fn new(entries: &[Tuple]) -> Self {
        Self { table_slots: 2 * entries.len().max(1) }
    }
}

impl Plan for CuckooPlan {
    fn sections(&self) -> Vec<usize> {
        vec![1, 4 * self.table_slots]
    }

    fn write(&self, entries: &[Tuple], sections: &mut [&mut [u64]]) {
        let mut hashes = Hashes { seed: 0, table_slots: self.table_slots };
        while !hashes.build(entries, sections[1]) {
            hashes.seed += 1;
        }
        sections[0][0] = hashes.seed;
    }
}

/// A hint is the key's slot in the first table.
pub(super) struct Cuckoo<'a> {
    hashes: Hashes,
    slots: &'a [Tuple],
}

impl<'a> Cuckoo<'a> {
    pub fn open(sections: &[&'a [u64]]) -> Self {
        let slots: &[Tuple] = bytemuck::cast_slice(sections[1]);
        Self { hashes: Hashes { seed: sections[0][0], table_slots: slots.len() / 2 }, slots }
    }

    /// The value of `key` in a slot or `ABSENT`, and whether the slot holds another key.
    #[inline(always)]
    fn look(&self, slot: usize, key: u64) -> (u64, bool) {
        let held = self.slots[slot];
        (select(held.key == key, held.payload, ABSENT), (held.key != key) & (held.payload != ABSENT))
    }

    /// Calls `visit` with each index into `slots` and the slot there, prefetching ahead if asked to.
    #[inline(always)]
    fn visit(&self, prefetching: bool, slots: &[u64], mut visit: impl FnMut(usize, usize)) {
        if prefetching {
            slots.iter().take(AHEAD).for_each(|&slot| prefetch(self.slots, slot as usize));
        }
        for (turn, &slot) in slots.iter().enumerate() {
            if prefetching && let Some(&later) = slots.get(turn + AHEAD) {
                prefetch(self.slots, later as usize);
            }
            visit(turn, slot as usize);
        }
    }
}

impl Index for Cuckoo<'_> {
    fn predict(&self, _: Subtree, batch: &[Tuple], hints: &mut [u64], _: bool) {
        hints.iter_mut().zip(batch).for_each(|(hint, tuple)| *hint = self.hashes.slot(0, tuple.key) as u64);
    }

    fn search(&self, searcher: &mut Searcher, batch: &[Tuple], hints: &mut [u64], values: &mut [u64]) -> u64 {
        // A table at a time, because a branch on the first table's slot would often be mispredicted.
        let mut goes_on = [false; BATCH];
        let mut open = [0; BATCH];
        self.visit(searcher.prefetching, hints, |probe, slot| {
            (values[probe], goes_on[probe]) = self.look(slot, batch[probe].key);
        });
        let left = list_set(&goes_on[..batch.len()], &mut open);
        for (hint, &probe) in hints.iter_mut().zip(&open[..left]) {
            *hint = self.hashes.slot(1, batch[usize::from(probe)].key) as u64;
        }
        self.visit(searcher.prefetching, &hints[..left], |turn, slot| {
            let probe = usize::from(open[turn]);
            values[probe] = self.look(slot, batch[probe].key).0;
        });
        (batch.len() + left) as u64
    }

    fn look_up_singly(&self, _: Subtree, searcher: &mut Searcher, probes: &[Tuple], values: &mut [u64]) {
        searcher.each_key(
            probes,
            values,
            |key| self.hashes.slot(0, key) as u64,
            |slot| prefetch(self.slots, slot as usize),
            #[inline(always)]
            |key, slot| match self.look(slot as usize, key) {
                (_, true) => self.look(self.hashes.slot(1, key), key).0,
                (value, false) => value,
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cycle_leads_to_other_hashes() {
        let first = Hashes { seed: 0, table_slots: 6 };
        let clashing = (0..).filter(|&key| first.slot(0, key) == 0 && first.slot(1, key) == 6);
        let entries: Vec<Tuple> = clashing.zip(0..3).map(|(key, payload)| Tuple { key, payload }).collect();
        let mut seed = [0];
        let mut slots = [0; 24];
        CuckooPlan::new(&entries).write(&entries, &mut [&mut seed, &mut slots]);
        assert_ne!(seed, [0]);
        let index = Cuckoo::open(&[&seed, &slots]);
        for Tuple { key, payload } in entries {
            assert!((0..2).any(|table| index.look(index.hashes.slot(table, key), key).0 == payload));
        }
    }
}
