//! The partitioned and the non-partitioned hash join, each with a hash function or a model.

use anyhow::Result;
use ljcoord_kernels::hash::{Placement, SharedTable};
use ljcoord_kernels::model::{Cdf, Spread};
use ljcoord_kernels::partition::Rule;
use ljcoord_protocol::report::{Learned, Settings};
use ljcoord_protocol::{Area, Order};

use super::{Outcome, steps};
use crate::engine::{Engine, Need};

pub fn partitioned(engine: &mut Engine, settings: &Settings) -> Result<Outcome> {
    let local = steps::partition_by_rule(engine, &Rule::Hash { buckets: settings.fanout }, None)?;
    let placement = Placement::Hash { partitions: settings.fanout };
    steps::shuffle_and_join(engine, settings, &local, None, |_| Order::HashJoin(placement))
}

pub fn learned_partitioned(engine: &mut Engine, settings: &Settings) -> Result<Outcome> {
    let local = steps::partition_by_model(engine, settings)?;
    let placement = match settings.learned {
        Learned::Partition => Placement::Hash { partitions: 1 },
        Learned::Both => Placement::Learned,
    };
    steps::shuffle_and_join(engine, settings, &local, None, |_| Order::HashJoin(placement))
}

fn built_rows(engine: &Engine) -> usize {
    engine.geometry.rows[engine.geometry.smaller_side()]
}

pub fn table_needs(engine: &Engine, _: &Settings) -> Vec<Need> {
    let links = if engine.listing.is_some() { 2 * built_rows(engine) } else { 0 };
    let per_thread = (SharedTable::words(built_rows(engine)) + links).div_ceil(engine.geometry.all_threads());
    vec![engine.need::<u64>(Area::Table, |node| per_thread * engine.geometry.threads[node])]
}

pub fn learned_unpartitioned(engine: &mut Engine, settings: &Settings) -> Result<Outcome> {
    let sample = steps::sample(engine, settings, &[engine.geometry.smaller_side()])?;
    let model =
        Spread::new(Cdf::train(&sample, settings.fanout), &sample, SharedTable::homes(built_rows(engine)));
    engine.lap("train");
    unpartitioned(engine, Some(model))
}

/// Nothing is shuffled: threads reach into the other nodes' parts of the table.
pub fn unpartitioned(engine: &mut Engine, model: Option<Spread>) -> Result<Outcome> {
    engine.stage("clear", |_| Order::ClearTable(model.clone()))?;
    engine.stage("build", |_| Order::BuildTable)?;
    let tally = steps::joined(engine, "probe", |_| Order::ProbeTable)?.tally;
    Ok(Outcome { tally, ..Outcome::default() })
}
