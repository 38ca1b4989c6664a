//! One thread's table, for a partition that fits the cache.
//!
//! It is [`chained`], with 16 bytes of slots for each build tuple and one entry for each distinct key. If
//! the chosen [`SlotFunction`] makes a long chain, the table is built again with a stronger hash. That
//! happens before any probe, so no match is reported twice. A learned table of [`dense`] keys needs no chains.

mod chained;
mod dense;
mod rows;

use bytemuck::Pod;
use chained::{Chained, Entry, Place};
use dense::Values;
use rows::{Findings, Listed, Rows};

use super::{HashFunction, scale, scramble};
use crate::format::Format;
use crate::model::{KeyRange, Line};
use crate::scan::key_range;
use crate::simd::{Simd, prefetch};
use crate::sink::{Pairs, Summary, Tally};
use crate::{grown, total_len};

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
    Hash { partitions: u64 },
    /// By a line from the least key to the greatest. For dense keys the table is then an array. All
    /// keys lie within these bounds, and if those are narrow enough for an array, it covers them.
    Learned(KeyRange),
    /// By a line over the keys that a model expects, whatever keys have come. Only the guard against
    /// quadratic time gives it up.
    Predicted(KeyRange),
}

/// A slot, which holds the number of an entry. Small partitions have narrow slots, and twice as many.
trait Head: Pod {
    fn new(entry: usize) -> Self;
    fn get(self) -> usize;
}

macro_rules! head {
    ($($integer:ty),*) => {$(
        impl Head for $integer {
            #[inline(always)]
            fn new(entry: usize) -> Self {
                entry as Self
            }

            #[inline(always)]
            fn get(self) -> usize {
                self as usize
            }
        }
    )*};
}
head!(u16, u32);

/// The fragments of the two partitions that are joined.
#[derive(Clone, Copy)]
struct Sides<'a, F: Format> {
    format: F,
    prefetching: bool,
    build: &'a [&'a [F::Tuple]],
    probe: &'a [&'a [F::Tuple]],
}

/// Joins one partition after another, and keeps its buffers between them.
pub struct LocalTable<F> {
    simd: Simd,
    format: F,
    prefetching: bool,
    guard_fired: bool,
    /// The room for the slots.
    heads: Vec<u32>,
    entries: Vec<Entry>,
    /// Takes the place of `entries` for dense keys.
    array: Vec<Summary>,
    links: Vec<[u64; 2]>,
}

impl<F: Format> LocalTable<F> {
    pub fn new(simd: Simd, format: F, prefetching: bool) -> Self {
        Self {
            simd,
            format,
            prefetching,
            guard_fired: false,
            heads: Vec::new(),
            entries: Vec::new(),
            array: Vec::new(),
            links: Vec::new(),
        }
    }

    /// Whether any join so far has given up [`SlotFunction::Predicted`].
    pub fn guard_fired(&self) -> bool {
        self.guard_fired
    }

    /// Counts the matches. `build` has fewer than 2^28 tuples.
    pub fn count(
        &mut self,
        slot_function: SlotFunction,
        build: &[&[F::Tuple]],
        probe: &[&[F::Tuple]],
    ) -> Tally {
        self.join(
            slot_function,
            Sides { format: self.format, prefetching: self.prefetching, build, probe },
            Tally::default(),
        )
    }

    /// Lists every match, with the row of `build` first.
    pub fn list(
        &mut self,
        slot_function: SlotFunction,
        build: &[&[F::Tuple]],
        probe: &[&[F::Tuple]],
        pairs: &mut Pairs,
    ) {
        let mut links = std::mem::take(&mut self.links);
        links.clear();
        let mut findings = Findings::NONE;
        let rows = Listed { links: &mut links, findings: &mut findings, pairs };
        self.join(
            slot_function,
            Sides { format: self.format, prefetching: self.prefetching, build, probe },
            rows,
        )
        .flush();
        self.links = links;
    }

    fn join<R: Rows>(&mut self, slot_function: SlotFunction, sides: Sides<F>, rows: R) -> R {
        let len = total_len(sides.build);
        assert!(len < 1 << 28);
        match u16::try_from(len) {
            Ok(0) => rows,
            Ok(_) => self.join_with::<u16, R>(slot_function, sides, rows),
            Err(_) => self.join_with::<u32, R>(slot_function, sides, rows),
        }
    }

