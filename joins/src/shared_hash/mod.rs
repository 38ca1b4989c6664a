//! NPHJ and LNPHJ: one table, on the smaller relation, that the threads of all nodes build and probe.
//!
//! Nothing is partitioned or shuffled. Each node holds a part of the table, and threads reach into the
//! other nodes' parts.

mod stages;

use anyhow::Result;
use ljcoord_kernels::hash::SharedTable;
use ljcoord_kernels::model::{Cdf, Spread};
use ljcoord_protocol::shuffle::Transfer;
use stages::{BuildTable, ClearTable, ProbeTable, TABLE};

use crate::common::{self, buffers, sample};
use crate::{
    AddressSpace, Environment, Executor, Family, Join, KeyOrder, Need, Outcome, Output, Plan, Settings,
    Visibility,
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
    paper_transfer: Transfer::Pull,
    plan: Plan::Direct(|executor, _| run(executor, None)),
};

pub const LNPHJ: Join = Join {
    name: "lnphj",
    summary: "NPHJ with a sampled CDF in place of the hash",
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

/// Without a `model`, a hash gives each key its slot.
pub fn run(executor: &mut dyn Executor, model: Option<Spread>) -> Result<Outcome> {
    executor.run("clear", ClearTable { model })?;
    executor.run("build", BuildTable)?;
    Ok(common::join(executor, "probe", ProbeTable)?.into())
}

fn run_learned(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    let built = executor.environment().geometry.smaller_side();
    let slots = SharedTable::homes(executor.environment().geometry.rows[built]);
    let keys = sample::draw(executor, settings, &[built])?.keys(&[built]);
    let model = Spread::new(Cdf::train(&keys, settings.fanout), &keys, slots);
    executor.end_stage("train");
    run(executor, Some(model))
}
