//! Steps that several plans share.

use anyhow::Result;
use ljcoord_kernels::model::Cdf;
use ljcoord_kernels::partition::{Rule, Stores};
use ljcoord_protocol::report::{Models, Settings};
use ljcoord_protocol::{Order, Reply, Worked};

use super::assignment::{Assignment, Claims, Counts};
use super::{Outcome, cuts, learned_sort};
use crate::engine::{Engine, Need, replies};

/// For each node and relation, the tuples in each partition.
pub type Histograms = Vec<Counts>;

/// The areas for partitioning both relations alike and shuffling them.
pub fn needs(engine: &Engine, settings: &Settings) -> Vec<Need> {
    learned_sort::needs(engine, &Settings { models: Models::Shared, ..*settings })
}

/// One sorted sample of the given relations.
pub fn sample(engine: &mut Engine, settings: &Settings, sides: &[usize]) -> Result<Vec<u64>> {
    let samples = learned_sort::sample(engine, settings, sides)?;
    let mut keys: Vec<u64> = samples.into_iter().flatten().flat_map(|sample| sample.keys).collect();
    keys.sort();
    Ok(keys)
}

pub fn histograms(
    engine: &mut Engine,
    stage: &'static str,
    order: impl Fn(usize) -> Order,
) -> Result<Histograms> {
    replies!(engine.stage(stage, order)?, Reply::Histograms(both) => both)
}

/// Partitions both relations, or all but `except`, without a model.
pub fn partition_by_rule(engine: &mut Engine, rule: &Rule, except: Option<usize>) -> Result<Histograms> {
    histograms(engine, "partition", |_| Order::PartitionBy { rule: rule.clone(), except })
}

/// Samples, trains and broadcasts one model, and partitions both relations by it.
pub fn partition_by_model(engine: &mut Engine, settings: &Settings) -> Result<Histograms> {
    let model = Cdf::train(&sample(engine, settings, &[0, 1])?, settings.fanout);
    engine.lap("train");
    engine.stage("broadcast", |_| Order::Models {
        models: vec![model.clone()],
        sorted: [false; 2],
        except: None,
    })?;
    histograms(engine, "partition", |_| Order::Partition(Stores::Combined))
}

/// Shares the partitions among the nodes, shuffles, and ends with the order `join`. If that sorts as
/// well as joins, `fused` names the stage that is charged the sorting.
pub fn shuffle_and_join(
    engine: &mut Engine,
    settings: &Settings,
    local: &Histograms,
    fused: Option<&'static str>,
    join: impl Fn(usize) -> Order,
) -> Result<Outcome> {
    Assignment::new(engine, local, |counts| aligned(engine, counts)).shuffle(engine, settings)?;
    join_shuffled(engine, fused, join)
}

pub fn aligned(engine: &Engine, counts: &Counts) -> Vec<Claims> {
    cuts::aligned(counts, &engine.geometry.threads, engine.listing != Some(true))
}

pub fn join_shuffled(
    engine: &mut Engine,
    fused: Option<&'static str>,
    join: impl Fn(usize) -> Order,
) -> Result<Outcome> {
    let worked = joined(engine, fused.unwrap_or("join"), join)?;
    if fused.is_some() {
        let all = (worked.sort_seconds + worked.join_seconds).max(f64::MIN_POSITIVE);
        engine.split_last_stage("join", worked.join_seconds / all);
    }
    Ok(Outcome { tally: worked.tally, ..Outcome::default() })
}

pub fn joined(engine: &mut Engine, stage: &'static str, order: impl Fn(usize) -> Order) -> Result<Worked> {
    Ok(replies!(engine.stage(stage, order)?, Reply::Joined(worked) => worked)?.into_iter().sum())
}
