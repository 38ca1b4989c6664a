//! The plan that probes a built index.

use anyhow::Result;
use ljcoord_kernels::index::{Grouping, Probing, Profile};
use ljcoord_kernels::partition::Rule;
use ljcoord_kernels::sink::Tally;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::report::Lookups;
use ljcoord_protocol::{AreaPart, stage};
use ljcoord_worker::shuffle::PartitionRange;

use super::stages::{ProbeIndex, ProfileIndex};
use crate::common::assignment::Assignment;
use crate::common::partition::{self, Treatment};
use crate::{Executor, IndexCost, Outcome, PreparedIndex, Settings};

pub struct BuiltIndex {
    pub(super) probing: Probing,
    /// The index that each node probes.
    pub(super) images: Vec<AreaPart>,
    /// For a partitioned index, the ranges of the nodes that have keys, in key order.
    pub(super) ranges: Option<Vec<KeyRange>>,
    pub(super) cost: IndexCost,
}

/// The keys after those of the range before, up to `last_key`.
pub(super) struct KeyRange {
    pub node: usize,
    pub last_key: u64,
}

impl PreparedIndex for BuiltIndex {
    fn probe(&self, executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
        if let Some(ranges) = &self.ranges {
            shuffle_probes(executor, settings, ranges)?;
        }
        let cache_bytes = executor.environment().l2_bytes;
        let stage = |node: usize| ProbeIndex { image: self.images[node], probing: self.probing, cache_bytes };
        Ok(executor.run_each(stage::PROBE, stage)?.iter().map(|stats| stats.tally).sum::<Tally>().into())
    }

    fn profile(&self, executor: &mut dyn Executor) -> Result<Lookups> {
        let cache_bytes = executor.environment().l2_bytes;
        let probing = Probing { prefetching: false, grouping: Grouping::Batch, ..self.probing };
        let stage = |node: usize| ProfileIndex(ProbeIndex { image: self.images[node], probing, cache_bytes });
        let all: Profile = executor.run_each(stage::PROFILE, stage)?.into_iter().sum();
        let threads = executor.environment().geometry.all_threads() as f64;
        Ok(Lookups {
            probes: all.probes,
            predict_seconds: all.predict_seconds / threads,
            search_seconds: all.search_seconds / threads,
            mean_steps: all.steps as f64 / all.probes.max(1) as f64,
            buffered: probing.buffered,
        })
    }

    fn cost(&self) -> IndexCost {
        self.cost
    }
}

/// Sends each row of S to the node whose range has its key.
fn shuffle_probes(executor: &mut dyn Executor, settings: &Settings, ranges: &[KeyRange]) -> Result<()> {
    // If R is empty, the first node gets all probes and finds nothing.
    let ranges = if ranges.is_empty() { &[KeyRange { node: 0, last_key: u64::MAX }] } else { ranges };
    // The last range is open at its upper end.
    let splitters = ranges[..ranges.len() - 1].iter().map(|range| range.last_key).collect();
    let partitions =
        partition::by_rule(executor, Rule::Splitters(splitters), Treatment::only(Side::S), None)?;
    let environment = executor.environment();
    let mut of_nodes = vec![PerSide::<PartitionRange>::default(); environment.nodes()];
    for (partition, range) in ranges.iter().enumerate() {
        of_nodes[range.node].s = PartitionRange::whole(partition..partition + 1);
    }
    Assignment::new(environment, &partitions, |_| of_nodes).shuffle(executor, settings)
}
