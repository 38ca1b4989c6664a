//! One lock-free table that every thread of every process builds and probes.
//!
//! ```text
//! | homes: buckets with 2 * rows + 1 slots, where searches start | GUARD_STEPS more | the bucket of key 0 |
//!
//! a slot, for counting    | key | rows after the first | sum of the rows |
//! a slot, for listing     | key | count | last link       | -> | row | link before | -> ...
//! ```
//!
//! A [`Bucket`] is a cache line with three slots, so most searches read one line. The buckets after the homes
//! let a search run on without wrapping around. Key 0 marks a free slot, so the rows that really have that
//! key get a bucket of their own.

use std::hint::select_unpredictable as select;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use serde::{Deserialize, Serialize};

use super::bucket::{self, Bucket, Words};
use super::{GOLDEN, HashFunction, scale, scramble};
use crate::Tuple;
use crate::model::Spread;
use crate::simd::{Simd, prefetch_if};
use crate::sink::{Sink, Summary, Tally};

const BATCH: usize = 1024;
/// How many tuples ahead a bucket is prefetched.
const AHEAD: usize = 32;
/// Buckets that a search tries in a row before it jumps.
const WINDOW: usize = 3;
/// Buckets that a walk tries before the guard makes it jump. A run of occupied slots costs the square of its
/// length to build, and the mere noise of a 2% sample makes runs of up to about a thousand.
const GUARD_STEPS: usize = 4096 / bucket::SLOTS;

/// For listing: a row, and the place of the link of the row before it with the same key.
pub type Link = [AtomicU64; 2];

/// Where the search for a key starts.
#[derive(Serialize, Deserialize)]
pub enum Homes {
    Hashed(HashFunction),
    Predicted(Spread),
}

/// What a search does when its first window is full of other keys. Build and probe must agree on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Collisions {
    /// It jumps to a scrambled place after each window: a poor model costs a few jumps, never a long walk.
    Jump,
    /// It goes on from bucket to bucket. Only the guard against quadratic time makes it jump.
    Walk,
}

/// Open addressing, at most half full. A search starts where the hash or the model says.
///
/// Clearing, building and probing are separate stages, whose barriers order the relaxed accesses.
pub struct SharedTable<'a> {
    simd: Simd,
    /// The last holds the rows of key 0, and no other search reaches it.
    buckets: &'a [Words],
    homes: &'a Homes,
    collisions: Collisions,
    prefetching: bool,
    guard_fired: AtomicBool,
}

impl<'a> SharedTable<'a> {
    /// The slots in which a search may start.
    pub fn homes(rows: usize) -> usize {
        2 * rows + 1
    }

    /// The words of a table for this many rows.
    pub fn words(rows: usize) -> usize {
        bucket::WORDS * (Self::homes(rows).div_ceil(bucket::SLOTS) + GUARD_STEPS + 1)
    }

    /// `words` were all zero before the first insert. The table is fastest if they begin a cache line.
    pub fn new(
        simd: Simd,
        words: &'a [AtomicU64],
        homes: &'a Homes,
        collisions: Collisions,
        prefetching: bool,
    ) -> Self {
        Self {
            simd,
            buckets: words.as_chunks().0,
            homes,
            collisions,
            prefetching,
            guard_fired: AtomicBool::new(false),
        }
    }

    /// Whether the guard has ended a walk of any search through this value.
    pub fn guard_fired(&self) -> bool {
        self.guard_fired.load(Relaxed)
    }

    /// Adds `tuples` to a table for counting.
    pub fn insert(&self, tuples: &[Tuple]) {
        self.search(
            tuples,
            #[inline(always)]
            |tuple, bucket| {
                let Some((slot, held)) = bucket.claim(tuple.key) else { return false };
                slot.word().fetch_add(tuple.payload, Relaxed);
                // The row that claims a slot is not counted, which saves distinct keys an atomic operation.
                if held == tuple.key {
                    slot.count_one();
                }
                true
            },
        );
    }

