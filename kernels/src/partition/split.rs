//! The second pass of partitioning, for a pair of partitions that is far too large for the cache.
//!
//! The first pass can fill only a few thousand partitions, because each needs a buffer in the cache. At ten
//! billion rows each of them has millions of tuples. So the thread that joins a pair scatters it once more, into
//! parts that fit its cache, and joins those in turn.
//!
//! ```text
//! split(r, s):
//!     if they are small: visit them, and return
//!     sample the larger side
//!     if one key has half the sample: split the keys below it, visit that key, split the keys above it
//!     else: scatter both by more bits of the hash, or by a CDF of the sample, and split each pair of parts
//! ```

use serde::{Deserialize, Serialize};

use super::{Input, Shape, Stores, scatter_input};
use crate::format::Format;
use crate::hash::HashFunction;
use crate::model::{Cdf, KeyRange};
use crate::simd::Simd;
use crate::{PerSide, Side, grown, sample, total_len};

/// With fewer parts, a scatter would often write to one buffer twice in a row, and wait for itself.
const LEAST_PARTS: usize = 8;
const MOST_PARTS: usize = 2048;
const KEYS_PER_PART: usize = 16;

type Fragments<'a, T> = &'a [&'a [T]];

/// Some keys of both sides, small enough for the cache; or a single key of any size.
pub enum Part<'a, T> {
    Mixed {
        scope: Scope,
        r: Fragments<'a, T>,
        s: Fragments<'a, T>,
    },
    /// The tuples with `key` among these fragments. They are neither copied nor sorted, so a hot key costs two
    /// scans however large it is.
    OneKey {
        key: u64,
        r: Fragments<'a, T>,
        s: Fragments<'a, T>,
    },
}

/// What is known of the keys of a partition, or of a part of one.
#[derive(Clone, Copy, Debug)]
pub struct Scope {
    pub keys: KeyRange,
    /// The keys share one of so many equal ranges of their hash.
    pub hash_ranges: u64,
}

/// The join that takes the parts.
#[derive(Clone, Copy, Debug)]
pub enum Consumer {
    /// It sorts both sides, so both must be small, and it gets the parts in key order. A side whose fragments are
    /// each sorted already is cut where it lies.
    Sort { has_sorted_fragments: PerSide<bool> },
    /// It builds a table on the first side, so only that must be small. The parts are key ranges.
    LearnedTable,
    /// The same, but the parts are ranges of the hash.
    HashTable,
}

impl Consumer {
    fn is_sorted(self, side: Side) -> bool {
        matches!(self, Self::Sort { has_sorted_fragments } if has_sorted_fragments[side])
    }
}

/// How large partitions and their parts may be, in tuples of one side.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PartSizes {
    /// The size that suits the cache best.
    pub wanted: usize,
    /// Up to this size, a second pass would cost more than it saves.
    pub most: usize,
}

/// One thread's second pass.
pub struct Splitter<F: Format> {
    simd: Simd,
    format: F,
    consumer: Consumer,
    sizes: PartSizes,
    /// Buffers for parts that have not fitted the room, kept for the next such partition.
    spares: Vec<Vec<F::Tuple>>,
}

/// The way to divide a pair that is too large, unless it has a hot key.
#[derive(Clone, Copy, PartialEq)]
enum Division {
    ByHash,
    ByModel,
    /// Below and above the sample's median, which always makes progress.
    InHalves,
}

impl<F: Format> Splitter<F> {
    pub fn new(simd: Simd, format: F, consumer: Consumer, sizes: PartSizes) -> Self {
        Self { simd, format, consumer, sizes, spares: Vec::new() }
    }

    /// Visits the parts of a pair of partitions. Their copies go to `room` as far as they fit there.
    pub fn split(
        &mut self,
        scope: Scope,
        sides: PerSide<Fragments<F::Tuple>>,
        room: &mut [F::Tuple],
        visit: &mut dyn FnMut(Part<F::Tuple>),
    ) {
        let by_hash = matches!(self.consumer, Consumer::HashTable);
        self.divide(if by_hash { Division::ByHash } else { Division::ByModel }, scope, sides, room, visit);
    }

