//! The stages that only MPSM has.

use anyhow::Result;
use ljcoord_kernels::merge::FoldedRange;
use ljcoord_kernels::partition::{BlockList, PartitionMap, Rule};
use ljcoord_kernels::sort::{Method, RunSorter};
use ljcoord_kernels::{Side, Tuple, grown, total_len};
use ljcoord_protocol::PairOrder;
use ljcoord_worker::shuffle::{AssignedPartitions, Histogram};
use ljcoord_worker::{JoinStats, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::common::runs::{ThreadPartitions, rework};
use crate::common::sorting::overlap;
use crate::common::tasks;

/// Sorts each thread's rows of the relation that was not partitioned into one run, and cuts that into the
/// other relation's `ranges`.
#[derive(Serialize, Deserialize)]
pub struct SortChunks {
    pub method: Method,
    pub side: Side,
    pub ranges: Rule,
}

impl Stage for SortChunks {
    type Output = Histogram;

    fn run(self, context: &mut StageContext) -> Result<Histogram> {
        rework(context, |node, areas, ThreadPartitions { thread, layout, scratch, maps }| {
            let rows = &node.chunk(areas, self.side)[node.rows_of_thread(self.side, thread)];
            let run = layout.offset(self.side)..layout.offset(self.side) + rows.len();
            RunSorter::new(node.simd, self.method).sort(&[rows], &mut scratch[run.clone()]);
            maps[self.side] =
                PartitionMap::of_sorted(scratch, BlockList::contiguous(run), layout.fanout, |key| {
                    self.ranges.bucket(key)
                });
        })
    }
}

/// Sorts each range of the smaller relation, and joins it with its part of every run of the other.
#[derive(Serialize, Deserialize)]
pub struct RangeJoin(pub Method);

impl Stage for RangeJoin {
    type Output = JoinStats;

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<JoinStats> {
        let assigned: &AssignedPartitions = state.get()?;
        let smaller = node.geometry.smaller_side();
        let start = || {
            (
                assigned.reader(node, areas),
                RunSorter::new(node.simd, self.0),
                Vec::new(),
                FoldedRange::default(),
            )
        };
        Ok(node.join_tasks(
            tasks::of_node(node, assigned).into_iter(),
            start,
            |(reader, sorter, buffer, folded), task, matches| {
                let fragments = task.read(reader);
                let range = grown(buffer, total_len(&fragments[smaller]));
                sorter.sort(&fragments[smaller], range);
                let runs = &fragments[smaller.other()];
                matches.first_side(smaller);
                match node.pair_order() {
                    None => matches.joining(|matches| {
                        folded.fold(range);
                        runs.iter().for_each(|run| matches.tally += folded.count(run));
                    }),
                    Some(PairOrder::Any) => {
                        runs.iter().for_each(|run| matches.merge(overlap(range, run), run))
                    }
                    Some(PairOrder::ByKey) => {
                        let mut merged = vec![Tuple::default(); total_len(runs)];
                        RunSorter::new(node.simd, Method::Merge).sort(runs, &mut merged);
                        matches.merge(range, &merged);
                    }
                }
            },
        ))
    }
}
