//! The stages that only MPSM has.

use anyhow::Result;
use ljcoord_kernels::format::{Encoded, Encoding, Format};
use ljcoord_kernels::partition::{BlockList, Rule};
use ljcoord_kernels::sort::{Method, RunSorter};
use ljcoord_kernels::{Side, grown, total_len, with_encoding};
use ljcoord_protocol::PairOrder;
use ljcoord_worker::shuffle::{AssignedPartitions, Histogram, Partitioned};
use ljcoord_worker::{Areas, JoinStats, Node, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::common::runs::{ThreadPartitions, cut_run, rework};
use crate::common::sorting::overlap;
use crate::common::tasks;

/// Sorts each thread's rows of the relation that was not partitioned into one run, and cuts that into the
/// other relation's `ranges`. There is no histogram if a tuple does not fit that relation's packing.
#[derive(Serialize, Deserialize)]
pub struct SortChunks {
    pub method: Method,
    pub side: Side,
    pub ranges: Rule,
}

impl Stage for SortChunks {
    type Output = Option<Histogram>;

    fn run(self, context: &mut StageContext) -> Result<Option<Histogram>> {
        let StageContext { node, areas, state, .. } = context;
        let mut partitioned: Partitioned = state.take()?;
        let Partitioned { layout, packing, maps, .. } = &mut partitioned;
        let have_fitted = with_encoding!(&*packing, |encoding| {
            rework(node, areas, *layout, maps, |areas, own| self.sort(node, areas, encoding, own))
        });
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
    ) -> bool {
        let ThreadPartitions { thread, layout, scratch, maps } = own;
        let rows = &node.chunk(areas, self.side)[node.rows_of_thread(self.side, thread)];
        let run = layout.offset(self.side)..layout.offset(self.side) + rows.len();
        let mut sorter = RunSorter::new(node.simd, encoding.format(), self.method);
        let fits = sorter.sort_input(encoding, rows, &mut scratch[run.clone()]);
        if fits {
            maps[self.side] = cut_run(encoding, scratch, BlockList::contiguous(run), &self.ranges);
        }
        fits
    }
}

/// Sorts each range of the smaller relation, and joins it with its part of every run of the other.
#[derive(Serialize, Deserialize)]
pub struct RangeJoin(pub Method);

impl Stage for RangeJoin {
    type Output = JoinStats;

    fn run(self, context: &mut StageContext) -> Result<JoinStats> {
        let partitioned: &Partitioned = context.state.get()?;
        with_encoding!(&partitioned.packing, |encoding| self.join(encoding.format(), context))
    }
}

impl RangeJoin {
    fn join<F: Format>(
        &self,
        format: F,
        StageContext { node, areas, state, .. }: &StageContext,
    ) -> Result<JoinStats> {
        let assigned: &AssignedPartitions = state.get()?;
        let smaller = node.geometry.smaller_side();
        Ok(node.join_tasks(
            tasks::of_node(node, assigned).into_iter(),
            || (assigned.reader(node, areas), RunSorter::new(node.simd, format, self.0), Vec::new()),
            |(reader, sorter, buffer), task, matches| {
                let fragments = task.read(reader);
                let range = grown(buffer, total_len(&fragments[smaller]));
                sorter.sort(&fragments[smaller], range);
                let runs = &fragments[smaller.other()];
                matches.first_side(smaller);
                if node.pair_order() == Some(PairOrder::ByKey) {
                    let mut merged = vec![F::Tuple::default(); total_len(runs)];
                    RunSorter::new(node.simd, format, Method::Merge).sort(runs, &mut merged);
                    matches.merge(format, range, &merged);
                } else {
                    runs.iter().for_each(|run| matches.merge(format, overlap(format, range, run), run));
                }
            },
        ))
    }
}
