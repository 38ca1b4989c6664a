//! `auto`: picks a join and its settings from the sizes and a small sample, on the clock.

use anyhow::Result;
use ljcoord_kernels::partition::Stores;
use ljcoord_protocol::report::{Choice, Learned, Models, Settings};
use ljcoord_protocol::{Order, Reply, Sample, Sorter};

use super::{Outcome, hash, learned_sort, steps};
use crate::engine::{Engine, Need, replies};

/// Keys drawn from each relation.
const SAMPLED: usize = 4096;
/// Up to this many rows, a shared table mostly stays in the last-level cache.
const SMALL: usize = 1 << 19;
/// From this ratio of sizes, partitioning the larger relation costs more than missing the cache.
const LOPSIDED: usize = 8;

fn wants_shared_table(engine: &Engine) -> bool {
    let [r, s] = engine.geometry.rows;
    r.min(s) <= SMALL || r.max(s) >= LOPSIDED * r.min(s)
}

fn tuned(settings: &Settings) -> Settings {
    Settings { models: Models::Shared, sorter: Sorter::Model, learned: Learned::Both, ..*settings }
}

pub fn needs(engine: &Engine, settings: &Settings) -> Vec<Need> {
    if wants_shared_table(engine) {
        hash::table_needs(engine, settings)
    } else {
        steps::needs(engine, settings)
    }
}

pub fn run(engine: &mut Engine, settings: &Settings) -> Result<Outcome> {
    let (algorithm, reason) = choose(engine, settings)?;
    engine.lap("choose");
    let outcome = match algorithm {
        "nphj" => hash::unpartitioned(engine, None),
        "blsj" => learned_sort::run(engine, &tuned(settings), Stores::Combined),
        "lphj" => hash::learned_partitioned(engine, &tuned(settings)),
        _ => hash::partitioned(engine, settings),
    }?;
    Ok(Outcome { choice: Some(Choice { algorithm, reason }), ..outcome })
}

fn choose(engine: &mut Engine, settings: &Settings) -> Result<(&'static str, &'static str)> {
    if wants_shared_table(engine) {
        return Ok(("nphj", "one relation is small, so the other is read once and never moved"));
    }
    let order = |_| Order::Sample { counts: [SAMPLED.div_ceil(engine.seats.len()); 2], seed: settings.seed };
    let samples: Vec<[Sample; 2]> =
        replies!(engine.crew.ask("choose", None, order)?, Reply::Samples(both) => both)?;
    if learned_sort::presorted(&samples) == [true; 2] {
        return Ok(("blsj", "both relations are sorted already"));
    }
    let smaller = engine.geometry.smaller_side();
    let mut keys: Vec<u64> = samples.iter().flat_map(|node| &node[smaller].keys).copied().collect();
    keys.sort_unstable();
    let (Some(low), Some(high)) = (keys.first(), keys.last()) else {
        return Ok(("phj", "no rows were sampled"));
    };
    Ok(if high - low <= 2 * engine.geometry.rows[smaller] as u64 {
        ("lphj", "the keys are dense, so each partition's table is an array")
    } else {
        ("phj", "both relations are large, and the keys are sparse or uneven")
    })
}
