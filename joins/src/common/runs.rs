//! Sorting before the shuffle, as MWAY and MPSM do. Each thread ends up with one sorted run a relation.

use anyhow::Result;
use ljcoord_kernels::partition::{PartitionMap, Rule};
use ljcoord_kernels::sort::{Method, RunSorter};
use ljcoord_kernels::{PerSide, Side, Tuple, grown};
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

/// One thread's scratch, and its partitions there.
pub struct ThreadPartitions<'a> {
    pub thread: usize,
    pub layout: ScratchLayout,
    pub scratch: &'a mut [Tuple],
    pub maps: &'a mut PerSide<PartitionMap>,
}

/// Lets each thread change its partitions, and publishes them anew.
pub fn rework(
    context: &mut StageContext,
    work: impl Fn(&Node, &Areas, ThreadPartitions) + Sync,
) -> Result<Histogram> {
    let StageContext { node, areas, state, .. } = context;
    let mut partitioned: Partitioned = state.take()?;
    let layout = partitioned.layout;
    areas.writing(Area::Scratch, |scratch: &mut [Tuple], areas| {
        let rooms = scratch.chunks_mut(layout.thread_tuples()).zip(&mut partitioned.maps);
        node.pool.each_with(rooms, |thread, (scratch, maps)| {
            work(node, areas, ThreadPartitions { thread, layout, scratch, maps });
        })
    });
    partitioned.publish(context)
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
        rework(context, |node, _, ThreadPartitions { scratch, maps, .. }| {
            let mut sorter = RunSorter::new(node.simd, self.method);
            for &side in &self.sides {
                sort_in_place(&mut sorter, &maps[side], scratch);
                if let Some(ranges) = &self.ranges {
                    let blocks = maps[side].blocks.clone();
                    maps[side] =
                        PartitionMap::of_sorted(scratch, blocks, ranges.buckets(), |key| ranges.bucket(key));
                }
            }
        })
    }
}

fn sort_in_place(sorter: &mut RunSorter, map: &PartitionMap, scratch: &mut [Tuple]) {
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
