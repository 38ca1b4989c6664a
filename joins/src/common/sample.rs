//! Sampling: threads draw keys at random positions, and notice on the way if their rows are sorted.

use anyhow::Result;
use ljcoord_kernels::format::Wide;
use ljcoord_kernels::{PerSide, Side, sample};
use ljcoord_protocol::share;
use ljcoord_protocol::stage;
use ljcoord_worker::{Stage, StageContext};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::settings::KEYS_PER_PARTITION;
use crate::{Environment, Executor, Settings};

/// The samples of all nodes.
pub struct Samples(pub Vec<PerSide<NodeSample>>);

#[derive(Serialize, Deserialize)]
pub struct NodeSample {
    /// The drawn keys, sorted.
    #[serde(with = "ljcoord_protocol::raw_words")]
    keys: Vec<u64>,
    order: ChunkOrder,
}

#[derive(Serialize, Deserialize)]
enum ChunkOrder {
    Empty,
    Sorted { first: u64, last: u64 },
    Unsorted,
}

/// Runs the stage `sample`, which draws the settings' percentage of each of `sides`.
pub fn draw(executor: &mut dyn Executor, settings: &Settings, sides: &[Side]) -> Result<Samples> {
    let stages = stages(executor.environment(), settings, sides);
    executor.run_each(stage::SAMPLE, |node| stages[node]).map(Samples)
}

/// As [`draw`], for a sample that only has to say where partitions begin.
///
/// Each node sorts its keys and sends every n-th. Those are quantiles of the whole sample and nearly as
/// exact, yet the coordinator's serial work no longer grows with the rows.
pub fn draw_quantiles(executor: &mut dyn Executor, settings: &Settings, sides: &[Side]) -> Result<Samples> {
    let stages = stages(executor.environment(), settings, sides);
    let drawn: usize = stages.iter().flat_map(|stage| stage.counts).sum();
    let stride = (drawn / keys_to_send(executor.environment(), settings)).max(1);
    executor.run_each(stage::SAMPLE, |node| DrawQuantiles { sample: stages[node], stride }).map(Samples)
}

/// The coordinator merges and fits the keys alone, while all threads wait. A key costs it as much as several
/// tuples cost a thread, so where each thread has few rows, the default sample is thinned further.
fn keys_to_send(environment: &Environment, settings: &Settings) -> usize {
    const FEW_KEYS: usize = 1 << 14;
    let enough = KEYS_PER_PARTITION * settings.fanout as usize;
    match settings.fixed_sample {
        Some(_) => enough.max(FEW_KEYS),
        None => (super::buffers::rows_per_thread(environment) / 32).max(FEW_KEYS).clamp(enough / 4, enough),
    }
}

/// Draws a few thousand keys of each relation, as a part of the stage `name`.
pub fn glance(executor: &mut dyn Executor, name: &'static str, settings: &Settings) -> Result<Samples> {
    const KEYS: usize = 4096;
    let counts = PerSide::both(KEYS.div_ceil(executor.environment().nodes()));
    executor.ask(name, DrawSample { counts, seed: settings.seed }).map(Samples)
}

/// The stage of each node.
fn stages(environment: &Environment, settings: &Settings, sides: &[Side]) -> Vec<DrawSample> {
    /// This keeps a node's reply far below the limit on a message.
    const MOST_KEYS: usize = 10_000_000;
    let geometry = &environment.geometry;
    let count = |side, node| {
        let rows = if sides.contains(&side) { geometry.chunk(side, node).len() } else { 0 };
        ((rows as f64 * settings.sample_percent / 100.0).ceil() as usize).min(MOST_KEYS)
    };
    let stage = |node| DrawSample { counts: PerSide::from_fn(|side| count(side, node)), seed: settings.seed };
    geometry.nodes().map(stage).collect()
}

impl Samples {
    /// The keys that were drawn from `sides`, sorted.
    pub fn keys(&self, sides: &[Side]) -> Vec<u64> {
        let runs = self.0.iter().flat_map(|node| sides.iter().map(|&side| &node[side].keys[..]));
        sample::merged(&runs.collect::<Vec<_>>())
    }

    /// The distance from the least key that was drawn from a relation to the greatest.
    pub fn span(&self, side: Side) -> u64 {
        let keys = self.keys(&[side]);
        keys.first().zip(keys.last()).map_or(0, |(least, greatest)| greatest - least)
    }

    /// Whether each relation is sorted, within every chunk and from one chunk to the next.
    pub fn presorted(&self) -> PerSide<bool> {
        PerSide::from_fn(|side| {
            let last_key = self.0.iter().try_fold(0, |before, node| match node[side].order {
                ChunkOrder::Empty => Some(before),
                ChunkOrder::Sorted { first, last } => (before <= first).then_some(last),
                ChunkOrder::Unsorted => None,
            });
            last_key.is_some()
        })
    }
}

/// Draws this many keys, with replacement, from the node's chunk of each relation.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct DrawSample {
    pub counts: PerSide<usize>,
    pub seed: u64,
}

impl Stage for DrawSample {
    type Output = PerSide<NodeSample>;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<Self::Output> {
        Ok(PerSide::from_fn(|side| {
            let chunk = node.chunk(areas, side);
            let by_thread = node.pool.each(|thread| {
                let rows = node.rows_of_thread(side, thread);
                // This includes the neighbour's last row. On unsorted input it stops within a few tuples.
                let sorted =
                    chunk[rows.start.saturating_sub(1)..rows.end].is_sorted_by_key(|tuple| tuple.key);
                let count = share(self.counts[side], thread, node.pool.threads()).len();
                let seed =
                    self.seed ^ ((node.number as u64) << 40 | (thread as u64) << 20 | (side as u64) << 19);
                (sample::keys(Wide, &[&chunk[rows]], count, seed), sorted)
            });
            let order = match (chunk.first().zip(chunk.last()), by_thread.iter().all(|&(_, sorted)| sorted)) {
                (None, _) => ChunkOrder::Empty,
                (Some((first, last)), true) => ChunkOrder::Sorted { first: first.key, last: last.key },
                (Some(_), false) => ChunkOrder::Unsorted,
            };
            let mut keys: Vec<u64> =
                node.pool.install(|| by_thread.into_par_iter().flat_map_iter(|(keys, _)| keys).collect());
            node.pool.install(|| keys.par_sort_unstable());
            NodeSample { keys, order }
        }))
    }
}

/// Draws a sample, and keeps one in `stride` of its sorted keys.
#[derive(Serialize, Deserialize)]
pub struct DrawQuantiles {
    sample: DrawSample,
    stride: usize,
}

impl Stage for DrawQuantiles {
    type Output = PerSide<NodeSample>;

    fn run(self, context: &mut StageContext) -> Result<Self::Output> {
        let mut samples = self.sample.run(context)?;
        if self.stride == 1 {
            return Ok(samples);
        }
        for side in Side::BOTH {
            // Runs start at different offsets, or their kept keys would bunch at the same quantiles.
            let run = 2 * context.node.number + side as usize;
            let offset = (2 * run + 1) * self.stride / (4 * context.node.geometry.threads.len());
            samples[side].keys =
                samples[side].keys.iter().copied().skip(offset).step_by(self.stride).collect();
        }
        Ok(samples)
    }
}
