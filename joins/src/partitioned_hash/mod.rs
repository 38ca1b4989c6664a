//! PHJ and LPHJ: partition by a hash or by a model, shuffle, and join each partition in a table that
//! fits the cache.

use std::cmp::Reverse;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use ljcoord_kernels::format::Encoding;
use ljcoord_kernels::hash::{LocalTable, SlotFunction};
use ljcoord_kernels::model::{Cdf, KeyRange, leaves};
use ljcoord_kernels::partition::{Part, Rule, Stores, split};
use ljcoord_kernels::{PerSide, Side, total_len, with_encoding};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_worker::shuffle::{AssignedPartitions, Partitioned};
use ljcoord_worker::{Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::common::packing::{self, PACK};
use crate::common::partition::{self, Models, Treatment};
use crate::common::{self, assignment, buffers, sample, tasks};
use crate::learned_hash::{self, GuardedStats, HASH_TABLE, HashTable};
use crate::prefetch::PREFETCH;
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
    parameters: &[&PACK],
    stages: |table| _ = table.add::<HashJoin>(),
    needs: common::shuffle_needs,
    buffers: buffers::partitioned_join,
    paper_transfer: Transfer::Pull,
    plan: Plan::Direct(run),
};

pub const LPHJ: Join = Join {
    name: "lphj",
    summary: "PHJ with a sampled CDF in place of the hash",
    parameters: &[&PACK, &LEARNED, &HASH_TABLE],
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
    let packing = packing::from_own_sample(executor, settings)?;
    let partitions = partition::by_rule(executor, rule, PerSide::both(Treatment::Scatter), packing)?;
    assignment::shuffle_aligned(executor, settings, &partitions)?;
    join(executor, settings, Slots::Hash { partitions: settings.fanout })
}

pub fn run_learned(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    let slots = match (LEARNED.get(settings), HASH_TABLE.get(settings)) {
        (Learned::Partition, _) => Slots::Hash { partitions: 1 },
        (Learned::Both, HashTable::Adaptive) => Slots::ExactRange,
        (Learned::Both, HashTable::Plain) => return run_with_model_as_hash(executor, settings),
    };
    let partitions = partition::by_shared_model(executor, settings)?;
    assignment::shuffle_aligned(executor, settings, &partitions)?;
    join(executor, settings, slots)
}

/// One model, known from the sample alone, gives a key both its partition and its slot there.
fn run_with_model_as_hash(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    let keys = sample::draw(executor, settings, &Side::BOTH)?.keys(&Side::BOTH);
    let cdf = Cdf::train(&keys, settings.fanout);
    let ranges = leaves(&cdf, &keys).iter().map(|leaf| leaf.keys).collect();
    let packing = packing::for_model(executor.environment(), settings, &keys, &cdf);
    executor.end_stage("train");
    let treatments = PerSide::both(Treatment::Scatter);
    let partitions =
        partition::by_models(executor, &Models::Shared(cdf), treatments, Stores::Combined, packing)?;
    assignment::shuffle_aligned(executor, settings, &partitions)?;
    join(executor, settings, Slots::Predicted(ranges))
}

fn join(executor: &mut dyn Executor, settings: &Settings, slots: Slots) -> Result<Outcome> {
    learned_hash::join(executor, "join", HashJoin { slots, prefetching: PREFETCH.get(settings) })
}

/// How keys find their slots in the table of a partition.
#[derive(Serialize, Deserialize)]
enum Slots {
    /// By the bits of the hash that are left after choosing among this many partitions.
    Hash { partitions: u32 },
    /// By a line from the least key that is built on to the greatest.
    ExactRange,
    /// By a line over the keys that the model expects in each partition.
    Predicted(Vec<KeyRange>),
}

impl Slots {
    fn function(&self, models: Option<&Models>, encoding: impl Encoding, partition: usize) -> SlotFunction {
        match self {
            &Self::Hash { partitions } => SlotFunction::Hash { partitions },
            Self::ExactRange => SlotFunction::Learned(partition::bounds(models, encoding, partition)),
            Self::Predicted(ranges) => {
                SlotFunction::Predicted(ranges[partition].offset_from(encoding.base(partition)))
            }
        }
    }
}

/// Builds a table on the smaller side of each task and probes it with the other. Large tasks go first.
#[derive(Serialize, Deserialize)]
struct HashJoin {
    slots: Slots,
    prefetching: bool,
}

impl Stage for HashJoin {
    type Output = GuardedStats;

    fn run(self, context: &mut StageContext) -> Result<GuardedStats> {
        let partitioned: &Partitioned = context.state.get()?;
        with_encoding!(&partitioned.packing, |encoding| self.join(encoding, context))
    }
}

impl HashJoin {
    fn join(
        &self,
        encoding: impl Encoding,
        StageContext { node, areas, state, .. }: &StageContext,
    ) -> Result<GuardedStats> {
        /// A build side with more tuples than this is split again.
        const MOST_BUILT: usize = 1 << 20;
        let assigned: &AssignedPartitions = state.get()?;
        let mut tasks = tasks::of_node(node, assigned);
        tasks.sort_unstable_by_key(|task| Reverse(task.size()));
        let format = encoding.format();
        let models = state.find();
        let guard_fired = AtomicBool::new(false);
        let stats = node.join_tasks_and_finish(
            tasks.into_iter(),
            || (assigned.reader(node, areas), LocalTable::new(node.simd, format, self.prefetching)),
            |(reader, table), task, matches| {
                let slots = self.slots.function(models, encoding, assigned.first.r + task.place);
                let fragments = task.read(reader);
                let built = if total_len(&fragments.s) < total_len(&fragments.r) { Side::S } else { Side::R };
                let most = if total_len(&fragments[built]) > MOST_BUILT { MOST_BUILT } else { usize::MAX };
                matches.first_side(built);
                split(format, &fragments[built], &fragments[built.other()], most, &mut |part| match (
                    part,
                    &mut matches.pairs,
                ) {
                    (Part::Mixed { r: build, s: probe }, Some(pairs)) => {
                        table.list(slots, build, probe, pairs)
                    }
                    (Part::Mixed { r: build, s: probe }, None) => {
                        matches.tally += table.count(slots, build, probe)
                    }
                    (Part::OneKey { key, r: build, s: probe }, _) => {
                        matches.one_key(format, key, build, probe)
                    }
                });
            },
            |(_, table), _| _ = guard_fired.fetch_or(table.guard_fired(), Relaxed),
        );
        Ok(GuardedStats { stats, guard_fired: guard_fired.into_inner() })
    }
}
