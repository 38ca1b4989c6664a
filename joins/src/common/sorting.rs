//! Sorting a node's partitions after the shuffle.

use std::ops::Range;

use anyhow::Result;
use ljcoord_kernels::format::{Encoded, Encoding, Format, Wide};
use ljcoord_kernels::model::KeyRange;
use ljcoord_kernels::partition::{Consumer, Part, PartSizes, Scope, Splitter};
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::sort::{Method, RunSorter, bitonic};
use ljcoord_kernels::{PerSide, Side, Tuple, gather, grown, total_len};
use ljcoord_protocol::{Area, Sharing};
use ljcoord_worker::shuffle::{AssignedPartitions, JoinInput, Partitioned};
use ljcoord_worker::{Areas, JoinStats, Stage, StageContext};
use serde::{Deserialize, Serialize};

use super::{partition, tasks};

/// Sorted partitions, where sorting and joining are stages of their own.
pub const SORTED: Area = Area::named("sorted", Sharing::Owner);

/// The sort within a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Sorter {
    Model,
    Bitonic,
}

/// One thread's sort, with the buffers that it keeps between partitions.
pub struct PartitionSorter<F: Format> {
    simd: Simd,
    format: F,
    sorter: Sorter,
    /// Whether each relation came sorted, so that a partition's fragments only have to be concatenated.
    presorted: PerSide<bool>,
    by_model: RunSorter<F>,
    spare: Vec<F::Tuple>,
}

impl<F: Format> PartitionSorter<F> {
    pub fn new(simd: Simd, format: F, sorter: Sorter, partitioned: &Partitioned) -> Self {
        let presorted = partitioned.sources.map(Area::holds_rows);
        Self {
            simd,
            format,
            sorter,
            presorted,
            by_model: RunSorter::new(simd, format, Method::Model),
            spare: Vec::new(),
        }
    }

    pub fn sort_in_place(&mut self, side: Side, tuples: &mut [F::Tuple]) {
        let spare = grown(&mut self.spare, tuples.len());
        match self.sorter {
            _ if self.presorted[side] => {}
            Sorter::Bitonic => bitonic::sort(self.simd, self.format, tuples, spare),
            Sorter::Model => {
                spare.copy_from_slice(tuples);
                self.by_model.sort(&[spare], tuples);
            }
        }
    }

    pub fn sort(&mut self, side: Side, bounds: KeyRange, fragments: &[&[F::Tuple]], out: &mut [F::Tuple]) {
        if !self.presorted[side] && self.sorter == Sorter::Model {
            return self.by_model.sort_within(bounds, fragments, out);
        }
        gather(fragments, out);
        if !self.presorted[side] {
            bitonic::sort(self.simd, self.format, out, grown(&mut self.spare, out.len()));
        }
    }
}

/// The body of a stage that sorts both sides of each task, and joins them while they are in the cache.
pub fn sort_and_merge<E: Encoding, S>(
    encoding: E,
    input: &JoinInput,
    sizes: PartSizes,
    has_sorted_fragments: PerSide<bool>,
    new_sorter: impl Fn() -> S + Sync,
    sort: impl Fn(&mut S, Side, KeyRange, &[&[Encoded<E>]], &mut [Encoded<E>]) + Sync,
) -> Result<JoinStats> {
    let &JoinInput { node, state, assigned, .. } = input;
    let format = encoding.format();
    let models = state.find();
    let start = || {
        let splitter = Splitter::new(node.simd, format, Consumer::Sort { has_sorted_fragments }, sizes);
        (input.reader(), splitter, input.take_room(), new_sorter(), PerSide::<Vec<Encoded<E>>>::default())
    };
    Ok(node.join_tasks(
        tasks::of_node(node, assigned).into_iter(),
        start,
        |(reader, splitter, room, sorter, buffers), task, matches| {
            let keys = partition::bounds(models, encoding, assigned.first.r + task.place);
            let fragments = task.read(reader);
            let sides = fragments.as_ref().map(Vec::as_slice);
            splitter.split(Scope { keys, hash_ranges: 1 }, sides, room, &mut |part| match part {
                Part::Mixed { scope, r, s } => {
                    let r_sorted = grown(&mut buffers.r, total_len(r));
                    let s_sorted = grown(&mut buffers.s, total_len(s));
                    sort(sorter, Side::R, scope.keys, r, r_sorted);
                    sort(sorter, Side::S, scope.keys, s, s_sorted);
                    matches.merge(format, r_sorted, s_sorted);
                }
                Part::OneKey { key, r, s } => matches.one_key(format, key, r, s),
            })
        },
    ))
}

/// Sorts all the node's partitions into [`SORTED`], R's before S's. Leaves [`SortedPartitions`].
#[derive(Serialize, Deserialize)]
pub struct SortPartitions(pub Sorter);

/// The sorted partitions that a node will join.
pub struct SortedPartitions {
    /// The number, among all partitions of each relation, of the first.
    pub first: PerSide<usize>,
    pub partitions: PerSide<Vec<SortedPartition>>,
}

/// A stretch of the node's own region of an area.
pub struct SortedPartition {
    pub area: Area,
    pub extent: Range<usize>,
}

impl SortedPartition {
    pub fn tuples<'a>(&self, areas: &'a Areas) -> &'a [Tuple] {
        &areas.own(self.area)[self.extent.clone()]
    }
}

impl Stage for SortPartitions {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        let partitioned: &Partitioned = state.get()?;
        let assigned: &AssignedPartitions = state.get()?;
        areas.writing(SORTED, |mut free: &mut [Tuple], areas| {
            let places = |side| (0..assigned.sizes[side].len()).map(move |place| (side, place));
            let tasks = Side::BOTH.into_iter().flat_map(places).map(|(side, place)| {
                (
                    side,
                    place,
                    free.split_off_mut(..assigned.sizes[side][place]).expect("the plan reserves room"),
                )
            });
            node.pool.stealing(tasks, |tasks| {
                let mut sorter = PartitionSorter::new(node.simd, Wide, self.0, partitioned);
                let mut reader = assigned.reader(node, areas);
                tasks.for_each(|(side, place, out)| {
                    sorter.sort(side, KeyRange::ALL, &reader.read_one(side, place), out)
                });
            });
        });
        let mut filled = 0;
        let mut next = |&size: &usize| {
            filled += size;
            SortedPartition { area: SORTED, extent: filled - size..filled }
        };
        let partitions = assigned.sizes.as_ref().map(|sizes| sizes.iter().map(&mut next).collect());
        state.put(SortedPartitions { first: assigned.first, partitions });
        Ok(())
    }
}

/// The part of `sorted` that lies within the key range of `other`, which is sorted too.
pub fn overlap<'a, F: Format>(format: F, sorted: &'a [F::Tuple], other: &[F::Tuple]) -> &'a [F::Tuple] {
    let (Some(&first), Some(&last)) = (other.first(), other.last()) else { return &[] };
    let start = sorted.partition_point(|&tuple| format.key(tuple) < format.key(first));
    let end = sorted.partition_point(|&tuple| format.key(tuple) <= format.key(last));
    &sorted[start..end]
}