    /// The side whose size decides whether the pair is small enough.
    fn deciding_side(&self, lens: PerSide<usize>) -> Side {
        if matches!(self.consumer, Consumer::Sort { .. }) && lens.s > lens.r { Side::S } else { Side::R }
    }

    fn divide(
        &mut self,
        division: Division,
        scope: Scope,
        sides: PerSide<Fragments<F::Tuple>>,
        room: &mut [F::Tuple],
        visit: &mut dyn FnMut(Part<F::Tuple>),
    ) {
        let PerSide { r, s } = sides;
        let lens = sides.map(total_len);
        let side = self.deciding_side(lens);
        if lens.r == 0 || lens.s == 0 {
            return;
        }
        if lens[side] <= self.sizes.most {
            return visit(Part::Mixed { scope, r, s });
        }
        let parts = lens[side].div_ceil(self.sizes.wanted).clamp(LEAST_PARTS, MOST_PARTS);
        let sampled = KEYS_PER_PART * if division == Division::ByModel { parts } else { LEAST_PARTS };
        let mut keys = sample::keys(self.format, sides[side], sampled, lens[side] as u64);
        keys.sort_unstable();
        let median = keys[keys.len() / 2];
        let is_hot = 2 * keys.iter().filter(|&&key| key == median).count() >= keys.len();
        if is_hot || division == Division::InHalves {
            let division = if is_hot { division } else { Division::ByModel };
            return self.divide_around(median, division, scope, sides, room, visit);
        }
        let model = (division == Division::ByModel).then(|| Cdf::train(&keys, parts as u32));
        self.scatter_and_divide(Cut { scope, parts: parts as u32, model }, sides, room, visit);
    }

    fn divide_around(
        &mut self,
        key: u64,
        division: Division,
        scope: Scope,
        sides: PerSide<Fragments<F::Tuple>>,
        room: &mut [F::Tuple],
        visit: &mut dyn FnMut(Part<F::Tuple>),
    ) {
        let Self { format, consumer, .. } = *self;
        let copies =
            PerSide::from_fn(|side| (!consumer.is_sorted(side)).then(|| around(format, sides[side], key)));
        let [below, above] = [0, 1].map(|half| {
            PerSide::from_fn(|side| match &copies[side] {
                Some(halves) => vec![&halves[half][..]],
                None => sides[side].iter().map(|sorted| around_sorted(format, sorted, key)[half]).collect(),
            })
        });
        self.divide(division, scope, below.as_ref().map(Vec::as_slice), room, visit);
        visit(Part::OneKey { key, r: sides.r, s: sides.s });
        self.divide(division, scope, above.as_ref().map(Vec::as_slice), room, visit);
    }

    fn scatter_and_divide(
        &mut self,
        cut: Cut,
        sides: PerSide<Fragments<F::Tuple>>,
        mut room: &mut [F::Tuple],
        visit: &mut dyn FnMut(Part<F::Tuple>),
    ) {
        let Self { simd, format, consumer, .. } = *self;
        let lens = sides.map(total_len);
        let mut spares = [self.spares.pop().unwrap_or_default(), self.spares.pop().unwrap_or_default()];
        let mut unused_spares = spares.iter_mut();
        let parts = PerSide::from_fn(|side| {
            if let Some(model) = cut.model.as_ref().filter(|_| consumer.is_sorted(side)) {
                return cut_sorted(format, model, sides[side]);
            }
            let shape = Shape::new(lens[side], cut.parts);
            let output = room
                .split_off_mut(..shape.capacity())
                .unwrap_or_else(|| grown(unused_spares.next().expect("one for each side"), shape.capacity()));
            cut.scatter(simd, format, shape, sides[side], output)
        });
        let side = self.deciding_side(lens);
        for (number, (r, s)) in parts.r.iter().zip(&parts.s).enumerate() {
            let part = PerSide { r: &r[..], s: &s[..] };
            let has_stalled = cut.model.is_some() && total_len(part[side]) > lens[side] / 8 * 7;
            let division = if has_stalled { Division::InHalves } else { Division::ByModel };
            self.divide(division, cut.scope_of(number as u32), part, room, visit);
        }
        self.spares.extend(spares.into_iter().rev());
    }
}

