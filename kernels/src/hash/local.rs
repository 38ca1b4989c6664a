//! One thread's chained table, for a partition that fits the cache.
//!
//! ```text
//! heads                 entries   key  sum  count  next
//! slot 0:  0            0          0    0     0     0      ends every chain
//! slot 1:  3            1         17    4     1     0
//! slot 2:  2            2         40    9     2     0      two rows have the key 40
//! slot 3:  0            3         23    5     1     1      slot 1 has the chain 23, 17
//! ...
//! ```
//!
//! There are four slots for each build tuple, and one entry for each distinct key. If the chosen
//! [`SlotFunction`] makes a long chain, the table is built again with a stronger hash. That happens before
//! any probe, so no match is reported twice.

use std::hint::select_unpredictable as select;

use super::{GOLDEN, scale, scramble};
use crate::model::{KeyRange, Line};
use crate::simd::{Simd, prefetch_if};
use crate::sink::{Sink, Summary, Tally};
use crate::{Tuple, grown, total_len};

const BATCH: usize = 64;
/// A slot function is given up when an insertion passes more entries of a chain than this.
const LONGEST_CHAIN: usize = 12;
/// The same for [`SlotFunction::Predicted`]. A chain costs the square of its length to build, which here
/// is half a million steps.
const GUARD_STEPS: usize = 1024;

/// How a key finds its chain.
#[derive(Clone, Copy, Debug)]
pub enum SlotFunction {
    /// By the bits of the hash that are left after choosing among this many partitions.
    Hash { partitions: u32 },
    /// By a line from the least key to the greatest. For dense keys the table is then an array.
    Learned,
    /// By a line over the keys that a model expects, whatever keys have come. Only the guard against
    /// quadratic time gives it up.
    Predicted(KeyRange),
}

#[derive(Clone, Copy, Default)]
struct Entry {
    key: u64,
    /// The word that [`Rows`] keeps: the sum of the key's rows, or for listing the index of its last link.
    sum: u64,
    count: u32,
    /// The next entry of the chain, or 0.
    next: u32,
}

/// The difference between counting and listing: what a table keeps of a key's rows in one word, and what a
/// probe does with that word.
trait Rows {
    /// The key's word after adding `row` to the word `held`, which is 0 for a new key.
    fn add(&mut self, held: u64, row: u64) -> u64;
    /// Matches the row `probe` with a key's rows, whose word is `rows.sum`. After a miss, `rows.count` is
    /// 0.
    fn meet(&mut self, rows: Summary, probe: u64);
}

impl Rows for Tally {
    #[inline(always)]
    fn add(&mut self, held: u64, row: u64) -> u64 {
        held.wrapping_add(row)
    }

    #[inline(always)]
    fn meet(&mut self, rows: Summary, probe: u64) {
        self.summarised(rows, std::iter::empty(), probe);
    }
}

/// Lists the matches. The rows of a key form a linked list, and its word is the index of its last link.
struct Chained<'a, S> {
    /// Each link is a row, and the index of the link before it with the same key.
    links: Vec<[u64; 2]>,
    sink: &'a mut S,
}

impl<S: Sink> Rows for Chained<'_, S> {
    #[inline(always)]
    fn add(&mut self, held: u64, row: u64) -> u64 {
        self.links.push([row, held]);
        self.links.len() as u64 - 1
    }

    #[inline(always)]
    fn meet(&mut self, rows: Summary, probe: u64) {
        (0..rows.count).fold(rows.sum, |place, _| {
            let [row, before] = self.links[place as usize];
            self.sink.pair(row, probe);
            before
        });
    }
}

/// Joins one partition after another, and keeps its buffers between them.
pub struct LocalTable {
    simd: Simd,
    prefetching: bool,
    guard_fired: bool,
    heads: Vec<u32>,
    entries: Vec<Entry>,
    /// Takes the place of `heads` and `entries` for dense keys.
    array: Vec<Summary>,
}

impl LocalTable {
    pub fn new(simd: Simd, prefetching: bool) -> Self {
        Self {
            simd,
            prefetching,
            guard_fired: false,
            heads: Vec::new(),
            entries: Vec::new(),
            array: Vec::new(),
        }
    }

    /// Whether any join so far has given up [`SlotFunction::Predicted`].
    pub fn guard_fired(&self) -> bool {
        self.guard_fired
    }

    /// Counts the matches. `build` has fewer than 2^28 tuples.
    pub fn count(&mut self, slot_function: SlotFunction, build: &[&[Tuple]], probe: &[&[Tuple]]) -> Tally {
        self.join(slot_function, build, probe, Tally::default())
    }

    /// Gives `sink` every match, with the row of `build` first.
    pub fn list(
        &mut self,
        slot_function: SlotFunction,
        build: &[&[Tuple]],
        probe: &[&[Tuple]],
        sink: &mut impl Sink,
    ) {
        self.join(
            slot_function,
            build,
            probe,
            Chained { links: Vec::with_capacity(2 * total_len(build)), sink },
        );
    }

