//! The indexed nested-loop joins: R is sorted and indexed off the clock, and S probes on it.

use std::time::Instant;

use anyhow::Result;
use ljcoord_kernels::Tuple;
use ljcoord_kernels::index::{self, Kind, Probing, Profile, Spec};
use ljcoord_kernels::model::Cdf;
use ljcoord_kernels::partition::{Rule, Stores};
use ljcoord_protocol::report::{IndexPlacement, Lookups, Settings};
use ljcoord_protocol::{Area, Claim, Order, Part, Reply, Sorter};

use super::assignment::Assignment;
use super::{Outcome, cuts, learned_sort, steps};
use crate::engine::{Engine, Need, replies};

/// An index in the workers' memory.
pub struct Built {
    /// The index that each node probes.
    images: Vec<Part>,
    /// For a partitioned index: the nodes that have keys, and the greatest key of each.
    ranges: Option<Vec<(usize, u64)>>,
    probing: Probing,
    /// Over all nodes, every copy included.
    pub bytes: usize,
    pub seconds: f64,
    /// Faulting the index's pages, which is set-up here as it is for any join's scratch.
    pub setup_seconds: f64,
}

fn spec(kind: Kind, settings: &Settings) -> Spec {
    Spec { kind, gaps: settings.index.gaps, spline_error: settings.index.spline_error }
}

/// Whether one node builds the whole index from the others' sorted ranges.
fn gathers(engine: &Engine, settings: &Settings) -> bool {
    settings.index.placement != IndexPlacement::Partition && engine.seats.len() > 1
}

/// All but the index itself, whose size is known once it is trained.
pub fn needs(engine: &Engine, settings: &Settings) -> Vec<Need> {
    let (geometry, mut needs) = (&engine.geometry, steps::needs(engine, settings));
    let share = |node: usize| geometry.chunk(0, node).len() * 17 / 16;
    needs.push(engine.need::<Tuple>(Area::Sorted, share));
    if gathers(engine, settings) {
        needs.push(engine.need::<Tuple>(Area::Gathered, |node| if node == 0 { geometry.rows[0] } else { 0 }));
    }
    if settings.index.placement == IndexPlacement::Partition {
        let fanout = engine.seats.len() as u32;
        needs.extend(steps::needs(engine, &Settings { fanout, ..*settings }));
    }
    needs
}

/// About the most that the index can take.
pub fn most_bytes(engine: &Engine, settings: &Settings, kind: Kind) -> usize {
    let copies = if settings.index.placement == IndexPlacement::Replicate { engine.seats.len() } else { 1 };
    copies * index::most_bytes(spec(kind, settings), engine.geometry.rows[0])
}

/// Sorts R as BL-SJ does. Returns each node's range.
fn sort(engine: &mut Engine, settings: &Settings) -> Result<Vec<Part>> {
    let samples = learned_sort::sample(engine, settings, &[0])?;
    let mut keys: Vec<u64> = samples.iter().flat_map(|node| &node[0].keys).copied().collect();
    keys.sort();
    let (model, sorted) = (Cdf::train(&keys, settings.fanout), [learned_sort::presorted(&samples)[0], false]);
    engine.stage("broadcast", |_| Order::Models { models: vec![model.clone()], sorted, except: Some(1) })?;
    let local = steps::histograms(engine, "partition", |_| Order::Partition(Stores::Combined))?;
    let mut rows: Vec<usize> = Vec::new();
    let assignment = Assignment::new(engine, &local, |[counts, _]| {
        let claims = cuts::by_work(counts, &engine.geometry.threads, false);
        rows = claims.iter().map(|claim| counts[claim.partitions()].iter().sum()).collect();
        claims.into_iter().map(|claim| [claim, Claim(0..0)]).collect()
    });
    assignment.shuffle(engine, settings)?;
    engine.reserve(vec![engine.need::<Tuple>(Area::Sorted, |node| rows[node])])?;
    engine.stage("sort", |_| Order::Sort(Sorter::Model))?;
    Ok(engine
        .nodes()
        .map(|node| Part { node, area: Area::Sorted, bytes: rows[node] * size_of::<Tuple>() })
        .collect())
}

/// Has each node with `sorted` tuples train an index. Returns its bytes and its greatest key.
fn train(engine: &mut Engine, spec: Spec, sorted: &[Part]) -> Result<Vec<(usize, Option<u64>)>> {
    let alone = sorted.len() < engine.seats.len() && engine.shared();
    let cpus = alone.then(|| engine.seats.iter().flat_map(|seat| &seat.cpus).copied().collect::<Vec<_>>());
    let order = |node: usize| {
        sorted.get(node).map_or(Order::Idle, |&sorted| Order::TrainIndex { spec, sorted, cpus: cpus.clone() })
    };
    let trained = engine.stage("train", order)?.into_iter().take(sorted.len());
    replies!(trained, Reply::Trained { bytes, last_key } => (bytes, last_key))
}

