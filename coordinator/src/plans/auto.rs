//! `auto`: picks a join and its settings from the sizes and a small sample, on the clock.

use anyhow::Result;
use ljcoord_kernels::Tuple;
use ljcoord_kernels::index::{self, Kind, Probing, Spec};
use ljcoord_kernels::model::Line;
use ljcoord_kernels::partition::Stores;
use ljcoord_protocol::report::{Choice, IndexPlacement, IndexSettings, Learned, Models, Settings};
use ljcoord_protocol::{Area, Order, Reply, Sample, Sorter};

use super::{Outcome, hash, indexed, learned_sort, steps};
use crate::engine::{Engine, Need, replies};
use crate::settings;

/// Keys drawn from each relation.
const SAMPLED: usize = 4096;
/// Up to this many rows, a table mostly stays in the last-level cache.
const SMALL: usize = 1 << 19;

/// What a broadcast relation is held in, unless it is dense.
const INDEX: Spec = Spec { kind: Kind::Hash, gaps: 0, spline_error: 1 };

/// The rows of the smaller relation, and of the larger.
fn sizes(engine: &Engine) -> [usize; 2] {
    let side = engine.geometry.smaller_side();
    [engine.geometry.rows[side], engine.geometry.rows[1 - side]]
}

/// Whether a table of the whole smaller relation costs each thread little beside its probes.
fn can_broadcast(engine: &Engine) -> bool {
    let [smaller, larger] = sizes(engine);
    smaller <= SMALL && 8 * smaller * engine.geometry.all_threads() <= larger
}

/// Whether all nodes could probe one index on R.
fn can_index(engine: &Engine) -> bool {
    can_broadcast(engine) && engine.shared() && engine.geometry.smaller_side() == 0
}

fn can_share_table(engine: &Engine) -> bool {
    engine.shared() && sizes(engine)[0] <= SMALL
}

/// The settings of a sort join, and of a hash join, in which only the tables have to fit the cache.
fn tuned(engine: &Engine, given: &Settings) -> [Settings; 2] {
    let index = IndexSettings { placement: IndexPlacement::Interleave, prefetch: true, ..given.index };
    let sorting =
        Settings { models: Models::Shared, sorter: Sorter::Model, learned: Learned::Both, index, ..*given };
    let [smaller, larger] = sizes(engine);
    if given.fanout != settings::fanout(engine, larger) {
        return [sorting; 2];
    }
    [sorting, Settings { fanout: settings::fanout(engine, larger.min(2 * smaller)), ..sorting }]
}

pub fn needs(engine: &Engine, settings: &Settings) -> Vec<Need> {
    let both @ [_, hashing] = tuned(engine, settings);
    let mut needs = both.map(|settings| learned_sort::needs_unless_sorted(engine, &settings)).concat();
    if can_broadcast(engine) {
        needs.push(engine.need::<Tuple>(Area::Gathered, |_| sizes(engine)[0]));
        needs.push(engine.need::<u8>(Area::Index, |_| index::most_bytes(INDEX, sizes(engine)[0])));
    }
    if can_index(engine) && !engine.sorted {
        needs.extend(indexed::needs(engine, &hashing));
        let bytes = indexed::most_bytes(engine, &hashing, Kind::Hash);
        needs.push(engine.need::<u8>(Area::SpreadIndex, |node| if node == 0 { bytes } else { 0 }));
    }
    if can_share_table(engine) {
        needs.extend(hash::table_needs(engine, settings));
    }
    needs
}

pub fn run(engine: &mut Engine, settings: &Settings) -> Result<Outcome> {
    let seen = Seen::sample(engine, settings)?;
    let (choice, [sorting, hashing]) = (choose(engine, &seen), tuned(engine, settings));
    engine.lap("choose");
    let settings = if choice.algorithm == "blsj" { sorting } else { hashing };
    let outcome = match choice.algorithm {
        "broadcast" => broadcast(engine, seen.dense),
        "hash-inlj" => {
            indexed::build(engine, &settings, Kind::Hash, Probing::Prefetched)?.probe(engine, &settings)
        }
        "nphj" => hash::unpartitioned(engine, None),
        "blsj" => learned_sort::run(engine, &settings, Stores::Combined),
        "lphj" => hash::learned_partitioned(engine, &settings),
        _ => hash::partitioned(engine, &settings),
    }?;
    Ok(Outcome { choice: Some(choice), settings: Some(settings), ..outcome })
}