    #[inline(always)]
    fn join<R: Rows>(
        &mut self,
        slot_function: SlotFunction,
        build: &[&[Tuple]],
        probe: &[&[Tuple]],
        rows: R,
    ) -> R {
        match self.prefetching {
            true => self.build_and_probe::<true, R>(slot_function, build, probe, rows),
            false => self.build_and_probe::<false, R>(slot_function, build, probe, rows),
        }
    }

    #[inline(always)]
    fn build_and_probe<const PREFETCH: bool, R: Rows>(
        &mut self,
        slot_function: SlotFunction,
        build: &[&[Tuple]],
        probe: &[&[Tuple]],
        rows: R,
    ) -> R {
        let len = total_len(build);
        let simd = self.simd;
        assert!(len < 1 << 28);
        if len == 0 {
            return rows;
        }
        let slots = 4 * len;
        let first_choice = match slot_function {
            SlotFunction::Hash { partitions } => {
                let factor = GOLDEN.wrapping_mul(partitions.into());
                self.attempt::<PREFETCH, R>(
                    slots,
                    LONGEST_CHAIN,
                    [build, probe],
                    rows,
                    hashed(slots, |key| key.wrapping_mul(factor)),
                )
            }
            SlotFunction::Learned => {
                let (low, high) = key_range::<PREFETCH>(build);
                if high - low < slots as u64 {
                    return self.join_dense::<PREFETCH, R>(
                        low,
                        (high - low) as usize + 1,
                        [build, probe],
                        rows,
                    );
                }
                let line = Line::new(low, high, slots as u32);
                self.attempt::<PREFETCH, R>(slots, LONGEST_CHAIN, [build, probe], rows, |batch, out| {
                    line.slots(simd, batch, out)
                })
            }
            SlotFunction::Predicted(keys) => {
                let line = keys.line(slots);
                let place = |batch: &[Tuple], out: &mut [u32]| line.slots(simd, batch, out);
                let attempt = self.attempt::<PREFETCH, R>(slots, GUARD_STEPS, [build, probe], rows, place);
                self.guard_fired |= attempt.is_err();
                attempt
            }
        };
        first_choice
            .or_else(|rows| {
                self.attempt::<PREFETCH, R>(slots, usize::MAX, [build, probe], rows, hashed(slots, scramble))
            })
            .unwrap_or_else(|_| unreachable!("the second attempt accepts any chain"))
    }

    /// Joins through an array with a slot for each of the `width` key values from `low` on, so that no key
    /// is stored or compared. One more slot stays empty, for probes out of range.
    fn join_dense<const PREFETCH: bool, R: Rows>(
        &mut self,
        low: u64,
        width: usize,
        [build, probe]: [&[&[Tuple]]; 2],
        mut rows: R,
    ) -> R {
        let array = grown(&mut self.array, width + 1);
        array.fill(Summary::default());
        for tuple in build.iter().copied().flatten() {
            let held = &mut array[(tuple.key - low) as usize];
            *held = Summary { count: held.count + 1, sum: rows.add(held.sum, tuple.payload) };
        }
        for (batch, coming) in batches(probe) {
            for (index, tuple) in batch.iter().enumerate() {
                prefetch_if::<PREFETCH, _>(coming, index);
                let slot = tuple.key.wrapping_sub(low).min(width as u64) as usize;
                rows.meet(array[slot], tuple.payload);
            }
        }
        rows
    }

