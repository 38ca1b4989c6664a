//! The stages that tell what has happened. They run off the clock.

use anyhow::Result;
use ljcoord_kernels::{Side, Tuple};
use ljcoord_protocol::report::Audit;
use ljcoord_shm::{memory, process};
use serde::{Deserialize, Serialize};

use crate::shuffle::{AssignedPartitions, Partitioned};
pub use crate::trace::{RoundCounts, Span};
use crate::{Moved, NodeTraffic, Stage, StageContext, StageTable};

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<ReportWork>().add::<ReportCounts>().add::<ReportSpans>().add::<ReportPeak>();
    table.add::<AuditPlacement>();
}

/// Asks what the node moved and joined in the last run.
#[derive(Serialize, Deserialize)]
pub struct ReportWork;

#[derive(Serialize, Deserialize)]
pub struct Work {
    pub traffic: NodeTraffic,
    /// The tuples of its partitions or, in a join without partitions, of its own chunks.
    pub tuples: usize,
    /// The size of a tuple in its partitions or, without any, in its chunks.
    pub tuple_bytes: usize,
}

impl Work {
    pub fn none(nodes: usize) -> Self {
        Self { traffic: NodeTraffic::pulled(Moved::new(nodes)), tuples: 0, tuple_bytes: size_of::<Tuple>() }
    }
}

impl Stage for ReportWork {
    type Output = Work;

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<Work> {
        let loaded = Side::BOTH.map(|side| node.chunk_len(side)).iter().sum();
        Ok(Work {
            traffic: state.find().cloned().unwrap_or_else(|| NodeTraffic::pulled(Moved::new(areas.nodes()))),
            tuples: state.find().map_or(loaded, AssignedPartitions::tuples),
            tuple_bytes: state.find().map_or(size_of::<Tuple>(), Partitioned::tuple_bytes),
        })
    }
}

/// Asks for the performance counts of each round since this was last asked.
#[derive(Serialize, Deserialize)]
pub struct ReportCounts;

impl Stage for ReportCounts {
    type Output = Vec<RoundCounts>;

    fn run(self, context: &mut StageContext) -> Result<Self::Output> {
        Ok(std::mem::take(&mut context.counts))
    }
}

/// Asks for the threads' timeline since this was last asked.
#[derive(Serialize, Deserialize)]
pub struct ReportSpans;

impl Stage for ReportSpans {
    type Output = Vec<Span>;

    fn run(self, context: &mut StageContext) -> Result<Self::Output> {
        Ok(context.node.pool.trace.take())
    }
}

/// Asks for the most bytes of private memory that the process has held.
#[derive(Serialize, Deserialize)]
pub struct ReportPeak;

impl Stage for ReportPeak {
    type Output = u64;

    fn run(self, _: &mut StageContext) -> Result<u64> {
        Ok(memory::private_peak())
    }
}

/// Asks the kernel where the node's pages lie and its threads run.
#[derive(Serialize, Deserialize)]
pub struct AuditPlacement;

impl Stage for AuditPlacement {
    type Output = Audit;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<Audit> {
        Ok(Audit {
            memory_node: node.memory_node,
            thread_cpus: node.pool.each(|_| process::current_cpu()).into_iter().collect::<Result<_>>()?,
            segments: areas.audit()?,
        })
    }
}