fn broadcast(engine: &mut Engine, dense: bool) -> Result<Outcome> {
    engine.stage("shuffle", |_| Order::Broadcast)?;
    steps::join_shuffled(engine, None, |_| if dense { Order::ArrayJoin } else { Order::FilteredJoin(INDEX) })
}

fn choose(engine: &Engine, seen: &Seen) -> Choice {
    let (algorithm, reason) = match seen {
        Seen { dense: true, .. } if can_broadcast(engine) => {
            ("broadcast", "one relation is small and dense, so each thread holds all of it in an array")
        }
        Seen { matching: true, sorted: false, .. } if can_index(engine) => {
            ("hash-inlj", "R is small and most probes find a partner, so all share one index and no filter")
        }
        _ if can_broadcast(engine) => {
            ("broadcast", "one relation is small, so each node indexes all of it, behind a filter")
        }
        Seen { overlapping: true, repetitive: false, .. } if can_share_table(engine) => {
            ("nphj", "one relation is small, so the other is read once and never moved")
        }
        Seen { sorted: true, .. } => ("blsj", "both relations are sorted already"),
        Seen { dense: true, .. } => ("lphj", "the keys are dense, so most partitions' tables are arrays"),
        Seen { repetitive: true, .. } => (
            "phj",
            "keys repeat, so threads would contend for a shared table, and a model has little to learn",
        ),
        Seen { even: true, .. } => ("lphj", "the keys are evenly spread, so one line places them"),
        _ => ("phj", "the keys are too lumpy for a model to beat a hash"),
    };
    Choice { algorithm, reason }
}

/// What the sample says; of the smaller relation, where it names none.
struct Seen {
    /// Both relations.
    sorted: bool,
    /// Half of the other's keys lie in its range. If not, partitioning by range pays, as it leaves most of
    /// them in partitions that need no join.
    overlapping: bool,
    /// At least half of the other's rows seem to have a partner.
    matching: bool,
    /// The middle half of its rows has at most four key values a row.
    dense: bool,
    /// No stretch of its key range holds much more than its share.
    even: bool,
    /// Two of its rows are far likelier to have one key than distinct keys would make them: it is skewed,
    /// or full of duplicates.
    repetitive: bool,
}

impl Seen {
    fn sample(engine: &mut Engine, settings: &Settings) -> Result<Self> {
        const STRETCHES: usize = 128;
        let order =
            |_| Order::Sample { counts: [SAMPLED.div_ceil(engine.seats.len()); 2], seed: settings.seed };
        let samples: Vec<[Sample; 2]> =
            replies!(engine.crew.ask("choose", None, order)?, Reply::Samples(both) => both)?;
        let (side, rows) = (engine.geometry.smaller_side(), sizes(engine)[0]);
        let [mut keys, others] = [side, 1 - side]
            .map(|side| samples.iter().flat_map(|node| &node[side].keys).copied().collect::<Vec<_>>());
        keys.sort_unstable();
        let at = |index: usize| keys.get(index).copied().unwrap_or(0);
        let (low, high, count) = (at(0), at(keys.len().wrapping_sub(1)), keys.len());
        let line = Line::new(low, high, STRETCHES as u32);
        // Drawing with replacement makes count^2 / rows such pairs by itself.
        let equal_pairs: usize = keys.chunk_by(|a, b| a == b).map(|run| run.len() * (run.len() - 1)).sum();
        // The chance that a row is in the sample, were all keys distinct.
        let drawn = 1.0 - (-(count as f64) / rows.max(1) as f64).exp();
        let met = others.iter().filter(|key| keys.binary_search(key).is_ok()).count();
        Ok(Self {
            matching: 2.0 * met as f64 >= drawn * others.len() as f64,
            sorted: learned_sort::presorted(&samples) == [true; 2],
            overlapping: count == 0
                || 2 * others.iter().filter(|key| (low..=high).contains(key)).count() >= others.len(),
            dense: at(count * 3 / 4) - at(count / 4) <= 2 * rows as u64,
            even: keys
                .chunk_by(|&a, &b| line.slot(a) == line.slot(b))
                .all(|keys| keys.len() <= 3 * count / STRETCHES),
            repetitive: equal_pairs > 64 * (count * count / rows.max(1)).max(1),
        })
    }
}