    /// Builds the table with the slots that `place` gives, and probes it. As soon as an insertion passes
    /// more than `longest` entries, it gives up and returns `rows` as the error.
    fn attempt<const PREFETCH: bool, R: Rows>(
        &mut self,
        slots: usize,
        longest: usize,
        [build, probe]: [&[&[Tuple]]; 2],
        mut rows: R,
        place: impl Fn(&[Tuple], &mut [u32]),
    ) -> Result<R, R> {
        let heads = grown(&mut self.heads, slots);
        let entries = grown(&mut self.entries, total_len(build) + 1);
        heads.fill(0);
        let mut places = [0; BATCH];
        let mut used = 0;
        for (batch, coming) in batches(build) {
            place(batch, &mut places[..batch.len()]);
            // A tuple that finds its chain empty is entered without a branch; the others wait.
            let (mut waiting, mut left) = ([0u8; BATCH], 0);
            for (index, (tuple, &slot)) in batch.iter().zip(&places).enumerate() {
                prefetch_if::<PREFETCH, _>(coming, index);
                let head = &mut heads[slot as usize];
                let empty = *head == 0;
                entries[used + 1] =
                    Entry { key: tuple.key, sum: rows.add(0, tuple.payload), count: 1, next: 0 };
                used += usize::from(empty);
                *head = select(empty, used as u32, *head);
                waiting[left % BATCH] = index as u8;
                left += usize::from(!empty);
            }
            for &index in &waiting[..left] {
                let (tuple, slot) = (&batch[usize::from(index)], places[usize::from(index)]);
                let head = &mut heads[slot as usize];
                let (mut at, mut steps) = (*head as usize, 0);
                while at != 0 && entries[at].key != tuple.key {
                    (at, steps) = (entries[at].next as usize, steps + 1);
                    if steps > longest {
                        return Err(rows);
                    }
                }
                if at == 0 {
                    used += 1;
                    entries[used] =
                        Entry { key: tuple.key, sum: rows.add(0, tuple.payload), count: 1, next: *head };
                    *head = used as u32;
                } else {
                    entries[at].count += 1;
                    entries[at].sum = rows.add(entries[at].sum, tuple.payload);
                }
            }
        }
        for (batch, coming) in batches(probe) {
            place(batch, &mut places[..batch.len()]);
            // Each round takes every unfinished probe one step down its chain, with no branch on a key.
            // `open` lists those probes, each as its index in the batch and its next entry.
            let mut open = [(0u32, 0u32); BATCH];
            let mut step = |index: usize, at: u32, open: &mut [(u32, u32); BATCH], left: usize| {
                let (tuple, entry) = (&batch[index], &entries[at as usize]);
                let hit = select(entry.key == tuple.key, u64::MAX, 0);
                rows.meet(
                    Summary { count: u64::from(entry.count) & hit, sum: entry.sum & hit },
                    tuple.payload,
                );
                open[left % BATCH] = (index as u32, entry.next);
                left + usize::from(entry.next & !hit as u32 != 0)
            };
            for slot in &mut places[..batch.len()] {
                *slot = heads[*slot as usize];
                prefetch_if::<PREFETCH, _>(entries, *slot as usize);
            }
            let mut left = 0;
            for (index, &first) in places[..batch.len()].iter().enumerate() {
                prefetch_if::<PREFETCH, _>(coming, index);
                left = step(index, first, &mut open, left);
            }
            while left > 0 {
                left = (0..left)
                    .fold(0, |left, turn| step(open[turn].0 as usize, open[turn].1, &mut open, left));
            }
        }
        Ok(rows)
    }
}

fn key_range<const PREFETCH: bool>(fragments: &[&[Tuple]]) -> (u64, u64) {
    let mut low = u64::MAX;
    let mut high = 0;
    for (batch, coming) in batches(fragments) {
        for (index, tuple) in batch.iter().enumerate() {
            prefetch_if::<PREFETCH, _>(coming, index);
            (low, high) = (low.min(tuple.key), high.max(tuple.key));
        }
    }
    (low, high)
}

fn hashed(slots: usize, hash: impl Fn(u64) -> u64) -> impl Fn(&[Tuple], &mut [u32]) {
    move |batch, out| {
        batch.iter().zip(out).for_each(|(tuple, out)| *out = scale(hash(tuple.key), slots) as u32)
    }
}

/// The batches of all fragments, each with the batch after next for the caller to prefetch. The hardware
/// cannot guess where the next fragment lies.
fn batches<'a>(fragments: &'a [&[Tuple]]) -> impl Iterator<Item = (&'a [Tuple], &'a [Tuple])> {
    let all = fragments.iter().flat_map(|fragment| fragment.chunks(BATCH));
    all.clone().zip(all.skip(2).chain(std::iter::repeat(&[][..])))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, listed_pairs, reference_pairs, reference_tally, relations, tuples};

    #[test]
    fn only_the_guard_gives_up_a_model_that_crowds_the_keys() {
        let one_slot = SlotFunction::Predicted(KeyRange { low: 0, high: 0 });
        for (distinct, fires) in [(1000, false), (1100, true)] {
            let r = tuples(&(0..3000).map(|row| row % distinct).collect::<Vec<_>>());
            let mut table = LocalTable::new(Simd::detect(), false);
            assert_eq!(table.count(one_slot, &[&r], &[&r]), reference_tally(&r, &r));
            assert_eq!(table.guard_fired(), fires);
        }
    }

    proptest! {
        #![proptest_config(config(150))]

        #[test]
        fn equals_the_reference((r, s) in relations(500), fragment in 1..300usize, prefetching: bool) {
            let build = r.chunks(fragment).collect::<Vec<_>>();
            let expected = reference_tally(&r, &s);
            let predicted = SlotFunction::Predicted(KeyRange { low: 40, high: 400 });
            for simd in Simd::available() {
                let mut table = LocalTable::new(simd, prefetching);
                for slot_function in [SlotFunction::Hash { partitions: 1 << 20 }, SlotFunction::Learned, predicted] {
                    prop_assert_eq!(table.count(slot_function, &build, &[&s]), expected);
                    prop_assert_eq!(table.count(slot_function, &[&s], &build), expected);
                    let mut pairs = listed_pairs(|sink| table.list(slot_function, &build, &[&s], sink));
                    pairs.sort_unstable();
                    prop_assert_eq!(pairs, reference_pairs(&r, &s));
                }
            }
        }
    }
}
