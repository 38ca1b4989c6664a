//! The stages that only MPSM has.

use std::sync::Mutex;

use anyhow::Result;
use ljcoord_kernels::format::{Encoded, Encoding, Format};
use ljcoord_kernels::partition::{BlockList, Rule};
use ljcoord_kernels::sort::{Method, RunSorter};
use ljcoord_kernels::{PerSide, Side, Tuple, grown, total_len, with_encoding};
use ljcoord_protocol::PairOrder;
use ljcoord_worker::shuffle::{AssignedPartitions, Histogram, Partitioned};
use ljcoord_worker::{Areas, JoinStats, Matches, Node, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::common::runs::{ThreadPartitions, cut_run, rework};
use crate::common::sorting::{SORTED, overlap};
use crate::common::tasks;

/// Sorts each thread's rows of the relation that was not partitioned into one run, and cuts that into the
/// other relation's `ranges`. There is no histogram if a tuple does not fit that relation's packing.
#[derive(Serialize, Deserialize)]
pub struct SortChunks {
    pub method: Method,
    pub side: Side,
    pub ranges: Rule,
    /// Whether the sort may take its second buffer from [`SORTED`].
    pub has_room: bool,
}

impl Stage for SortChunks {
    type Output = Option<Histogram>;

    fn run(self, context: &mut StageContext) -> Result<Option<Histogram>> {
        let StageContext { node, areas, state, .. } = context;
        let mut partitioned: Partitioned = state.take()?;
        let Partitioned { layout, packing, maps, .. } = &mut partitioned;
        let mut sort_all = |room: &mut [u8], areas: &mut Areas| {
            let of_thread = (node.geometry.most_of_thread(self.side) * size_of::<Tuple>()).max(1);
            let rooms = Mutex::new(room.chunks_exact_mut(of_thread));
            let take_room = || rooms.lock().ok().and_then(|mut rooms| rooms.next()).unwrap_or_default();
            with_encoding!(&*packing, |encoding| {
                rework(node, areas, *layout, maps, |areas, own| {
                    self.sort(node, areas, encoding, own, take_room())
                })
            })
        };
        let have_fitted = match self.has_room {
            true => areas.writing_if_reserved(SORTED, sort_all),
            false => sort_all(&mut [], areas),
        };
        if have_fitted.contains(&false) { Ok(None) } else { partitioned.publish(context).map(Some) }
    }
}

impl SortChunks {
    fn sort<E: Encoding>(
        &self,
        node: &Node,
        areas: &Areas,
        encoding: E,
        own: ThreadPartitions<Encoded<E>>,
        room: &mut [u8],
    ) -> bool {
        let ThreadPartitions { thread, layout, scratch, maps } = own;
        let rows = &node.chunk(areas, self.side)[node.rows_of_thread(self.side, thread)];
        let run = layout.offset(self.side)..layout.offset(self.side) + rows.len();
        let mut sorter = RunSorter::new(node.simd, encoding.format(), self.method);
        let room = bytemuck::try_cast_slice_mut(room).unwrap_or_default();
        let fits = sorter.sort_input(encoding, rows, &mut scratch[run.clone()], room);
        if fits {
            maps[self.side] = cut_run(encoding, scratch, BlockList::contiguous(run), &self.ranges);
        }
        fits
    }
}

/// Sorts each range of the smaller relation, and joins it with its part of every run of the other.
#[derive(Serialize, Deserialize)]
pub struct RangeJoin {
    pub method: Method,
    /// If so, each range is one task and is sorted in [`SORTED`]. If not, a large one is shared among the threads.
    pub keeps_ranges_whole: bool,
}

impl Stage for RangeJoin {
    type Output = JoinStats;

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<JoinStats> {
        let partitioned: &Partitioned = state.get()?;
        let assigned: &AssignedPartitions = state.get()?;
        Ok(with_encoding!(&partitioned.packing, |encoding| match self.keeps_ranges_whole {
            true => areas.writing(SORTED, |room, areas| self.join_whole(
                encoding.format(),
                node,
                areas,
                assigned,
                room
            )),
            false => self.join_shared(encoding.format(), node, areas, assigned),
        }))
    }
}

impl RangeJoin {
    fn join_whole<F: Format>(
        &self,
        format: F,
        node: &Node,
        areas: &Areas,
        assigned: &AssignedPartitions,
        mut free: &mut [F::Tuple],
    ) -> JoinStats {
        let smaller = node.geometry.smaller_side();
        let with_room = |(place, &size): (usize, &usize)| {
            (place, free.split_off_mut(..2 * size).expect("the plan reserves room").split_at_mut(size))
        };
        node.join_tasks(
            assigned.sizes[smaller].iter().enumerate().map(with_room),
            || (assigned.reader(node, areas), RunSorter::new(node.simd, format, self.method)),
            |(reader, sorter), (place, (range, spare)), matches| {
                let fragments = reader.read(place, PerSide::from_fn(|side| 0..assigned.sizes[side][place]));
                sorter.sort_using(&fragments[smaller], range, spare);
                join_with_runs(format, node, range, &fragments[smaller.other()], matches);
            },
        )
    }

    fn join_shared<F: Format>(
        &self,
        format: F,
        node: &Node,
        areas: &Areas,
        assigned: &AssignedPartitions,
    ) -> JoinStats {
        let smaller = node.geometry.smaller_side();
        node.join_tasks(
            tasks::of_node(node, assigned).into_iter(),
            || (assigned.reader(node, areas), RunSorter::new(node.simd, format, self.method), Vec::new()),
            |(reader, sorter, buffer), task, matches| {
                let fragments = task.read(reader);
                let range = grown(buffer, total_len(&fragments[smaller]));
                sorter.sort(&fragments[smaller], range);
                join_with_runs(format, node, range, &fragments[smaller.other()], matches);
            },
        )
    }
}

fn join_with_runs<F: Format>(
    format: F,
    node: &Node,
    range: &[F::Tuple],
    runs: &[&[F::Tuple]],
    matches: &mut Matches,
) {
    matches.first_side(node.geometry.smaller_side());
    if node.pair_order() == Some(PairOrder::ByKey) {
        let mut merged = vec![F::Tuple::default(); total_len(runs)];
        RunSorter::new(node.simd, format, Method::Merge).sort(runs, &mut merged);
        matches.merge(format, range, &merged);
    } else {
        runs.iter().for_each(|run| matches.merge(format, overlap(format, range, run), run));
    }
}
