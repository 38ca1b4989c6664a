//! NPHJ and LNPHJ: one table, on the smaller relation, that the threads of all nodes build and probe.
//!
//! Nothing is partitioned or shuffled. Each node holds a part of the table, and threads reach into the
//! other nodes' parts.

mod stages;

use anyhow::Result;
use ljcoord_kernels::hash::{Collisions, HashFunction, Homes, SharedTable};
use ljcoord_kernels::model::{Cdf, Spread};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_protocol::stage;
use stages::{BuildTable, ClearTable, ProbeTable, TABLE, TableSettings};

use crate::common::{buffers, sample};
use crate::learned_hash::{self, HASH_TABLE, HashTable};
use crate::prefetch::PREFETCH;
use crate::{
    AddressSpace, Environment, Executor, Family, Fanout, FanoutUnit, Join, KeyOrder, Need, Outcome, Output,
    Plan, Settings, Visibility,
};

pub const NPHJ: Join = Join {
    name: "nphj",
    summary: "one lock-free hash table, shared by all nodes",
    family: Family::Hash,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Lost,
    address_space: AddressSpace::Shared { instead: "phj or lphj" },
    parameters: &[],
    stages: |table| _ = table.add::<ClearTable>().add::<BuildTable>().add::<ProbeTable>(),
    needs,
    buffers: buffers::sampling,
    homes: None,
    fanout: |_, _| Fanout::UNUSED,
    paper_transfer: Transfer::Pull,
    plan: Plan::Direct(run),
};

pub const LNPHJ: Join = Join {
    name: "lnphj",
    summary: "NPHJ with a sampled CDF in place of the hash",
    parameters: &[&HASH_TABLE],
    fanout: |_, settings| Fanout::as_in_blsj(FanoutUnit::ModelPieces, settings),
    plan: Plan::Direct(run_learned),
    ..NPHJ
};

pub fn needs(environment: &Environment, _: &Settings) -> Vec<Need> {
    let geometry = &environment.geometry;
    let rows = geometry.rows[geometry.smaller_side()];
    let link_words = if environment.output == Output::Count { 0 } else { 2 * rows };
    let per_thread = (SharedTable::words(rows) + link_words).div_ceil(geometry.all_threads());
    vec![environment.need::<u64>(TABLE, |node| per_thread * geometry.threads[node])]
}

pub fn run(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    let built = executor.environment().geometry.smaller_side();
    let span = sample::glance(executor, stage::CLEAR, settings)?.span(built);
    let function = HashFunction::for_keys(executor.environment().geometry.rows[built], span);
    let table = TableSettings {
        homes: Homes::Hashed(function),
        collisions: Collisions::Jump,
        prefetching: PREFETCH.get(settings),
    };
    build_and_probe(executor, table)
}

fn run_learned(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    /// With fewer sampled keys for each piece of the model, chance alone overfills stretches of the table.
    const KEYS_PER_PIECE: usize = 128;
    let built = executor.environment().geometry.smaller_side();
    let slots = SharedTable::homes(executor.environment().geometry.rows[built]);
    let mut keys = sample::draw(executor, settings, &[built])?.keys(&[built]);
    let (model, collisions) = match HASH_TABLE.get(settings) {
        HashTable::Adaptive => {
            (Spread::new(Cdf::train(&keys, settings.fanout), &keys, slots), Collisions::Jump)
        }
        HashTable::Plain => {
            // The table holds each key once, however often it repeats.
            keys.dedup();
            let pieces = (keys.len() / KEYS_PER_PIECE).clamp(1, settings.fanout as usize) as u32;
            (Spread::fitted(Cdf::train_straight(&keys, pieces), &keys, slots), Collisions::Walk)
        }
    };
    executor.end_stage(stage::TRAIN);
    build_and_probe(
        executor,
        TableSettings { homes: Homes::Predicted(model), collisions, prefetching: PREFETCH.get(settings) },
    )
}

fn build_and_probe(executor: &mut dyn Executor, table: TableSettings) -> Result<Outcome> {
    executor.run(stage::CLEAR, ClearTable(table))?;
    let fired_in_build = executor.run(stage::BUILD, BuildTable)?.contains(&true);
    let outcome = learned_hash::join(executor, stage::PROBE, ProbeTable)?;
    Ok(Outcome { guard_fired: outcome.guard_fired || fired_in_build, ..outcome })
}