/// The function from a key within `scope` to its part: the model if there is one, or else the hash.
struct Cut {
    scope: Scope,
    parts: u32,
    model: Option<Cdf>,
}

impl Cut {
    fn scope_of(&self, part: u32) -> Scope {
        let Scope { keys, hash_ranges } = self.scope;
        match &self.model {
            Some(model) => {
                Scope { keys: model.keys_of(part).map_or(keys, |own| keys.within(own)), hash_ranges }
            }
            None => Scope { keys, hash_ranges: hash_ranges * u64::from(self.parts) },
        }
    }

    /// Returns the fragments of each part.
    fn scatter<'a, F: Format>(
        &self,
        simd: Simd,
        format: F,
        shape: Shape,
        fragments: Fragments<F::Tuple>,
        output: &'a mut [F::Tuple],
    ) -> Vec<Vec<&'a [F::Tuple]>> {
        let classify = |batch: &[F::Tuple], out: &mut [u32]| match &self.model {
            Some(model) => model.partitions_of(simd, format, batch, out),
            None => {
                HashFunction::Multiplied.slots(simd, format, self.scope.hash_ranges, self.parts, batch, out)
            }
        };
        let map =
            scatter_input(simd, Stores::Combined, shape, Input::unchanged(fragments, &classify), output)
                .expect("the tuples keep their format");
        let output = &*output;
        (0..map.fanout()).map(|part| map.extents(part).map(|extent| &output[extent]).collect()).collect()
    }
}

/// The fragments of each part, as stretches of `fragments`, which are each sorted.
fn cut_sorted<'a, F: Format>(
    format: F,
    model: &Cdf,
    fragments: &[&'a [F::Tuple]],
) -> Vec<Vec<&'a [F::Tuple]>> {
    let part_of = |&tuple: &F::Tuple| model.partition(format.key(tuple));
    let mut parts = vec![Vec::new(); model.partitions() as usize];
    for mut rest in fragments.iter().copied() {
        while let Some(part) = rest.first().map(part_of) {
            let (own, later) = rest.split_at(rest.partition_point(|tuple| part_of(tuple) == part));
            parts[part as usize].push(own);
            rest = later;
        }
    }
    parts
}

/// As [`around`], without a copy.
fn around_sorted<F: Format>(format: F, sorted: &[F::Tuple], key: u64) -> [&[F::Tuple]; 2] {
    let start = sorted.partition_point(|&tuple| format.key(tuple) < key);
    let end = sorted.partition_point(|&tuple| format.key(tuple) <= key);
    [&sorted[..start], &sorted[end..]]
}

