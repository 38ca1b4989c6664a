//! Partitioning: each thread scatters its own rows into its own scratch, by a model or by a rule.

use anyhow::Result;
use ljcoord_kernels::format::{Encoded, Encoding, Packing, Wide};
use ljcoord_kernels::model::{Cdf, KeyRange};
use ljcoord_kernels::partition::{BlockList, PartitionMap, Rule, Stores, scatter};
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::{PerSide, Side, Tuple, with_encoding};
use ljcoord_protocol::{Area, Geometry, stage};
use ljcoord_worker::shuffle::{Histogram, Partitioned, ScratchLayout};
use ljcoord_worker::{Areas, Node, Stage, StageContext};
use serde::{Deserialize, Serialize};

use super::{packing, sample};
use crate::{Environment, Executor, Settings};

/// What partitioning has made.
pub struct Partitions {
    /// One for each node.
    pub histograms: Vec<Histogram>,
    pub tuple_bytes: usize,
}

/// Scatters by a rule. With a `packing`, the tuples are packed if all of them fit.
pub fn by_rule(
    executor: &mut dyn Executor,
    rule: Rule,
    treatments: PerSide<Treatment>,
    packing: Option<Packing>,
) -> Result<Partitions> {
    let fanout = rule.buckets();
    Partition { by: Classifier::Rule(rule), treatments, stores: Stores::Combined, packing }
        .on_all_nodes(executor, fanout)
}

/// Broadcasts models, and partitions by them.
pub fn by_models(
    executor: &mut dyn Executor,
    models: &Models,
    treatments: PerSide<Treatment>,
    stores: Stores,
    packing: Option<Packing>,
) -> Result<Partitions> {
    executor.run(stage::BROADCAST, InstallModels(models.clone()))?;
    Partition { by: Classifier::Models, treatments, stores, packing }
        .on_all_nodes(executor, models.of(Side::R).partitions())
}

/// As [`by_models`], but into ranges that are each several of the models' partitions.
pub fn by_coarse_models(
    executor: &mut dyn Executor,
    models: &Models,
    coarsening: Coarsening,
    treatments: PerSide<Treatment>,
    stores: Stores,
) -> Result<Partitions> {
    executor.run(stage::BROADCAST, InstallModels(models.clone()))?;
    Partition { by: Classifier::CoarseModels(coarsening), treatments, stores, packing: None }
        .on_all_nodes(executor, coarsening.ranges)
}

/// Groups consecutive fine partitions into ranges of about equal size.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Coarsening {
    fine: u32,
    ranges: u32,
    /// The ranges for each fine partition, times 2^32.
    scale: u64,
}

impl Coarsening {
    pub fn new(fine: u32, ranges: u32) -> Self {
        Self { fine, ranges, scale: (u64::from(ranges) << 32) / u64::from(fine) }
    }

    fn range_of(self, partition: u32) -> u32 {
        ((u64::from(partition) * self.scale) >> 32) as u32
    }

    pub fn fine_partitions(self, range: usize) -> std::ops::Range<usize> {
        let first = |range: usize| ((range as u64) << 32).div_ceil(self.scale).min(self.fine.into()) as usize;
        first(range)..first(range + 1)
    }
}

/// Samples both relations, trains one model on them, and scatters both by it.
pub fn by_shared_model(executor: &mut dyn Executor, settings: &Settings) -> Result<Partitions> {
    let keys = sample::draw_quantiles(executor, settings, &Side::BOTH)?.keys(&Side::BOTH);
    let model = Cdf::train(&keys, settings.fanout);
    let packing = packing::for_model(executor.environment(), settings, &keys, &model);
    executor.end_stage(stage::TRAIN);
    by_models(executor, &Models::Shared(model), PerSide::both(Treatment::Scatter), Stores::Combined, packing)
}

/// The CDFs that partition the relations. Both have the same number of partitions.
#[derive(Clone, Serialize, Deserialize)]
pub enum Models {
    /// One for both, so that their partitions line up.
    Shared(Cdf),
    Separate(PerSide<Cdf>),
}

impl Models {
    pub fn of(&self, side: Side) -> &Cdf {
        match self {
            Self::Shared(model) => model,
            Self::Separate(models) => &models[side],
        }
    }
}