    /// Counts the matches of at most 2^16 `tuples` in a table from `insert`.
    pub fn probe(&self, tuples: &[Tuple]) -> Tally {
        let mut tally = Tally::default();
        self.search(
            tuples,
            #[inline(always)]
            |tuple, bucket| {
                let (slot, held) = bucket.find(tuple.key);
                let hit = select(held == tuple.key, u64::MAX, 0);
                let count = slot.count() + u64::from(held != 0);
                let rows = Summary { count: count & hit, sum: slot.word().load(Relaxed) & hit };
                tally.add_probe(rows, tuple.payload);
                held & !hit == 0
            },
        );
        tally
    }

    /// As `insert`, but a slot's word leads to a chain of its rows. The tuples take the links from
    /// `first` on, which no other call takes.
    pub fn insert_linked(&self, tuples: &[Tuple], links: &[Link], first: usize) {
        let mut next = first;
        self.search(
            tuples,
            #[inline(always)]
            |tuple, bucket| {
                let Some((slot, _)) = bucket.claim(tuple.key) else { return false };
                slot.count_one();
                links[next][0].store(tuple.payload, Relaxed);
                links[next][1].store(slot.word().swap(next as u64, Relaxed), Relaxed);
                next += 1;
                true
            },
        );
    }

    /// Gives `sink` every match in a table from `insert_linked`, with the table's row first.
    pub fn list(&self, tuples: &[Tuple], links: &[Link], sink: &mut impl Sink) {
        self.search(
            tuples,
            #[inline(always)]
            |tuple, bucket| {
                let (slot, held) = bucket.find(tuple.key);
                if held == tuple.key {
                    (0..slot.count()).fold(slot.word().load(Relaxed), |place, _| {
                        let [row, before] = &links[place as usize];
                        sink.pair(row.load(Relaxed), tuple.payload);
                        before.load(Relaxed)
                    });
                }
                held == 0 || held == tuple.key
            },
        );
    }

    /// Calls `ends_at` with each tuple and one bucket of its probe sequence after another, until it returns
    /// true. It may skip buckets that are full of other keys.
    #[inline(always)]
    fn search(&self, tuples: &[Tuple], ends_at: impl FnMut(&Tuple, Bucket) -> bool) {
        match self.prefetching {
            true => self.rounds::<true>(tuples, ends_at),
            false => self.rounds::<false>(tuples, ends_at),
        }
    }

    /// A batch goes in rounds of one bucket for each tuple, so that every bucket can be prefetched.
    #[inline(always)]
    fn rounds<const PREFETCH: bool>(
        &self,
        tuples: &[Tuple],
        mut ends_at: impl FnMut(&Tuple, Bucket) -> bool,
    ) {
        let homes = self.buckets.len() - GUARD_STEPS - 1;
        let zero = self.buckets.len() - 1;
        // Each open search's tuple and next bucket.
        let mut open = [0; BATCH];
        let mut places = [0; BATCH];
        for batch in tuples.chunks(BATCH) {
            match self.homes {
                Homes::Predicted(model) => {
                    let places = &mut places[..batch.len()];
                    model.slots(self.simd, batch, places);
                    places.iter_mut().for_each(|place| *place /= bucket::SLOTS);
                }
                &Homes::Hashed(function) => batch
                    .iter()
                    .zip(&mut places)
                    .for_each(|(tuple, place)| *place = scale(function.hash(tuple.key), homes)),
            }
            for (index, tuple) in batch.iter().enumerate() {
                (open[index], places[index]) = (index, select(tuple.key == 0, zero, places[index]));
            }
            let mut left = batch.len();
            let mut round = 0u64;
            while left > 0 {
                places[..left.min(AHEAD)]
                    .iter()
                    .for_each(|&place| prefetch_if(PREFETCH, self.buckets, place));
                for turn in 0..std::mem::take(&mut left) {
                    prefetch_if(PREFETCH, self.buckets, places[(turn + AHEAD) % BATCH]);
                    let (index, place) = (open[turn], places[turn]);
                    prefetch_if(PREFETCH, batch, index + BATCH);
                    (open[left % BATCH], places[left % BATCH]) = (index, place + 1);
                    left += usize::from(!ends_at(&batch[index], Bucket(&self.buckets[place])));
                }
                round += 1;
                if round == WINDOW as u64 && self.collisions == Collisions::Walk {
                    for turn in 0..std::mem::take(&mut left) {
                        let index = open[turn];
                        open[left] = index;
                        left += usize::from(!self.walk(&batch[index], places[turn], &mut ends_at));
                    }
                }
                if round.is_multiple_of(WINDOW as u64) {
                    for (place, &index) in places.iter_mut().zip(&open[..left]) {
                        *place =
                            scale(scramble(batch[index].key.wrapping_add(round.wrapping_mul(GOLDEN))), homes);
                    }
                }
            }
        }
    }

