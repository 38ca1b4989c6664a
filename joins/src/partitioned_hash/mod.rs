//! PHJ and LPHJ: partition by a hash or by a model, shuffle, and join each partition in a table that
//! fits the cache.

use std::cmp::Reverse;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use ljcoord_kernels::format::Encoding;
use ljcoord_kernels::hash::{LocalTable, SlotFunction};
use ljcoord_kernels::model::{Cdf, KeyRange, leaves};
use ljcoord_kernels::partition::{Consumer, Part, PartSizes, Rule, Scope, Splitter, Stores};
use ljcoord_kernels::{PerSide, Side, total_len, with_encoding};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_protocol::stage;
use ljcoord_worker::shuffle::{JoinInput, Partitioned, join_partitions};
use ljcoord_worker::{JoinStats, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::common::assignment::Assignment;
use crate::common::delivery::{self, OVERLAP};
use crate::common::packing::{self, PACK};
use crate::common::partition::{self, Models, Partitions, Treatment};
use crate::common::payloads::{MATERIALIZE, PAYLOAD_BYTES};
use crate::common::{self, buffers, sample, second_pass, tasks};
use crate::learned_hash::{self, GuardedStats, HASH_TABLE, HashTable};
use crate::prefetch::PREFETCH;
use crate::{
    AddressSpace, ChoiceParameter, Environment, Executor, Family, Fanout, Homes, Join, KeyOrder, Need,
    Outcome, Plan, Settings, Visibility,
};

pub const PHJ: Join = Join {
    name: "phj",
    summary: "radix join with cache-sized tables",
    family: Family::Hash,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Lost,
    address_space: AddressSpace::Any,
    parameters: &[&PACK, &OVERLAP, &PAYLOAD_BYTES, &MATERIALIZE],
    stages: |table| _ = table.add::<HashJoin>(),
    needs,
    buffers: buffers::splitting_join,
    homes: Some(Homes::ByHash),
    fanout: |_, _| Fanout::FOR_THE_CACHE,
    paper_transfer: Transfer::Pull,
    plan: Plan::Direct(run),
};

pub const LPHJ: Join = Join {
    name: "lphj",
    summary: "PHJ with a sampled CDF in place of the hash",
    parameters: &[&PACK, &OVERLAP, &PAYLOAD_BYTES, &MATERIALIZE, &LEARNED, &HASH_TABLE],
    homes: Some(Homes::ByKey),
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

pub fn needs(environment: &Environment, settings: &Settings) -> Vec<Need> {
    let mut needs = common::shuffle_needs(environment, settings);
    needs.extend(second_pass::need_of_table(environment, settings));
    delivery::needs(needs, environment, settings)
}

pub fn run(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    delivery::check(settings)?;
    let rule = Rule::hash(settings.fanout);
    let packing = packing::from_own_sample(executor, settings)?;
    let partitions = partition::by_rule(executor, rule, PerSide::both(Treatment::Scatter), packing)?;
    join(executor, settings, &partitions, Slots::Hash { partitions: settings.fanout })
}

pub fn run_learned(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    delivery::check(settings)?;
    let slots = match (LEARNED.get(settings), HASH_TABLE.get(settings)) {
        (Learned::Partition, _) => Slots::Hash { partitions: 1 },
        (Learned::Both, HashTable::Adaptive) => Slots::ExactRange,
        (Learned::Both, HashTable::Plain) => return run_with_model_as_hash(executor, settings),
    };
    let partitions = partition::by_shared_model(executor, settings)?;
    join(executor, settings, &partitions, slots)
}

/// One model, known from the sample alone, gives a key both its partition and its slot there.
fn run_with_model_as_hash(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    let keys = sample::draw(executor, settings, &Side::BOTH)?.keys(&Side::BOTH);
    let cdf = Cdf::train(&keys, settings.fanout);
    let ranges = leaves(&cdf, &keys).iter().map(|leaf| leaf.keys).collect();
    let packing = packing::for_model(executor.environment(), settings, &keys, &cdf);
    executor.end_stage(stage::TRAIN);
    let treatments = PerSide::both(Treatment::Scatter);
    let partitions =
        partition::by_models(executor, &Models::Shared(cdf), treatments, Stores::Combined, packing)?;
    join(executor, settings, &partitions, Slots::Predicted(ranges))
}

fn join(
    executor: &mut dyn Executor,
    settings: &Settings,
    partitions: &Partitions,
    slots: Slots,
) -> Result<Outcome> {
    let assignment = Assignment::aligned(executor.environment(), partitions);
    let sizes = second_pass::part_sizes(executor.environment());
    let stage = HashJoin { slots, sizes, prefetching: PREFETCH.get(settings) };
    delivery::shuffle_and_join(executor, settings, &assignment, |executor| {
        learned_hash::join(executor, stage::JOIN, stage)
    })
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
    /// The function for the keys of a partition that lie within `scope`. `base` has been taken off them.
    fn function(&self, partition: usize, base: u64, scope: Scope) -> SlotFunction {
        match self {
            Self::Hash { .. } => SlotFunction::Hash { partitions: scope.hash_ranges },
            Self::ExactRange => SlotFunction::Learned(scope.keys),
            Self::Predicted(ranges) => {
                SlotFunction::Predicted(ranges[partition].offset_from(base).within(scope.keys))
            }
        }
    }
}

/// Builds a table on the smaller side of each task and probes it with the other. Large tasks go first, if
/// all are there.
#[derive(Serialize, Deserialize)]
struct HashJoin {
    slots: Slots,
    sizes: PartSizes,
    prefetching: bool,
}

impl Stage for HashJoin {
    type Output = GuardedStats;

    fn run(self, context: &mut StageContext) -> Result<GuardedStats> {
        let guard_fired = AtomicBool::new(false);
        let stats = join_partitions(context, &|input| {
            let partitioned: &Partitioned = input.state.get()?;
            Ok(with_encoding!(&partitioned.packing, |encoding| self.join(encoding, input, &guard_fired)))
        })?;
        Ok(GuardedStats { stats, guard_fired: guard_fired.into_inner() })
    }
}

impl HashJoin {
    fn join(&self, encoding: impl Encoding, input: &JoinInput, guard_fired: &AtomicBool) -> JoinStats {
        let &JoinInput { node, state, assigned, .. } = input;
        let mut tasks = tasks::of_node(node, assigned);
        if !input.is_arriving() {
            tasks.sort_unstable_by_key(|task| Reverse(task.size()));
        }
        let format = encoding.format();
        let models = state.find();
        let consumer = if models.is_some() { Consumer::LearnedTable } else { Consumer::HashTable };
        let hash_ranges = if let Slots::Hash { partitions } = self.slots { partitions.into() } else { 1 };
        let start = || {
            let splitter = Splitter::new(node.simd, format, consumer, self.sizes);
            (
                input.reader(),
                splitter,
                input.take_room(),
                LocalTable::new(node.simd, format, self.prefetching),
            )
        };
        node.join_tasks_and_finish(
            tasks.into_iter(),
            start,
            |(reader, splitter, room, table), task, matches| {
                let partition = assigned.first.r + task.place;
                let scope = Scope { keys: partition::bounds(models, encoding, partition), hash_ranges };
                let fragments = task.read(reader);
                let built = if total_len(&fragments.s) < total_len(&fragments.r) { Side::S } else { Side::R };
                let sides = PerSide { r: &fragments[built][..], s: &fragments[built.other()][..] };
                matches.first_side(built);
                splitter.split(scope, sides, room, &mut |part| match part {
                    Part::Mixed { scope, r: build, s: probe } => {
                        let slots = self.slots.function(partition, encoding.base(partition), scope);
                        match &mut matches.pairs {
                            Some(pairs) => table.list(slots, build, probe, pairs),
                            None => matches.tally += table.count(slots, build, probe),
                        }
                    }
                    Part::OneKey { key, r: build, s: probe } => matches.one_key(format, key, build, probe),
                });
            },
            |(.., table), _| _ = guard_fired.fetch_or(table.guard_fired(), Relaxed),
        )
    }
}
