//! `auto`: picks a join and its settings from the sizes and a small sample, on the clock.

mod broadcast;
mod key_traits;

use anyhow::Result;
use broadcast::Lookup;
use key_traits::KeyTraits;
use ljcoord_kernels::Side;
use ljcoord_kernels::index::Probing;
use ljcoord_kernels::index::structures::ChainedHash;
use ljcoord_kernels::partition::Stores;
use ljcoord_protocol::report::Choice;
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_protocol::stage;

use crate::common;
use crate::common::packing::PACK;
use crate::common::sorting::Sorter;
use crate::indexed::{self, IndexPlacement, SPREAD_INDEX};
use crate::learned_hash::{HASH_TABLE, HashTable};
use crate::learned_sort::{self, ModelCount, Passes};
use crate::partitioned_hash::{self, Learned};
use crate::prefetch::PREFETCH;
use crate::{
    AddressSpace, Environment, Executor, Family, Fanout, Join, KeyOrder, Need, Outcome, Plan, PreparedIndex,
    Settings, Visibility, indexes, shared_hash,
};

pub const AUTO: Join = Join {
    name: "auto",
    summary: "picks a join from the sizes and a sample, and says why",
    family: Family::Auto,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Lost,
    address_space: AddressSpace::Any,
    parameters: &[&PACK, &common::delivery::OVERLAP],
    stages: broadcast::stages,
    needs,
    buffers,
    homes: None,
    fanout: |_, _| Fanout::FOR_THE_CACHE,
    paper_transfer: Transfer::Pull,
    plan: Plan::Direct(run),
};

/// Up to this many rows, a table mostly stays in the last-level cache.
const SMALL: usize = 1 << 19;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pick {
    Broadcast(Lookup),
    HashIndex,
    SharedHash,
    LearnedSort,
    LearnedHash,
    PartitionedHash,
}

impl Pick {
    fn name(self) -> &'static str {
        match self {
            Self::Broadcast(_) => "broadcast",
            Self::HashIndex => indexes::hash::HASH.name,
            Self::SharedHash => shared_hash::NPHJ.name,
            Self::LearnedSort => learned_sort::BLSJ.name,
            Self::LearnedHash => partitioned_hash::LPHJ.name,
            Self::PartitionedHash => partitioned_hash::PHJ.name,
        }
    }

    fn settings(self, environment: &Environment, given: &Settings) -> Settings {
        if self == Self::LearnedSort { for_sorting(given) } else { for_hashing(environment, given) }
    }

    fn needs(self, environment: &Environment, given: &Settings) -> Vec<Need> {
        let settings = &self.settings(environment, given);
        match self {
            Self::Broadcast(_) => broadcast::needs(environment),
            Self::HashIndex => {
                let bytes = indexed::most_bytes(environment, settings, &ChainedHash::ADAPTIVE);
                let index = environment.need::<u8>(SPREAD_INDEX, |node| if node == 0 { bytes } else { 0 });
                [indexed::needs(environment, settings), broadcast::needs(environment), vec![index]].concat()
            }
            Self::SharedHash => shared_hash::needs(environment, settings),
            Self::LearnedSort => learned_sort::needs(environment, settings),
            Self::LearnedHash | Self::PartitionedHash => partitioned_hash::needs(environment, settings),
        }
    }
}

/// Whether the smaller relation is so small that the larger will not be moved.
pub fn can_broadcast(environment: &Environment) -> bool {
    Candidates::of(environment).broadcast
}

/// The joins that the sizes and the transport allow, besides the partitioning ones.
struct Candidates {
    /// A table of the whole smaller relation costs each thread little beside its probes.
    broadcast: bool,
    /// The same holds, and all nodes can probe one index on R.
    one_index: bool,
    shared_table: bool,
}

impl Candidates {
    fn of(environment: &Environment) -> Self {
        let geometry = &environment.geometry;
        let side = geometry.smaller_side();
        let is_small = geometry.rows[side] <= SMALL;
        let broadcast =
            is_small && 8 * geometry.rows[side] * geometry.all_threads() <= geometry.rows[side.other()];
        Self {
            broadcast,
            one_index: broadcast && environment.shares_memory() && side == Side::R,
            shared_table: is_small && environment.shares_memory(),
        }
    }

    /// Every join that [`choose`] can pick, or that needs the same memory as one of those.
    fn picks(&self) -> Vec<Pick> {
        let picks = [
            (self.broadcast, Pick::Broadcast(Lookup::Array)),
            (self.one_index, Pick::HashIndex),
            (!self.broadcast && self.shared_table, Pick::SharedHash),
            (!self.broadcast, Pick::PartitionedHash),
        ];
        picks.into_iter().filter_map(|(is_possible, pick)| is_possible.then_some(pick)).collect()
    }
}