    fn join_with<H: Head, R: Rows>(
        &mut self,
        slot_function: SlotFunction,
        sides: Sides<F>,
        mut rows: R,
    ) -> R {
        let Self { simd, format, .. } = *self;
        let len = total_len(sides.build);
        let slots = len * 16 / size_of::<H>();
        let by_line =
            |line: Line| move |batch: &[F::Tuple], out: &mut [u32]| line.slots(simd, format, batch, out);
        let by_hash = |partitions| {
            move |batch: &[F::Tuple], out: &mut [u32]| {
                HashFunction::Multiplied.slots(simd, format, partitions, slots as u32, batch, out)
            }
        };
        let (first_choice, longest): (Place<F::Tuple>, usize) = match slot_function {
            SlotFunction::Hash { partitions } => (&by_hash(partitions), LONGEST_CHAIN),
            SlotFunction::Learned(bounds) => {
                let is_dense = |keys: KeyRange| keys.high - keys.low < 2 * slots as u64;
                let keys = if is_dense(bounds) {
                    bounds
                } else {
                    simd.run(
                        #[inline(always)]
                        || key_range(sides.prefetching, format, sides.build, |_| {}),
                    )
                };
                let KeyRange { low, high } = keys;
                if is_dense(keys) {
                    return self.join_dense::<H, R>(
                        sides,
                        Values { low, width: (high - low) as usize + 1 },
                        rows,
                    );
                }
                (&by_line(Line::new(low, high, slots as u32)), LONGEST_CHAIN)
            }
            SlotFunction::Predicted(keys) => (&by_line(keys.line(slots)), GUARD_STEPS),
        };
        let stronger: Place<F::Tuple> = &|batch, out| {
            let slot = |&tuple| scale(scramble(format.key(tuple)), slots) as u32;
            batch.iter().map(slot).zip(out).for_each(|(slot, out)| *out = slot)
        };
        for (place, longest) in [(first_choice, longest), (stronger, usize::MAX)] {
            let heads = cleared::<H>(&mut self.heads, slots);
            let mut table = Chained { sides, place, heads, entries: grown(&mut self.entries, len + 1) };
            if simd.run(
                #[inline(always)]
                || table.build(longest, &mut rows),
            ) {
                return simd.run(
                    #[inline(always)]
                    move || table.probe(rows),
                );
            }
            self.guard_fired |= matches!(slot_function, SlotFunction::Predicted(_));
        }
        unreachable!("the second attempt accepts any chain")
    }

    fn join_dense<H: Head, R: Rows>(&mut self, sides: Sides<F>, values: Values, rows: R) -> R {
        let Self { simd, heads, array, .. } = self;
        if 2 * values.width <= 3 * total_len(sides.build) {
            return simd.run(
                #[inline(always)]
                move || dense::join_directly(sides, values, array, rows),
            );
        }
        let heads = cleared::<H>(heads, values.width + 1);
        simd.run(
            #[inline(always)]
            move || dense::join_indirectly(sides, values, heads, array, rows),
        )
    }
}

/// So many empty slots.
fn cleared<H: Head>(room: &mut Vec<u32>, slots: usize) -> &mut [H] {
    let words = grown(room, (slots * size_of::<H>()).div_ceil(size_of::<u32>()));
    words.fill(0);
    &mut bytemuck::cast_slice_mut(words)[..slots]
}

/// Asks for each cache line of a batch.
#[inline(always)]
fn prefetch_batch<T>(prefetching: bool, batch: &[T]) {
    if prefetching {
        (0..BATCH * size_of::<T>() / 64).for_each(|line| prefetch(batch, line * 64 / size_of::<T>()));
    }
}

/// The batches of all fragments, each with the batch after next for the caller to prefetch. The hardware
/// cannot guess where the next fragment lies.
fn batches<'a, T>(fragments: &'a [&[T]]) -> impl Iterator<Item = (&'a [T], &'a [T])> {
    let all = fragments.iter().flat_map(|fragment| fragment.chunks(BATCH));
    all.clone().zip(all.skip(2).chain(std::iter::repeat(&[][..])))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::Wide;
    use crate::testing::{
        config, in_both_formats, listed_pairs, reference_pairs, reference_tally, relations, tuples, unpacked,
    };

    #[test]
    fn only_the_guard_gives_up_a_model_that_crowds_the_keys() {
        let one_slot = SlotFunction::Predicted(KeyRange { low: 0, high: 0 });
        for (distinct, fires) in [(1000, false), (1100, true)] {
            let r = tuples(&(0..3000).map(|row| row % distinct).collect::<Vec<_>>());
            let mut table = LocalTable::new(Simd::detect(), Wide, false);
            assert_eq!(table.count(one_slot, &[&r], &[&r]), reference_tally(&r, &r));
            assert_eq!(table.guard_fired(), fires);
        }
    }

    #[test]
    fn more_keys_than_a_narrow_slot_can_number_are_joined() {
        for stride in [1, 3, 1 << 40] {
            let r = tuples(&(0..70_000).map(|row| row * 7919 % 69_997 * stride).collect::<Vec<_>>());
            let mut table = LocalTable::new(Simd::detect(), Wide, true);
            assert_eq!(
                table.count(SlotFunction::Learned(KeyRange::ALL), &[&r], &[&r]),
                reference_tally(&r, &r)
            );
        }
    }

    proptest! {
        #![proptest_config(config(150))]

        #[test]
        fn equals_the_reference((r, s) in relations(500), fragment in 1..300usize, prefetching: bool, margin in 0..3000u64) {
            in_both_formats!(r, s; |format| for simd in Simd::available() {
                let (r_rows, s_rows) = (unpacked(format, &r), unpacked(format, &s));
                let expected = reference_tally(&r_rows, &s_rows);
                let build = r.chunks(fragment).collect::<Vec<_>>();
                let exact = key_range(false, format, &[&r, &s], |_| {});
                let mut table = LocalTable::new(simd, format, prefetching);
                for slot_function in [
                    SlotFunction::Hash { partitions: 1 << 20 },
                    SlotFunction::Learned(KeyRange::ALL),
                    SlotFunction::Learned(KeyRange { high: exact.high.saturating_add(margin), ..exact }),
                    SlotFunction::Predicted(KeyRange { low: 40, high: 400 }),
                ] {
                    prop_assert_eq!(table.count(slot_function, &build, &[&s]), expected);
                    prop_assert_eq!(table.count(slot_function, &[&s], &build), expected);
                    let mut pairs = listed_pairs(|sink| table.list(slot_function, &build, &[&s], sink));
                    pairs.sort_unstable();
                    prop_assert_eq!(pairs, reference_pairs(&r_rows, &s_rows));
                }
            });
        }
    }
}