/// The keys that a partition can have under a model that both relations share, as `encoding` has left them.
/// Without such a model, it can have any.
pub fn bounds(models: Option<&Models>, encoding: impl Encoding, partition: usize) -> KeyRange {
    let keys = match models {
        Some(Models::Shared(model)) => model.keys_of(partition as u32),
        _ => None,
    };
    keys.map_or(KeyRange::ALL, |keys| keys.offset_from(encoding.base(partition)))
}

/// Leaves the [`Models`].
#[derive(Serialize, Deserialize)]
pub struct InstallModels(Models);

impl Stage for InstallModels {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        context.state.put(self.0);
        Ok(())
    }
}

/// What partitioning does with one relation.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Treatment {
    Scatter,
    /// The relation came sorted, so its partitions are found where it lies.
    CutInPlace,
    /// All its partitions stay empty.
    Skip,
    /// The same, but it gets its room in the scratch, for a later stage to fill.
    LeaveRoom,
}

impl Treatment {
    pub fn unless_sorted(presorted: bool) -> Self {
        if presorted { Self::CutInPlace } else { Self::Scatter }
    }

    /// Scatters one relation and skips the other.
    pub fn only(scattered: Side) -> PerSide<Self> {
        PerSide::from_fn(|side| if side == scattered { Self::Scatter } else { Self::Skip })
    }
}

#[derive(Clone, Serialize, Deserialize)]
enum Classifier {
    /// The [`Models`] that an earlier stage has left.
    Models,
    CoarseModels(Coarsening),
    Rule(Rule),
}