pub fn build(engine: &mut Engine, settings: &Settings, kind: Kind, probing: Probing) -> Result<Built> {
    let (started, placement) = (Instant::now(), settings.index.placement);
    let mut sorted = sort(engine, settings)?;
    if gathers(engine, settings) {
        let parts = |node| if node == 0 { sorted.clone() } else { Vec::new() };
        engine.stage("gather", |node| Order::Gather { into: Area::Gathered, parts: parts(node) })?;
        sorted =
            vec![Part { node: 0, area: Area::Gathered, bytes: sorted.iter().map(|part| part.bytes).sum() }];
    }
    let trained = train(engine, spec(kind, settings), &sorted)?;
    let image = |node: usize| match placement {
        IndexPlacement::Interleave => Part { node: 0, area: Area::SpreadIndex, bytes: trained[0].0 },
        IndexPlacement::Replicate if node == 0 => Part { node, area: Area::Index, bytes: trained[0].0 },
        IndexPlacement::Replicate => Part { node, area: Area::IndexCopy, bytes: trained[0].0 },
        IndexPlacement::Partition => Part { node, area: Area::Index, bytes: trained[node].0 },
    };
    let images: Vec<Part> = engine.nodes().map(image).collect();
    let held: Vec<Part> = engine.nodes().filter(|&node| images[node].node == node).map(image).collect();

    let reserving = Instant::now();
    let need = |area: Area| {
        let here = |node| held.iter().find(|part| (part.node, part.area) == (node, area));
        engine.need::<u8>(area, |node| here(node).map_or(0, |part| part.bytes))
    };
    let (first, last) = (held[0].area, held[held.len() - 1].area);
    let needs = vec![need(first), need(last)];
    engine.release(|area| Area::INDEXES.contains(&area) && area != first && area != last)?;
    engine.reserve(needs)?;
    let setup_seconds = reserving.elapsed().as_secs_f64();

    engine.stage("build", |_| Order::WriteIndex(first))?;
    if last == Area::IndexCopy {
        let parts = |node| if node == 0 { Vec::new() } else { vec![images[0]] };
        engine.stage("copy", |node| Order::Gather { into: last, parts: parts(node) })?;
    }
    let last_keys = trained.iter().enumerate().filter_map(|(node, &(_, key))| Some((node, key?)));
    Ok(Built {
        ranges: (placement == IndexPlacement::Partition).then(|| last_keys.collect()),
        probing: if matches!(kind, Kind::Hash | Kind::Cuckoo) && !settings.index.prefetch {
            Probing::Plain
        } else {
            probing
        },
        bytes: held.iter().map(|part| part.bytes).sum(),
        images,
        seconds: started.elapsed().as_secs_f64() - setup_seconds,
        setup_seconds,
    })
}

impl Built {
    pub fn probe(&self, engine: &mut Engine, settings: &Settings) -> Result<Outcome> {
        if let Some(ranges) = &self.ranges {
            // The last range is open at its upper end. Without any, the first node finds nothing.
            let splitters = ranges.iter().rev().skip(1).rev().map(|&(_, last_key)| last_key).collect();
            let local = steps::partition_by_rule(engine, &Rule::Splitters(splitters), Some(0))?;
            let bucket = |node| {
                ranges
                    .iter()
                    .position(|range| range.0 == node)
                    .or((ranges.is_empty() && node == 0).then_some(0))
            };
            let claims =
                |node| [Claim(0..0), Claim::whole(bucket(node).map_or(0..0, |bucket| bucket..bucket + 1))];
            Assignment::new(engine, &local, |_| engine.nodes().map(claims).collect())
                .shuffle(engine, settings)?;
        }
        let (probing, cache_bytes) = (self.probing, engine.topology.l2_bytes as usize);
        let order = |node: usize| Order::ProbeIndex { image: self.images[node], probing, cache_bytes };
        Ok(Outcome { tally: steps::joined(engine, "probe", order)?.tally, ..Outcome::default() })
    }

    /// Repeats the last probes with clocks and counts that the timed pass does without.
    pub fn profile(&self, engine: &mut Engine) -> Result<Lookups> {
        let nodes = engine.crew.ask("profile", None, |node| Order::ProfileIndex(self.images[node]))?;
        let all: Profile = replies!(nodes, Reply::Profile(profile) => profile)?.into_iter().sum();
        let threads = engine.geometry.all_threads() as f64;
        Ok(Lookups {
            probes: all.probes,
            predict_seconds: all.predict_seconds / threads,
            search_seconds: all.search_seconds / threads,
            mean_steps: all.steps as f64 / all.probes.max(1) as f64,
        })
    }
}