/// The tuples below `key`, and those above it.
fn around<F: Format>(format: F, fragments: Fragments<F::Tuple>, key: u64) -> [Vec<F::Tuple>; 2] {
    const BATCH: usize = 256;
    let (mut below, mut above) = (Vec::new(), Vec::new());
    let (mut low, mut high) = ([F::Tuple::default(); BATCH], [F::Tuple::default(); BATCH]);
    for batch in fragments.iter().flat_map(|fragment| fragment.chunks(BATCH)) {
        let (mut lows, mut highs) = (0, 0);
        for &tuple in batch {
            (low[lows % BATCH], high[highs % BATCH]) = (tuple, tuple);
            lows += usize::from(format.key(tuple) < key);
            highs += usize::from(format.key(tuple) > key);
        }
        below.extend_from_slice(&low[..lows]);
        above.extend_from_slice(&high[..highs]);
    }
    [below, above]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Tuple;
    use crate::format::Wide;
    use crate::hash::{GOLDEN, scale};
    use crate::testing::{config, reference_pairs, relations, tuples};

    const ANY_KEYS: Scope = Scope { keys: KeyRange::ALL, hash_ranges: 1 };
    const SORT: Consumer = Consumer::Sort { has_sorted_fragments: PerSide { r: false, s: false } };
    const MERGE: Consumer = Consumer::Sort { has_sorted_fragments: PerSide { r: true, s: false } };

    #[test]
    fn one_pass_into_the_room_makes_parts_of_about_the_wanted_size() {
        let input =
            tuples(&(0..300_000u64).map(|row| (row.wrapping_mul(GOLDEN) >> 40).pow(2)).collect::<Vec<_>>());
        let mut room = vec![Tuple::default(); 700_000];
        let first_pass = room[..2 * Shape::new(input.len(), 100).capacity()].as_ptr_range();
        for consumer in [SORT, Consumer::LearnedTable, Consumer::HashTable] {
            let mut parts = 0;
            let mut splitter =
                Splitter::new(Simd::detect(), Wide, consumer, PartSizes { wanted: 3000, most: 12_000 });
            splitter.split(ANY_KEYS, PerSide::both(&[&input[..]]), &mut room, &mut |part| {
                let Part::Mixed { r, s, .. } = part else { panic!("no key is hot") };
                assert!(r.iter().chain(s).all(|fragment| first_pass.contains(&fragment.as_ptr())));
                parts += 1;
            });
            assert!((90..=100).contains(&parts), "{consumer:?}: {parts}");
        }
    }

    proptest! {
        #![proptest_config(config(200))]

        #[test]
        fn parts_are_small_keep_to_their_scope_and_lose_no_match(
            (mut r, s) in relations(900),
            most in 1..200usize,
            room in 0..3000usize,
            consumer in prop::sample::select(&[SORT, MERGE, Consumer::LearnedTable, Consumer::HashTable][..]),
        ) {
            r.chunks_mut(70).for_each(<[Tuple]>::sort_unstable);
            let (mut pairs, mut keys) = (Vec::new(), Vec::new());
            let sides = PerSide { r: &r.chunks(70).collect::<Vec<_>>()[..], s: &[&s[..]] };
            let mut splitter = Splitter::new(Simd::detect(), Wide, consumer, PartSizes { wanted: most.div_ceil(4), most });
            splitter.split(ANY_KEYS, sides, &mut vec![Tuple::default(); room], &mut |part| {
                let sides = match part {
                    Part::Mixed { scope, r, s } => {
                        assert!(total_len(r) <= most && (total_len(s) <= most || !matches!(consumer, Consumer::Sort { .. })));
                        let hash_range = |key: u64| scale(key.wrapping_mul(GOLDEN), scope.hash_ranges as usize);
                        for Tuple { key, .. } in [r.concat(), s.concat()].concat() {
                            assert!((scope.keys.low..=scope.keys.high).contains(&key));
                            assert_eq!(hash_range(key), hash_range(r.concat()[0].key));
                        }
                        [r.concat(), s.concat()]
                    }
                    Part::OneKey { key, r, s } => {
                        [r, s].map(|side| side.concat().into_iter().filter(|t| t.key == key).collect())
                    }
                };
                let mut new_keys: Vec<u64> = sides.concat().iter().map(|tuple| tuple.key).collect();
                new_keys.sort_unstable();
                keys.extend(new_keys);
                pairs.extend(reference_pairs(&sides[0], &sides[1]));
            });
            pairs.sort_unstable();
            prop_assert!(keys.is_sorted() || matches!(consumer, Consumer::HashTable));
            prop_assert_eq!(pairs, reference_pairs(&r, &s));
        }
    }
}
