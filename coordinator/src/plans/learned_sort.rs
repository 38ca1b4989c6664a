//! BL-SJ and LSJ: sample, train, broadcast, partition, shuffle, sort, join.

use std::ops::Range;

use anyhow::Result;
use ljcoord_kernels::Tuple;
use ljcoord_kernels::model::Cdf;
use ljcoord_kernels::partition::Stores;
use ljcoord_protocol::report::{Models, Settings};
use ljcoord_protocol::{Area, Claim, Order, Reply, Sample, Shuffle, Transfer};

use super::assignment::{Assignment, Claims, Counts};
use super::{Outcome, cuts, steps};
use crate::engine::{Engine, Need, replies};

/// The inbox and the sorted area are sized for shuffled input. They grow on the clock if that is short.
pub fn needs(engine: &Engine, settings: &Settings) -> Vec<Need> {
    let geometry = &engine.geometry;
    let (threads, all) = (&geometry.threads, geometry.all_threads());
    let joined = |node: usize| (geometry.rows[0] + geometry.rows[1]) * threads[node] / all * 17 / 16;
    let mut needs = vec![
        engine.need::<Tuple>(Area::Scratch, |node| threads[node] * geometry.scratch_tuples(settings.fanout)),
        engine.need::<usize>(Area::Directory, |node| {
            threads[node] * 2 * geometry.directory_words(settings.fanout)
        }),
    ];
    if settings.shuffle != Shuffle::Direct {
        needs.push(engine.need::<Tuple>(Area::Inbox, |node| joined(node) * (all - threads[node]) / all));
    }
    if settings.shuffle == Shuffle::RingSync || settings.transfer == Transfer::Push {
        needs.push(engine.need::<u64>(Area::Barrier, |_| 1));
        needs.push(engine.need::<[usize; 5]>(Area::Requests, |_| threads.len()));
    }
    if settings.models == Models::Separate {
        needs.push(engine.need::<Tuple>(Area::Sorted, joined));
    }
    needs
}

/// Sorted relations are partitioned where they lie, and need no scratch. They seldom need much of an
/// inbox either, so a run that writes rows, and is no benchmark, lets that grow on the clock.
pub fn needs_unless_sorted(engine: &Engine, settings: &Settings) -> Vec<Need> {
    let spared = |area| area == Area::Scratch || area == Area::Inbox && engine.listing.is_some();
    needs(engine, settings).into_iter().filter(|&(area, _)| !(engine.sorted && spared(area))).collect()
}

/// Asks off the clock whether both relations are sorted. Every repeat finds that out again for itself.
pub fn came_sorted(engine: &mut Engine) -> Result<bool> {
    let samples = engine.crew.ask("setup", None, |_| Order::Sample { counts: [0; 2], seed: 0 })?;
    Ok(presorted(&replies!(samples, Reply::Samples(both) => both)?) == [true; 2])
}

/// The stages before the shuffle. Also returns which relations came sorted.
pub fn partition(
    engine: &mut Engine,
    settings: &Settings,
    stores: Stores,
) -> Result<(Assignment, [bool; 2])> {
    let (models, presorted) = learn(engine, settings)?;
    engine.stage("broadcast", |_| Order::Models {
        models: models.clone(),
        sorted: presorted,
        except: None,
    })?;
    let local = steps::histograms(engine, "partition", |_| Order::Partition(stores))?;
    Ok((Assignment::new(engine, &local, |counts| assign(engine, &models, counts)), presorted))
}

pub fn run(engine: &mut Engine, settings: &Settings, stores: Stores) -> Result<Outcome> {
    let (assignment, presorted) = partition(engine, settings, stores)?;
    assignment.shuffle(engine, settings)?;
    let outcome = match settings.models {
        Models::Shared => steps::join_shuffled(engine, Some("sort"), |_| Order::SortJoin(settings.sorter))?,
        Models::Separate => {
            engine.reserve(vec![engine.need::<Tuple>(Area::Sorted, |node| assignment.tuples[node])])?;
            engine.stage("sort", |_| Order::Sort(settings.sorter))?;
            steps::join_shuffled(engine, None, |_| Order::ChunkedJoin)?
        }
    };
    Ok(Outcome { presorted, ..outcome })
}

/// Each node's samples; a relation that is not among `sides` gives no keys.
pub fn sample(engine: &mut Engine, settings: &Settings, sides: &[usize]) -> Result<Vec<[Sample; 2]>> {
    // Keeps a node's reply far below the cap on a frame.
    const MOST_KEYS: usize = 10_000_000;
    let geometry = engine.geometry.clone();
    let count = |side, node| {
        (geometry.chunk(side, node).len() as f64 * settings.sample_percent / 100.0).ceil() as usize
    };
    let order = |node| Order::Sample {
        counts: [0, 1].map(|side| if sides.contains(&side) { count(side, node).min(MOST_KEYS) } else { 0 }),
        seed: settings.seed,
    };
    replies!(engine.stage("sample", order)?, Reply::Samples(both) => both)
}

pub fn presorted(samples: &[[Sample; 2]]) -> [bool; 2] {
    [0, 1].map(|side| {
        let ends: Option<Vec<_>> = samples.iter().map(|node| node[side].sorted_ends.as_ref()).collect();
        ends.is_some_and(|ends| ends.into_iter().flatten().is_sorted())
    })
}

/// The models, and which relations are sorted already.
fn learn(engine: &mut Engine, settings: &Settings) -> Result<(Vec<Cdf>, [bool; 2])> {
    let samples = sample(engine, settings, &[0, 1])?;
    let train = |sides: Range<usize>| {
        let mut keys: Vec<u64> =
            samples.iter().flat_map(|node| &node[sides.clone()]).flat_map(|s| &s.keys).copied().collect();
        // The stable sort finds the nodes' sorted runs and merges them.
        keys.sort();
        Cdf::train(&keys, settings.fanout)
    };
    let models = match settings.models {
        Models::Shared => vec![train(0..2)],
        Models::Separate => vec![train(0..1), train(1..2)],
    };
    engine.lap("train");
    Ok((models, presorted(&samples)))
}

/// Cuts R's partitions by the work in both relations; a node also takes those of S that overlap its own.
fn assign(engine: &Engine, models: &[Cdf], counts: &Counts) -> Vec<Claims> {
    let [r_counts, s_counts] = counts;
    let [r_model, s_model] = models else {
        return steps::aligned(engine, counts);
    };
    let mut work = r_counts.clone();
    for (partition, &count) in s_counts.iter().enumerate().filter(|&(_, &count)| count > 0) {
        let key = s_model.least_key(partition as u32).expect("a partition with tuples has a least key");
        work[r_model.partition(key) as usize] += count;
    }
    let overlapping = |range: &Range<usize>| {
        let first = r_model.least_key(range.start as u32)?;
        let last = r_model.least_key(range.end as u32).map_or(Some(u64::MAX), |next| next.checked_sub(1))?;
        (first <= last).then(|| s_model.partition(first) as usize..s_model.partition(last) as usize + 1)
    };
    let both = |r: Claim| {
        let s = Claim::whole(overlapping(&r.partitions()).unwrap_or(0..0));
        [r, s]
    };
    cuts::by_work(&work, &engine.geometry.threads, false).into_iter().map(both).collect()
}
