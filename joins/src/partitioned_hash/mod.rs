//! PHJ and LPHJ: partition by a hash or by a model, shuffle, and join each partition in a table that
//! fits the cache.

use std::cmp::Reverse;

use anyhow::Result;
use ljcoord_kernels::hash::{LocalTable, SlotFunction};
use ljcoord_kernels::partition::{Part, Rule, split};
use ljcoord_kernels::{PerSide, Side, total_len};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_worker::shuffle::AssignedPartitions;
use ljcoord_worker::{JoinStats, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::common::partition::{self, Treatment};
use crate::common::{self, assignment, buffers, tasks};
use crate::{
    AddressSpace, ChoiceParameter, Executor, Family, Join, KeyOrder, Outcome, Plan, Settings, Visibility,
};

pub const PHJ: Join = Join {
    name: "phj",
    summary: "radix join with cache-sized tables",
    family: Family::Hash,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Lost,
    address_space: AddressSpace::Any,
    parameters: &[],
    stages: |table| _ = table.add::<HashJoin>(),
    needs: common::shuffle_needs,
    buffers: buffers::partitioned_join,
    paper_transfer: Transfer::Pull,
    plan: Plan::Direct(run),
};

pub const LPHJ: Join = Join {
    name: "lphj",
    summary: "PHJ with a sampled CDF in place of the hash",
    parameters: &[&LEARNED],
    plan: Plan::Direct(run_learned),
    ..PHJ
};

/// What the model does in LPHJ.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Learned {
    Partition,
    Both,
}

pub const LEARNED: ChoiceParameter<Learned> = ChoiceParameter {
    flag: "learned",
    field: "learned",
    help: "What the model does in `lphj`: partition only, or also place keys in the tables [default: both]",
    choices: &[("partition", Learned::Partition), ("both", Learned::Both)],
    default: |_| Learned::Both,
    shared_memory_only: &[],
};

pub fn run(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    let rule = Rule::Hash { buckets: settings.fanout };
    let histograms = partition::by_rule(executor, rule, PerSide::both(Treatment::Scatter))?;
    assignment::shuffle_aligned(executor, settings, &histograms)?;
    Ok(common::join(executor, "join", HashJoin(SlotFunction::Hash { partitions: settings.fanout }))?.into())
}

pub fn run_learned(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    let histograms = partition::by_shared_model(executor, settings)?;
    assignment::shuffle_aligned(executor, settings, &histograms)?;
    let slots = match LEARNED.get(settings) {
        Learned::Partition => SlotFunction::Hash { partitions: 1 },
        Learned::Both => SlotFunction::Learned,
    };
    Ok(common::join(executor, "join", HashJoin(slots))?.into())
}

/// Builds a table on the smaller side of each task and probes it with the other. Large tasks go first.
#[derive(Serialize, Deserialize)]
struct HashJoin(SlotFunction);

impl Stage for HashJoin {
    type Output = JoinStats;

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<JoinStats> {
        /// A build side with more tuples than this is split again.
        const MOST_BUILT: usize = 1 << 20;
        let assigned: &AssignedPartitions = state.get()?;
        let mut tasks = tasks::of_node(node, assigned);
        tasks.sort_unstable_by_key(|task| Reverse(task.size()));
        Ok(node.join_tasks(
            tasks.into_iter(),
            || (assigned.reader(node, areas), LocalTable::new(node.simd)),
            |(reader, table), task, matches| {
                let fragments = task.read(reader);
                let built = if total_len(&fragments.s) < total_len(&fragments.r) { Side::S } else { Side::R };
                let most = if total_len(&fragments[built]) > MOST_BUILT { MOST_BUILT } else { usize::MAX };
                matches.first_side(built);
                split(&fragments[built], &fragments[built.other()], most, &mut |part| match (
                    part,
                    &mut matches.pairs,
                ) {
                    (Part::Mixed { r: build, s: probe }, Some(pairs)) => {
                        table.list(self.0, build, probe, pairs)
                    }
                    (Part::Mixed { r: build, s: probe }, None) => {
                        matches.tally += table.count(self.0, build, probe)
                    }
                    (Part::OneKey { key, r: build, s: probe }, _) => matches.one_key(key, build, probe),
                });
            },
        ))
    }
}