/// The settings that `auto` runs a sort join with.
fn for_sorting(given: &Settings) -> Settings {
    let mut settings = given.clone();
    learned_sort::MODELS.set(&mut settings, ModelCount::Shared);
    learned_sort::PASSES.set(&mut settings, Passes::OnePass);
    learned_sort::SORTER.set(&mut settings, Sorter::Model);
    partitioned_hash::LEARNED.set(&mut settings, Learned::Both);
    HASH_TABLE.set(&mut settings, HashTable::Adaptive);
    PREFETCH.set(&mut settings, true);
    indexed::PLACEMENT.set(&mut settings, IndexPlacement::Interleave);
    settings
}

/// The settings of any other join. There, only the tables on the smaller relation have to fit the cache.
fn for_hashing(environment: &Environment, given: &Settings) -> Settings {
    let rows = environment.geometry.rows;
    let larger = rows.r.max(rows.s);
    let mut settings = for_sorting(given);
    settings.fanout = given.fanout_for(environment, larger.min(2 * rows.r.min(rows.s)));
    settings
}

/// The areas of the join that a rehearsal has picked. Without one, those of every join that could be picked.
fn needs(environment: &Environment, given: &Settings) -> Vec<Need> {
    let candidates = Candidates::of(environment);
    let picks = match environment.forecast.pick {
        Some(pick) => vec![pick],
        None if environment.inputs.both_sorted() && !candidates.shared_table && !candidates.broadcast => {
            vec![Pick::LearnedSort]
        }
        None => candidates.picks(),
    };
    picks.into_iter().flat_map(|pick| pick.needs(environment, given)).collect()
}

/// The join that a run will pick.
pub fn forecast(executor: &mut dyn Executor, given: &Settings) -> Result<Pick> {
    let traits = KeyTraits::sample(executor, stage::SETUP, given)?;
    Ok(choose(&Candidates::of(executor.environment()), &traits).0)
}

/// The most that any join which could be picked takes.
fn buffers(environment: &Environment, given: &Settings) -> usize {
    let candidates = Candidates::of(environment);
    if candidates.broadcast {
        return broadcast::buffers(environment).max(indexed::buffers(
            environment,
            given,
            &ChainedHash::ADAPTIVE,
        ));
    }
    common::buffers::splitting_join(environment, &for_hashing(environment, given))
}

fn run(executor: &mut dyn Executor, given: &Settings) -> Result<Outcome> {
    let traits = KeyTraits::sample(executor, stage::CHOOSE, given)?;
    let (pick, reason) = choose(&Candidates::of(executor.environment()), &traits);
    let settings = pick.settings(executor.environment(), given);
    executor.end_stage(stage::CHOOSE);
    let outcome = match pick {
        Pick::Broadcast(lookup) => broadcast::run(executor, lookup),
        Pick::HashIndex => indexed::build(executor, &settings, ChainedHash::ADAPTIVE, Probing::PREFETCHED)?
            .probe(executor, &settings),
        Pick::SharedHash => shared_hash::run(executor, &settings),
        Pick::LearnedSort => learned_sort::run(executor, &settings, Stores::Combined),
        Pick::LearnedHash => partitioned_hash::run_learned(executor, &settings),
        Pick::PartitionedHash => partitioned_hash::run(executor, &settings),
    }?;
    Ok(Outcome {
        choice: Some(Choice { algorithm: pick.name(), reason }),
        settings: Some(settings),
        ..outcome
    })
}

/// The first rule that applies gives the join, and the reason for the report.
fn choose(candidates: &Candidates, traits: &KeyTraits) -> (Pick, &'static str) {
    match traits {
        KeyTraits { dense: true, .. } if candidates.broadcast => (
            Pick::Broadcast(Lookup::Array),
            "one relation is small and dense, so each thread holds all of it in an array",
        ),
        KeyTraits { matching: true, sorted: false, .. } if candidates.one_index => (
            Pick::HashIndex,
            "R is small and most probes find a partner, so all share one index and no filter",
        ),
        _ if candidates.broadcast => (
            Pick::Broadcast(Lookup::FilteredIndex),
            "one relation is small, so each node indexes all of it, behind a filter",
        ),
        KeyTraits { overlapping: true, repetitive: false, .. } if candidates.shared_table => {
            (Pick::SharedHash, "one relation is small, so the other is read once and never moved")
        }
        KeyTraits { sorted: true, .. } => (Pick::LearnedSort, "both relations are sorted already"),
        KeyTraits { dense: true, .. } => {
            (Pick::LearnedHash, "the keys are dense, so most partitions' tables are arrays")
        }
        KeyTraits { repetitive: true, .. } => (
            Pick::PartitionedHash,
            "keys repeat, so threads would contend for a shared table, and a model has little to learn",
        ),
        KeyTraits { even: true, .. } => {
            (Pick::LearnedHash, "the keys are evenly spread, so one line places them")
        }
        _ => (Pick::PartitionedHash, "the keys are too lumpy for a model to beat a hash"),
    }
}
