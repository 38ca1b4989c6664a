//! The paper's partitioning, in two passes.
//!
//! The first gives each thread of the machine one key range of each relation, and the shuffle brings it
//! there. The owner then cuts its range into the model's fine partitions, and sorts each. With separate
//! models, a node's partitions of R can overlap a neighbour's partitions of S, which it fetches last.

use std::ops::Range;

use anyhow::Result;
use ljcoord_kernels::format::Wide;
use ljcoord_kernels::partition::{Shape, Stores, scatter};
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::{Area, AreaPart, stage};
use ljcoord_worker::shuffle::{AssignedPartitions, PartitionRange, Partitioned};
use ljcoord_worker::{Gather, NodeTraffic, Stage, StageContext};
use serde::{Deserialize, Serialize};

use super::{SORTER, overlapping_partitions};
use crate::common::assignment::Assignment;
use crate::common::partition::{self, Coarsening, Models, Treatment};
use crate::common::sorting::{PartitionSorter, SORTED, SortedPartition, SortedPartitions, Sorter};
use crate::{Environment, Executor, Settings};

/// The memory, for each thread, in which the workers and the coordinator note where the sorted partitions lie.
pub fn bytes_of_places(environment: &Environment, settings: &Settings) -> usize {
    const BYTES_PER_PARTITION: usize = 320;
    let partitions = settings.fanout as usize * settings.fanout_factor(environment) as usize;
    BYTES_PER_PARTITION * partitions.div_ceil(environment.geometry.all_threads())
}

/// Runs the stages from the broadcast to the sort, which leave [`SortedPartitions`] for the Chunked-Join.
pub fn partition_and_sort(
    executor: &mut dyn Executor,
    settings: &Settings,
    models: &Models,
    treatments: PerSide<Treatment>,
    stores: Stores,
) -> Result<()> {
    let geometry = executor.environment().geometry.clone();
    let coarsening = Coarsening::new(models.of(Side::R).partitions(), geometry.all_threads() as u32);
    let partitions = partition::by_coarse_models(executor, models, coarsening, treatments, stores)?;
    let own_ranges = |node| {
        let first = geometry.first_thread(node);
        PerSide::both(PartitionRange::whole(first..first + geometry.threads[node]))
    };
    let assignment =
        Assignment::new(executor.environment(), &partitions, |_| geometry.nodes().map(own_ranges).collect());
    assignment.shuffle(executor, settings)?;

    // Each range's room is rounded up to whole write-combining buffers.
    let padding = |node: usize| 2 * geometry.threads[node] * Shape::counted(1, 1).capacity();
    executor.reserve_items::<Tuple>(SORTED, |node| assignment.tuples[node] + padding(node))?;
    let sorted =
        executor.run(stage::SORT, RefineAndSort { coarsening, sorter: SORTER.get(settings), stores })?;
    let Models::Separate(models) = models else { return Ok(()) };

    let mut all_of_s = Vec::new();
    for (node, refined) in sorted.iter().enumerate() {
        all_of_s.extend(refined.s.extents.iter().cloned().map(|extent| Stored { node, extent }));
    }
    let fetch = |node: usize| {
        let r = &sorted[node].r;
        let wanted = overlapping_partitions(models, r.first..r.first + r.extents.len());
        FetchOverlap { first: wanted.start, partitions: all_of_s[wanted].to_vec() }
    };
    executor.reserve_items::<Tuple>(Area::Inbox, |node| fetch(node).remote_tuples(node))?;
    executor.run_each(stage::OVERLAP, fetch).map(drop)
}

/// A node's fine partitions of one relation.
#[derive(Serialize, Deserialize)]
pub struct Refined {
    /// The number of the first.
    first: usize,
    /// Where each lies in the node's region of [`SORTED`].
    extents: Vec<Range<usize>>,
}

/// Cuts each of the node's ranges into fine partitions, and sorts those. Leaves [`SortedPartitions`].
#[derive(Serialize, Deserialize)]
pub struct RefineAndSort {
    coarsening: Coarsening,
    sorter: Sorter,
    stores: Stores,
}

/// One thread's range of one relation, and its room in [`SORTED`].
struct Room<'a> {
    start: usize,
    tuples: &'a mut [Tuple],
}

