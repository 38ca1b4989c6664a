//! `auto`: picks a join and its settings from the sizes and a small sample, on the clock.

use anyhow::Result;
use ljcoord_kernels::model::Line;
use ljcoord_kernels::partition::Stores;
use ljcoord_protocol::report::{Choice, Learned, Models, Settings};
use ljcoord_protocol::{Order, Reply, Sample, Sorter};

use super::{Outcome, hash, learned_sort, steps};
use crate::engine::{Engine, Need, replies};

/// Keys drawn from each relation.
const SAMPLED: usize = 4096;
/// Up to this many rows, a shared table mostly stays in the last-level cache.
const SMALL: usize = 1 << 19;

fn is_small(engine: &Engine) -> bool {
    engine.shared() && engine.geometry.rows[engine.geometry.smaller_side()] <= SMALL
}

fn tuned(settings: &Settings) -> Settings {
    Settings { models: Models::Shared, sorter: Sorter::Model, learned: Learned::Both, ..*settings }
}

pub fn needs(engine: &Engine, settings: &Settings) -> Vec<Need> {
    let table = if is_small(engine) { hash::table_needs(engine, settings) } else { Vec::new() };
    [steps::needs(engine, settings), table].concat()
}

pub fn run(engine: &mut Engine, settings: &Settings) -> Result<Outcome> {
    let choice = choose(engine, settings)?;
    engine.lap("choose");
    let outcome = match choice.algorithm {
        "nphj" => hash::unpartitioned(engine, None),
        "blsj" => learned_sort::run(engine, &tuned(settings), Stores::Combined),
        "lphj" => hash::learned_partitioned(engine, &tuned(settings)),
        _ => hash::partitioned(engine, settings),
    }?;
    Ok(Outcome { choice: Some(choice), ..outcome })
}

fn choose(engine: &mut Engine, settings: &Settings) -> Result<Choice> {
    let order = |_| Order::Sample { counts: [SAMPLED.div_ceil(engine.seats.len()); 2], seed: settings.seed };
    let samples: Vec<[Sample; 2]> =
        replies!(engine.crew.ask("choose", None, order)?, Reply::Samples(both) => both)?;
    let side = engine.geometry.smaller_side();
    let [mut smaller, larger] = [side, 1 - side]
        .map(|side| samples.iter().flat_map(|node| &node[side].keys).copied().collect::<Vec<_>>());
    smaller.sort_unstable();
    let (algorithm, reason) = if is_small(engine) && mostly_within(&larger, &smaller) {
        ("nphj", "one relation is small, so the other is read once and never moved")
    } else if learned_sort::presorted(&samples) == [true; 2] {
        ("blsj", "both relations are sorted already")
    } else if is_dense(&smaller, engine.geometry.rows[side]) {
        ("lphj", "the keys are dense, so most partitions' tables are arrays")
    } else if is_even(&smaller) {
        ("lphj", "the keys are evenly spread, so one line places them")
    } else {
        ("phj", "the keys are too lumpy for a model to beat a hash")
    };
    Ok(Choice { algorithm, reason })
}

/// Whether at least half of `keys` lie in the range of `sorted`. If not, partitioning by range pays, as
/// it leaves most of them in partitions that need no join.
fn mostly_within(keys: &[u64], sorted: &[u64]) -> bool {
    let (Some(low), Some(high)) = (sorted.first(), sorted.last()) else { return true };
    2 * keys.iter().filter(|key| (low..=high).contains(key)).count() >= keys.len()
}

/// Whether the middle half of the rows has at most four key values a row.
fn is_dense(sorted: &[u64], rows: usize) -> bool {
    !sorted.is_empty() && sorted[sorted.len() * 3 / 4] - sorted[sorted.len() / 4] <= 2 * rows as u64
}

/// Whether no stretch of the key range holds much more than its share.
fn is_even(sorted: &[u64]) -> bool {
    const STRETCHES: usize = 128;
    let (Some(&low), Some(&high)) = (sorted.first(), sorted.last()) else { return true };
    let line = Line::new(low, high, STRETCHES as u32);
    sorted
        .chunk_by(|&a, &b| line.slot(a) == line.slot(b))
        .all(|keys| keys.len() <= 3 * sorted.len() / STRETCHES)
}
