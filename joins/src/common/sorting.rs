//! Sorting a node's partitions after the shuffle.

use std::ops::Range;

use anyhow::Result;
use ljcoord_kernels::partition::{Part, split};
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::sort::{ModelSorter, bitonic};
use ljcoord_kernels::{PerSide, Side, Tuple, grown, total_len};
use ljcoord_protocol::{Area, Sharing};
use ljcoord_worker::shuffle::{AssignedPartitions, Partitioned};
use ljcoord_worker::{Areas, JoinStats, Stage, StageContext};
use serde::{Deserialize, Serialize};

use super::tasks;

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
pub struct PartitionSorter {
    simd: Simd,
    sorter: Sorter,
    /// Whether each relation came sorted, so that a partition's fragments only have to be concatenated.
    presorted: PerSide<bool>,
    by_model: ModelSorter,
    spare: Vec<Tuple>,
}

impl PartitionSorter {
    pub fn new(simd: Simd, sorter: Sorter, partitioned: &Partitioned) -> Self {
        let presorted = partitioned.sources.map(Area::is_input);
        Self { simd, sorter, presorted, by_model: ModelSorter::new(simd), spare: Vec::new() }
    }

    pub fn sort_in_place(&mut self, side: Side, tuples: &mut [Tuple]) {
        let spare = grown(&mut self.spare, tuples.len());
        match self.sorter {
            _ if self.presorted[side] => {}
            Sorter::Bitonic => bitonic::sort(self.simd, tuples, spare),
            Sorter::Model => {
                spare.copy_from_slice(tuples);
                self.by_model.sort(&[spare], tuples);
            }
        }
    }

    pub fn sort(&mut self, side: Side, fragments: &[&[Tuple]], out: &mut [Tuple]) {
        if !self.presorted[side] && self.sorter == Sorter::Model {
            return self.by_model.sort(fragments, out);
        }
        let mut filled = 0;
        for fragment in fragments {
            out[filled..][..fragment.len()].copy_from_slice(fragment);
            filled += fragment.len();
        }
        if !self.presorted[side] {
            bitonic::sort(self.simd, out, grown(&mut self.spare, filled));
        }
    }
}

/// The body of a stage that sorts both sides of each task, and joins them while they are in the cache.
pub fn sort_and_merge<S>(
    StageContext { node, areas, state, .. }: &StageContext,
    new_sorter: impl Fn() -> S + Sync,
    sort: impl Fn(&mut S, Side, &[&[Tuple]], &mut [Tuple]) + Sync,
) -> Result<JoinStats> {
    /// A partition with more tuples than this is split again.
    const MOST_TUPLES: usize = 1 << 18;
    let assigned: &AssignedPartitions = state.get()?;
    let start = || (assigned.reader(node, areas), new_sorter(), PerSide::<Vec<Tuple>>::default());
    Ok(node.join_tasks(
        tasks::of_node(node, assigned).into_iter(),
        start,
        |(reader, sorter, buffers), task, matches| {
            let PerSide { r, s } = task.read(reader);
            split(&r, &s, MOST_TUPLES, &mut |part| match part {
                Part::Mixed { r, s } => {
                    let r_sorted = grown(&mut buffers.r, total_len(r));
                    let s_sorted = grown(&mut buffers.s, total_len(s));
                    sort(sorter, Side::R, r, r_sorted);
                    sort(sorter, Side::S, s, s_sorted);
                    matches.merge(r_sorted, s_sorted);
                }
                Part::OneKey { key, r, s } => matches.one_key(key, r, s),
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
                let mut sorter = PartitionSorter::new(node.simd, self.0, partitioned);
                let mut reader = assigned.reader(node, areas);
                tasks.for_each(|(side, place, out)| sorter.sort(side, &reader.read_one(side, place), out));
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
pub fn overlap<'a>(sorted: &'a [Tuple], other: &[Tuple]) -> &'a [Tuple] {
    let (Some(first), Some(last)) = (other.first(), other.last()) else { return &[] };
    let start = sorted.partition_point(|tuple| tuple.key < first.key);
    let end = sorted.partition_point(|tuple| tuple.key <= last.key);
    &sorted[start..end]
}
