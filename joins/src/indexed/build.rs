//! The plan that builds an index: sort R, gather it if one index covers it all, train, write, copy.

use std::time::Instant;

use anyhow::Result;
use ljcoord_kernels::index::{self, Probing, Structure};
use ljcoord_kernels::model::Cdf;
use ljcoord_kernels::partition::Stores;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::{Area, AreaPart};
use ljcoord_worker::Gather;
use ljcoord_worker::shuffle::PartitionRange;

use super::probe::{BuiltIndex, KeyRange};
use super::stages::{TrainIndex, Trained, WriteIndex};
use super::{INDEX, INDEX_COPY, IndexPlacement, IndexType, PLACEMENT, SPREAD_INDEX};
use crate::common::assignment::Assignment;
use crate::common::cuts::{self, HotPartitions};
use crate::common::partition::{self, Models, Treatment};
use crate::common::sorting::{SORTED, SortPartitions, Sorter};
use crate::common::{self, GATHERED, sample};
use crate::{Environment, Executor, IndexCost, Need, Settings};

/// Whether the first node builds the whole index from the others' sorted ranges.
fn gathers(environment: &Environment, settings: &Settings) -> bool {
    PLACEMENT.get(settings) != IndexPlacement::Partition && environment.nodes() > 1
}

/// All areas but the index itself, whose size is known once it is trained.
pub fn needs(environment: &Environment, settings: &Settings) -> Vec<Need> {
    let geometry = &environment.geometry;
    let mut needs = common::shuffle_needs(environment, settings);
    needs.push(environment.need::<Tuple>(SORTED, |node| geometry.chunk(Side::R, node).len() * 17 / 16));
    if gathers(environment, settings) {
        needs.push(environment.need::<Tuple>(GATHERED, |node| if node == 0 { geometry.rows.r } else { 0 }));
    }
    if PLACEMENT.get(settings) == IndexPlacement::Partition {
        let of_probes = Settings { fanout: environment.nodes() as u32, ..settings.clone() };
        needs.extend(common::shuffle_needs(environment, &of_probes));
    }
    needs
}

/// About the most that the index can take, with all its copies.
pub fn most_bytes(environment: &Environment, settings: &Settings, structure: &dyn Structure) -> usize {
    let copies = if PLACEMENT.get(settings) == IndexPlacement::Replicate { environment.nodes() } else { 1 };
    copies * index::most_bytes(structure, environment.geometry.rows.r)
}

pub fn build<I: IndexType>(
    executor: &mut dyn Executor,
    settings: &Settings,
    structure: I,
    probing: Probing,
) -> Result<BuiltIndex<I>> {
    let started = Instant::now();
    let placement = PLACEMENT.get(settings);
    let mut sorted = sort_r(executor, settings)?;
    if gathers(executor.environment(), settings) {
        sorted = vec![gather_on_first_node(executor, &sorted)?];
    }
    let trained = train(executor, &structure, &sorted)?;
    let images = images(executor.environment(), placement, &trained);
    let held: Vec<AreaPart> = images
        .iter()
        .enumerate()
        .filter(|(node, image)| image.node == *node)
        .map(|(_, &image)| image)
        .collect();

    let reserving = Instant::now();
    reserve_images(executor, &held)?;
    let setup_seconds = reserving.elapsed().as_secs_f64();

    executor.run("build", WriteIndex { into: held[0].area })?;
    if held.iter().any(|image| image.area == INDEX_COPY) {
        let parts = |node| if node == 0 { Vec::new() } else { vec![images[0]] };
        executor.run_each("copy", |node| Gather { into: INDEX_COPY, parts: parts(node) })?;
    }
    let range = |(node, trained): (usize, &Trained)| Some(KeyRange { node, last_key: trained.last_key? });
    Ok(BuiltIndex {
        structure,
        probing,
        images,
        ranges: (placement == IndexPlacement::Partition)
            .then(|| trained.iter().enumerate().filter_map(range).collect()),
        cost: IndexCost {
            bytes: held.iter().map(|image| image.bytes).sum(),
            build_seconds: started.elapsed().as_secs_f64() - setup_seconds,
            setup_seconds,
        },
    })
}