/// The function from a key to its partition, for one relation.
#[derive(Clone, Copy)]
enum PartitionFunction<'a> {
    Model(&'a Cdf),
    CoarseModel(&'a Cdf, Coarsening),
    Rule(&'a Rule),
}

impl PartitionFunction<'_> {
    fn fanout(self) -> u32 {
        match self {
            Self::Model(model) => model.partitions(),
            Self::CoarseModel(_, coarsening) => coarsening.ranges,
            Self::Rule(rule) => rule.buckets(),
        }
    }

    fn of_key(self, key: u64) -> u32 {
        match self {
            Self::Model(model) => model.partition(key),
            Self::CoarseModel(model, coarsening) => coarsening.range_of(model.partition(key)),
            Self::Rule(rule) => rule.bucket(key),
        }
    }

    fn of_batch(self, simd: Simd, batch: &[Tuple], out: &mut [u32]) {
        match self {
            Self::Model(model) => model.partitions_of(simd, Wide, batch, out),
            Self::CoarseModel(model, coarsening) => {
                model.partitions_of(simd, Wide, batch, out);
                out.iter_mut().for_each(|partition| *partition = coarsening.range_of(*partition));
            }
            Self::Rule(rule) => rule.buckets_of(simd, Wide, batch, out),
        }
    }
}

/// Leaves [`Partitioned`], and returns the node's histogram. It does neither if a tuple does not fit the
/// packing.
#[derive(Clone, Serialize, Deserialize)]
pub struct Partition {
    by: Classifier,
    treatments: PerSide<Treatment>,
    stores: Stores,
    /// No relation that is cut in place can be packed.
    packing: Option<Packing>,
}

impl Partition {
    fn on_all_nodes(self, executor: &mut dyn Executor, fanout: u32) -> Result<Partitions> {
        let partitions = match self.attempt(executor, fanout)? {
            Some(partitions) => partitions,
            None => {
                Self { packing: None, ..self }.attempt(executor, fanout)?.expect("wide tuples always fit")
            }
        };
        executor.end_stage(stage::PARTITION);
        Ok(partitions)
    }

    fn attempt(&self, executor: &mut dyn Executor, fanout: u32) -> Result<Option<Partitions>> {
        let tuple_bytes = Packing::tuple_bytes(self.packing.as_ref());
        let environment = executor.environment();
        let environment =
            Environment { geometry: self.without_skipped(&environment.geometry), ..environment.clone() };
        let [scratch, directory] = super::scatter_needs(&environment, fanout, tuple_bytes);
        executor.reserve(self.needs_scratch().then_some(scratch).into_iter().chain([directory]).collect())?;
        let histograms: Option<_> = executor.ask(stage::PARTITION, self.clone())?.into_iter().collect();
        Ok(histograms.map(|histograms| Partitions { histograms, tuple_bytes }))
    }

    fn without_skipped(&self, geometry: &Geometry) -> Geometry {
        let skipped = Side::BOTH.into_iter().find(|&side| self.treatments[side] == Treatment::Skip);
        skipped.map_or_else(|| geometry.clone(), |side| geometry.without(side))
    }

    fn needs_scratch(&self) -> bool {
        self.treatments != PerSide::both(Treatment::CutInPlace)
    }

    /// The maps of each of the node's threads.
    fn partition<E: Encoding>(
        &self,
        encoding: E,
        node: &Node,
        areas: &mut Areas,
        functions: PerSide<PartitionFunction>,
    ) -> Option<Vec<PerSide<PartitionMap>>> {
        let layout = ScratchLayout::new(&self.without_skipped(&node.geometry), functions.r.fanout());
        let of_thread = |areas: &Areas, thread: usize, scratch: &mut [Encoded<E>]| {
            let mut map = |side: Side| {
                let chunk = node.chunk(areas, side);
                let rows = node.rows_of_thread(side, thread);
                match self.treatments[side] {
                    Treatment::Skip | Treatment::LeaveRoom => Some(PartitionMap::empty(layout.fanout)),
                    Treatment::CutInPlace => {
                        let partition_of = |tuple: &Tuple| functions[side].of_key(tuple.key);
                        Some(PartitionMap::of_sorted(
                            chunk,
                            BlockList::contiguous(rows),
                            layout.fanout,
                            partition_of,
                        ))
                    }
                    Treatment::Scatter => {
                        let classify = |batch: &[Tuple], out: &mut [u32]| {
                            functions[side].of_batch(node.simd, batch, out)
                        };
                        let output = &mut scratch[layout.offset(side)..];
                        let shape = layout.shapes[side];
                        let map = scatter(
                            node.simd,
                            encoding,
                            self.stores,
                            shape,
                            &[&chunk[rows]],
                            output,
                            &classify,
                        );
                        Some(map?.moved_by(layout.offset(side)))
                    }
                }
            };
            Some(PerSide { r: map(Side::R)?, s: map(Side::S)? })
        };
        let by_thread = if self.needs_scratch() {
            areas.writing(Area::Scratch, |scratch: &mut [Encoded<E>], areas| {
                let rooms = scratch.chunks_mut(layout.thread_tuples());
                node.pool.each_with(rooms, |thread, room| of_thread(areas, thread, room))
            })
        } else {
            node.pool.each(|thread| of_thread(areas, thread, &mut []))
        };
        by_thread.into_iter().collect()
    }
}

impl Stage for Partition {
    type Output = Option<Histogram>;

    fn run(self, context: &mut StageContext) -> Result<Option<Histogram>> {
        let StageContext { node, areas, state, .. } = context;
        let functions = match &self.by {
            Classifier::Rule(rule) => PerSide::both(PartitionFunction::Rule(rule)),
            &Classifier::CoarseModels(coarsening) => {
                let models: &Models = state.get()?;
                PerSide::from_fn(|side| PartitionFunction::CoarseModel(models.of(side), coarsening))
            }
            Classifier::Models => {
                let models: &Models = state.get()?;
                PerSide::from_fn(|side| PartitionFunction::Model(models.of(side)))
            }
        };
        let layout = ScratchLayout::new(&self.without_skipped(&node.geometry), functions.r.fanout());
        let maps = with_encoding!(&self.packing, |encoding| self.partition(encoding, node, areas, functions));
        let Some(maps) = maps else { return Ok(None) };
        let source = |side| {
            if self.treatments[side] == Treatment::CutInPlace {
                node.geometry.area(side)
            } else {
                Area::Scratch
            }
        };
        Partitioned { layout, sources: PerSide::from_fn(source), packing: self.packing, maps }
            .publish(context)
            .map(Some)
    }
}

#[cfg(test)]
mod tests {
    use super::Coarsening;

    #[test]
    fn each_fine_partition_is_among_those_of_its_range() {
        for (fine, ranges) in
            [(1, 1), (1, 7), (3, 4096), (10_000, 80), (10_000, 3), (1 << 20, 1), (1 << 20, 4095)]
        {
            let coarsening = Coarsening::new(fine, ranges);
            let listed = (0..ranges).flat_map(|range| {
                coarsening.fine_partitions(range as usize).map(move |number| (number as u32, range))
            });
            assert!(
                listed.eq((0..fine).map(|number| (number, coarsening.range_of(number)))),
                "{fine} {ranges}"
            );
        }
    }
}