    /// Takes a search on from the end of its first window, at `place`. Returns whether it has ended before
    /// the guard fires.
    #[inline(always)]
    fn walk(&self, tuple: &Tuple, place: usize, ends_at: &mut impl FnMut(&Tuple, Bucket) -> bool) -> bool {
        let ended = self.buckets[place..][..GUARD_STEPS - WINDOW].iter().map(Bucket).any(|bucket| {
            let (_, held) = bucket.find(tuple.key);
            (held == 0 || held == tuple.key) && ends_at(tuple, bucket)
        });
        if !ended && !self.guard_fired() {
            self.guard_fired.store(true, Relaxed);
        }
        ended
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::Cdf;
    use crate::testing::{config, keys, listed_pairs, reference_pairs, reference_tally, relations, tuples};

    #[test]
    fn only_the_guard_ends_a_walk_through_crowded_keys() {
        for (distinct, fires) in [(4000, false), (4200, true)] {
            let r = tuples(&(0..5000).map(|row| row % distinct).collect::<Vec<_>>());
            let s = tuples(&(0..5000).collect::<Vec<_>>());
            let one_slot = Spread::fitted(Cdf::train(&[], 1), &[], SharedTable::homes(r.len()));
            let words: Vec<_> = (0..SharedTable::words(r.len())).map(|_| AtomicU64::new(0)).collect();
            let homes = Homes::Predicted(one_slot);
            let table = SharedTable::new(Simd::detect(), &words, &homes, Collisions::Walk, false);
            table.insert(&r);
            assert_eq!(table.probe(&s), reference_tally(&r, &s));
            assert_eq!(table.guard_fired(), fires);
        }
    }

    proptest! {
        #![proptest_config(config(150))]

        #[test]
        fn racing_builders_equal_the_reference_under_any_model((r, s) in relations(700), mut sample in keys(200), prefetching: bool) {
            sample.sort_unstable();
            let unrelated = Spread::new(Cdf::train(&sample, 16), &sample, SharedTable::homes(r.len()));
            let fitted = Spread::fitted(Cdf::train(&sample, 4), &sample, SharedTable::homes(r.len()));
            for (homes, collisions) in [
                (Homes::Hashed(HashFunction::Multiplied), Collisions::Jump),
                (Homes::Hashed(HashFunction::Mixed), Collisions::Jump),
                (Homes::Predicted(unrelated), Collisions::Jump),
                (Homes::Predicted(fitted), Collisions::Walk),
            ] {
                let words: Vec<_> = (0..SharedTable::words(r.len())).map(|_| AtomicU64::new(0)).collect();
                let table = SharedTable::new(Simd::detect(), &words, &homes, collisions, prefetching);
                let (front, back) = r.split_at(r.len() / 2);
                std::thread::scope(|scope| {
                    scope.spawn(|| table.insert(front));
                    table.insert(back);
                });
                prop_assert_eq!(table.probe(&s), reference_tally(&r, &s));

                words.iter().for_each(|word| word.store(0, Relaxed));
                let links: Vec<Link> = r.iter().map(|_| Link::default()).collect();
                std::thread::scope(|scope| {
                    scope.spawn(|| table.insert_linked(front, &links, 0));
                    table.insert_linked(back, &links, front.len());
                });
                let mut pairs = listed_pairs(|sink| table.list(&s, &links, sink));
                pairs.sort_unstable();
                prop_assert_eq!(pairs, reference_pairs(&r, &s));
            }
        }
    }
}