/// Sorts R as BL-SJ does. Returns each node's key range of it.
fn sort_r(executor: &mut dyn Executor, settings: &Settings) -> Result<Vec<AreaPart>> {
    let samples = sample::draw(executor, settings, &[Side::R])?;
    let models = Models::Shared(Cdf::train(&samples.keys(&[Side::R]), settings.fanout));
    let treatments = PerSide { r: Treatment::unless_sorted(samples.presorted().r), s: Treatment::Skip };
    let histograms = partition::by_models(executor, &models, treatments, Stores::Combined)?;
    let environment = executor.environment();
    let mut rows: Vec<usize> = Vec::new();
    let assignment = Assignment::new(environment, &histograms, |total| {
        let ranges = cuts::by_work(&total.r, &environment.geometry.threads, HotPartitions::StayWhole);
        rows = ranges.iter().map(|range| total.r[range.partitions()].iter().sum()).collect();
        ranges.into_iter().map(|r| PerSide { r, s: PartitionRange::default() }).collect()
    });
    assignment.shuffle(executor, settings)?;
    executor.reserve_items::<Tuple>(SORTED, |node| rows[node])?;
    executor.run("sort", SortPartitions(Sorter::Model))?;
    let part = |(node, rows)| AreaPart { node, area: SORTED, bytes: rows * size_of::<Tuple>() };
    Ok(rows.into_iter().enumerate().map(part).collect())
}

fn gather_on_first_node(executor: &mut dyn Executor, sorted: &[AreaPart]) -> Result<AreaPart> {
    let parts = |node| if node == 0 { sorted.to_vec() } else { Vec::new() };
    executor.run_each("gather", |node| Gather { into: GATHERED, parts: parts(node) })?;
    Ok(AreaPart { node: 0, area: GATHERED, bytes: sorted.iter().map(|part| part.bytes).sum() })
}

/// Has each node that holds one of `sorted` train an index on it.
fn train<I: IndexType>(
    executor: &mut dyn Executor,
    structure: &I,
    sorted: &[AreaPart],
) -> Result<Vec<Trained>> {
    let environment = executor.environment();
    let others_wait = sorted.len() < environment.nodes() && environment.shares_memory();
    let cpus = others_wait.then(|| environment.cpus.clone());
    let stage = |&sorted| TrainIndex { structure: structure.clone(), sorted, cpus: cpus.clone() };
    executor.run_some("train", |node| sorted.get(node).map(stage))
}

/// The index that each node will probe.
fn images(environment: &Environment, placement: IndexPlacement, trained: &[Trained]) -> Vec<AreaPart> {
    let image = |node: usize| match placement {
        IndexPlacement::Interleave => AreaPart { node: 0, area: SPREAD_INDEX, bytes: trained[0].bytes },
        IndexPlacement::Replicate if node == 0 => AreaPart { node, area: INDEX, bytes: trained[0].bytes },
        IndexPlacement::Replicate => AreaPart { node, area: INDEX_COPY, bytes: trained[0].bytes },
        IndexPlacement::Partition => AreaPart { node, area: INDEX, bytes: trained[node].bytes },
    };
    environment.geometry.nodes().map(image).collect()
}

/// Makes room for these images, and gives up the areas that earlier indexes have left.
fn reserve_images(executor: &mut dyn Executor, images: &[AreaPart]) -> Result<()> {
    let is_used = |&area: &Area| images.iter().any(|image| image.area == area);
    let (used, unused): (Vec<Area>, Vec<Area>) =
        [INDEX, INDEX_COPY, SPREAD_INDEX].into_iter().partition(is_used);
    executor.release(&unused)?;
    let need = |area: Area| {
        let image_on = |node| images.iter().find(|image| image.node == node && image.area == area);
        executor.environment().need::<u8>(area, |node| image_on(node).map_or(0, |image| image.bytes))
    };
    executor.reserve(used.into_iter().map(need).collect())
}