impl Stage for RefineAndSort {
    type Output = PerSide<Refined>;

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<Self::Output> {
        let models: &Models = state.get()?;
        let partitioned: &Partitioned = state.get()?;
        let assigned: &AssignedPartitions = state.get()?;
        let fine_of = |thread: usize| self.coarsening.fine_partitions(assigned.first.r + thread);
        let shape = |side: Side, thread: usize| {
            Shape::counted(assigned.sizes[side][thread], fine_of(thread).len() as u32)
        };
        let by_thread = areas.writing(SORTED, |mut free: &mut [Tuple], areas| {
            let mut used = 0;
            let rooms = (0..node.pool.threads()).map(|thread| {
                PerSide::from_fn(|side| {
                    let tuples =
                        free.split_off_mut(..shape(side, thread).capacity()).expect("the plan reserves room");
                    used += tuples.len();
                    Room { start: used - tuples.len(), tuples }
                })
            });
            node.pool.each_with(rooms, |thread, mut rooms| {
                let mut reader = assigned.reader(node, areas);
                let mut sorter = PartitionSorter::new(node.simd, Wide, self.sorter, partitioned);
                let first = fine_of(thread).start as u32;
                PerSide::from_fn(|side| {
                    let classify = |batch: &[Tuple], out: &mut [u32]| {
                        models.of(side).partitions_of(node.simd, Wide, batch, out);
                        out.iter_mut().for_each(|partition| *partition -= first);
                    };
                    let Room { start, tuples } = &mut rooms[side];
                    let map = scatter(
                        node.simd,
                        Wide,
                        self.stores,
                        shape(side, thread),
                        &reader.read_one(side, thread),
                        tuples,
                        &classify,
                    )
                    .expect("wide tuples always fit");
                    let sort = |bounds: &[usize]| {
                        sorter.sort_in_place(side, &mut tuples[bounds[0]..bounds[1]]);
                        *start + bounds[0]..*start + bounds[1]
                    };
                    map.bounds.windows(2).map(sort).collect::<Vec<_>>()
                })
            })
        });
        let refined = PerSide::from_fn(|side| Refined {
            first: fine_of(0).start,
            extents: by_thread.iter().flat_map(|extents| extents[side].clone()).collect(),
        });
        let own = |refined: &Refined| {
            refined.extents.iter().cloned().map(|extent| SortedPartition { area: SORTED, extent }).collect()
        };
        state.put(SortedPartitions {
            first: refined.as_ref().map(|refined| refined.first),
            partitions: refined.as_ref().map(own),
        });
        Ok(refined)
    }
}

/// A sorted partition in some node's region of [`SORTED`].
#[derive(Clone, Serialize, Deserialize)]
struct Stored {
    node: usize,
    extent: Range<usize>,
}

/// Makes these the node's sorted partitions of S, and copies those of other nodes into its inbox.
#[derive(Serialize, Deserialize)]
pub struct FetchOverlap {
    /// The number of the first partition.
    first: usize,
    partitions: Vec<Stored>,
}

impl FetchOverlap {
    fn remote_tuples(&self, node: usize) -> usize {
        self.partitions.iter().filter(|stored| stored.node != node).map(|stored| stored.extent.len()).sum()
    }
}

impl Stage for FetchOverlap {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        let own = context.node.number;
        let adjacent = self.partitions.chunk_by(|a, b| a.node == b.node && a.extent.end == b.extent.start);
        let parts = adjacent.filter(|run| run[0].node != own).map(|run| {
            let tuples = run[0].extent.start..run[run.len() - 1].extent.end;
            AreaPart {
                node: run[0].node,
                area: SORTED,
                offset: tuples.start * size_of::<Tuple>(),
                bytes: tuples.len() * size_of::<Tuple>(),
            }
        });
        let moved = Gather { into: Area::Inbox, parts: parts.collect() }.run(context)?;
        let mut traffic: NodeTraffic = context.state.take()?;
        traffic.add_pulled(moved);
        context.state.put(traffic);

        let mut filled = 0;
        let locate = |Stored { node, extent }| {
            if node == own {
                return SortedPartition { area: SORTED, extent };
            }
            filled += extent.len();
            SortedPartition { area: Area::Inbox, extent: filled - extent.len()..filled }
        };
        let mut sorted: SortedPartitions = context.state.take()?;
        sorted.first.s = self.first;
        sorted.partitions.s = self.partitions.into_iter().map(locate).collect();
        context.state.put(sorted);
        Ok(())
    }
}
