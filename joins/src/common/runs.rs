//! Sorting before the shuffle, as MWAY and MPSM do. Each thread ends up with one sorted run a relation.

use anyhow::Result;
use bytemuck::Pod;
use ljcoord_kernels::format::{Encoded, Encoding, Format};
use ljcoord_kernels::partition::{BlockList, PartitionMap, Rule};
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::sort::{Method, RunSorter};
use ljcoord_kernels::{PerSide, Side, grown, with_encoding};
use ljcoord_protocol::Area;
use ljcoord_worker::shuffle::{Histogram, Partitioned, ScratchLayout};
use ljcoord_worker::{Areas, Node, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::{ChoiceParameter, Preset, Settings};

/// The two forms of LearnedSort.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum LearnedSort {
    Tuned,
    Published,
}

pub(crate) const LEARNED_SORT: ChoiceParameter<LearnedSort> = ChoiceParameter {
    flag: "learned-sort",
    field: "learned_sort",
    help: "The LearnedSort of `mway-ls` and `mpsm-ls`: our own, or the published one with its spill bucket [default: tuned]",
    choices: &[("tuned", LearnedSort::Tuned), ("published", LearnedSort::Published)],
    default: |settings| match settings.preset {
        Preset::Default => LearnedSort::Tuned,
        Preset::Paper => LearnedSort::Published,
    },
    shared_memory_only: &[],
};

/// The form of LearnedSort that the settings ask for.
pub(crate) fn learned_method(settings: &Settings) -> Method {
    match LEARNED_SORT.get(settings) {
        LearnedSort::Tuned => Method::Learned,
        LearnedSort::Published => Method::PublishedLearned,
    }
}

/// How MWAY and MPSM sort.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum RunSort {
    Radix,
    Bitonic,
}

pub(crate) const RUN_SORT: ChoiceParameter<RunSort> = ChoiceParameter {
    flag: "run-sort",
    field: "run_sort",
    help: "The sort of `mway` and `mpsm`: radix passes down to the cache and then the bitonic sort, or that alone [default: radix]",
    choices: &[("radix", RunSort::Radix), ("bitonic", RunSort::Bitonic)],
    default: |settings| match settings.preset {
        Preset::Default => RunSort::Radix,
        Preset::Paper => RunSort::Bitonic,
    },
    shared_memory_only: &[],
};

/// The sort without a model that the settings ask for.
pub(crate) fn classical_method(settings: &Settings) -> Method {
    match RUN_SORT.get(settings) {
        RunSort::Radix => Method::Radix,
        RunSort::Bitonic => Method::Bitonic,
    }
}

/// One thread's scratch, and its partitions there.
pub struct ThreadPartitions<'a, T> {
    pub thread: usize,
    pub layout: ScratchLayout,
    pub scratch: &'a mut [T],
    pub maps: &'a mut PerSide<PartitionMap>,
}

/// Lets each thread change its partitions, whose tuples have the type `T`, and returns their results.
pub fn rework<T: Pod + Send, R: Send>(
    node: &Node,
    areas: &mut Areas,
    layout: ScratchLayout,
    maps: &mut [PerSide<PartitionMap>],
    work: impl Fn(&Areas, ThreadPartitions<T>) -> R + Sync,
) -> Vec<R> {
    areas.writing(Area::Scratch, |scratch: &mut [T], areas| {
        let rooms = scratch.chunks_mut(layout.thread_tuples()).zip(maps);
        node.pool.each_with(rooms, |thread, (scratch, maps)| {
            work(areas, ThreadPartitions { thread, layout, scratch, maps })
        })
    })
}

/// Cuts a sorted run into `ranges`. `encoding` has one base for all its tuples.
pub fn cut_run<E: Encoding>(
    encoding: E,
    scratch: &[Encoded<E>],
    run: BlockList,
    ranges: &Rule,
) -> PartitionMap {
    let range_of = |&tuple: &Encoded<E>| ranges.bucket(encoding.base(0) + encoding.format().key(tuple));
    PartitionMap::of_sorted(scratch, run, ranges.buckets(), range_of)
}

/// Sorts each thread's range partitions of `sides` where they lie, which makes them one run a side.
#[derive(Serialize, Deserialize)]
pub struct SortIntoRuns {
    pub method: Method,
    pub sides: Vec<Side>,
    /// If given, the runs are then cut into these ranges, of which there are as many as partitions before.
    pub ranges: Option<Rule>,
}

impl Stage for SortIntoRuns {
    type Output = Histogram;

    fn run(self, context: &mut StageContext) -> Result<Histogram> {
        let StageContext { node, areas, state, .. } = context;
        let mut partitioned: Partitioned = state.take()?;
        let Partitioned { layout, packing, maps, .. } = &mut partitioned;
        with_encoding!(&*packing, |encoding| {
            rework(node, areas, *layout, maps, |_, own| self.sort(node.simd, encoding, own));
        });
        partitioned.publish(context)
    }
}

impl SortIntoRuns {
    fn sort<E: Encoding>(
        &self,
        simd: Simd,
        encoding: E,
        ThreadPartitions { scratch, maps, .. }: ThreadPartitions<Encoded<E>>,
    ) {
        let mut sorter = RunSorter::new(simd, encoding.format(), self.method);
        for &side in &self.sides {
            sort_in_place(&mut sorter, &maps[side], scratch);
            if let Some(ranges) = &self.ranges {
                maps[side] = cut_run(encoding, scratch, maps[side].blocks.clone(), ranges);
            }
        }
    }
}

fn sort_in_place<F: Format>(sorter: &mut RunSorter<F>, map: &PartitionMap, scratch: &mut [F::Tuple]) {
    let mut buffer = Vec::new();
    for partition in 0..map.fanout() {
        let fragments: Vec<_> = map.extents(partition).map(|extent| &scratch[extent]).collect();
        let sorted = grown(&mut buffer, map.size(partition));
        sorter.sort(&fragments, sorted);
        let mut rest = &*sorted;
        for extent in map.extents(partition) {
            let tuples = rest.split_off(..extent.len()).expect("the extents add up to the partition");
            scratch[extent].copy_from_slice(tuples);
        }
    }
}
