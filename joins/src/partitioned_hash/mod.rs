//! PHJ and LPHJ: partition by a hash or by a model, shuffle, and join each partition in a table that
//! fits the cache.

use std::cmp::Reverse;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use ljcoord_kernels::hash::{LocalTable, SlotFunction};
use ljcoord_kernels::model::{Cdf, KeyRange, leaves};
use ljcoord_kernels::partition::{Part, Rule, Stores, split};
use ljcoord_kernels::{PerSide, Side, Tuple, total_len};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_worker::shuffle::AssignedPartitions;
use ljcoord_worker::{Stage, StageContext};
use serde::{Deserialize, Serialize};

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
    parameters: &[&LEARNED, &HASH_TABLE],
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
    join(executor, settings, Slots::Hash { partitions: settings.fanout })
}

pub fn run_learned(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    let slots = match (LEARNED.get(settings), HASH_TABLE.get(settings)) {
        (Learned::Partition, _) => Slots::Hash { partitions: 1 },
        (Learned::Both, HashTable::Adaptive) => Slots::ExactRange,
        (Learned::Both, HashTable::Plain) => return run_with_model_as_hash(executor, settings),
    };
    let histograms = partition::by_shared_model(executor, settings)?;
    assignment::shuffle_aligned(executor, settings, &histograms)?;
    join(executor, settings, slots)
}

/// One model, known from the sample alone, gives a key both its partition and its slot there.
fn run_with_model_as_hash(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    let keys = sample::draw(executor, settings, &Side::BOTH)?.keys(&Side::BOTH);
    let cdf = Cdf::train(&keys, settings.fanout);
    let ranges = leaves(&cdf, &keys).iter().map(|leaf| leaf.keys).collect();
    executor.end_stage("train");
    let treatments = PerSide::both(Treatment::Scatter);
    let histograms = partition::by_models(executor, &Models::Shared(cdf), treatments, Stores::Combined)?;
    assignment::shuffle_aligned(executor, settings, &histograms)?;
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
    /// By a line over the keys that the installed model expects in each partition.
    Predicted(Vec<KeyRange>),
}

impl Slots {
    /// The function for the partition that these fragments belong to.
    fn function(&self, models: Option<&Models>, fragments: &[&[Tuple]]) -> SlotFunction {
        match self {
            &Self::Hash { partitions } => SlotFunction::Hash { partitions },
            Self::ExactRange => SlotFunction::Learned,
            Self::Predicted(ranges) => {
                let model = models.expect("the plan installs the model").of(Side::R);
                let any_key = fragments.iter().copied().flatten().next().map_or(0, |tuple| tuple.key);
                SlotFunction::Predicted(ranges[model.partition(any_key) as usize])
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

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<GuardedStats> {
        /// A build side with more tuples than this is split again.
        const MOST_BUILT: usize = 1 << 20;
        let assigned: &AssignedPartitions = state.get()?;
        let mut tasks = tasks::of_node(node, assigned);
        tasks.sort_unstable_by_key(|task| Reverse(task.size()));
        let models = state.find();
        let guard_fired = AtomicBool::new(false);
        let stats = node.join_tasks_and_finish(
            tasks.into_iter(),
            || (assigned.reader(node, areas), LocalTable::new(node.simd, self.prefetching)),
            |(reader, table), task, matches| {
                let fragments = task.read(reader);
                let built = if total_len(&fragments.s) < total_len(&fragments.r) { Side::S } else { Side::R };
                let most = if total_len(&fragments[built]) > MOST_BUILT { MOST_BUILT } else { usize::MAX };
                let slots = self.slots.function(models, &fragments[built]);
                matches.first_side(built);
                split(&fragments[built], &fragments[built.other()], most, &mut |part| match (
                    part,
                    &mut matches.pairs,
                ) {
                    (Part::Mixed { r: build, s: probe }, Some(pairs)) => {
                        table.list(slots, build, probe, pairs)
                    }
                    (Part::Mixed { r: build, s: probe }, None) => {
                        matches.tally += table.count(slots, build, probe)
                    }
                    (Part::OneKey { key, r: build, s: probe }, _) => matches.one_key(key, build, probe),
                });
            },
            |(_, table), _| _ = guard_fired.fetch_or(table.guard_fired(), Relaxed),
        );
        Ok(GuardedStats { stats, guard_fired: guard_fired.into_inner() })
    }
}
