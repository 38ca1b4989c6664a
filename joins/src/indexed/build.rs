//! The plan that builds an index: sort R, bring its ranges together if one index covers all, train, write.
//!
//! | index | where sorted R lies | who builds |
//! |---|---|---|
//! | partitioned | each node's range, on that node | each node, its own |
//! | whole, in shared memory | one array, whose pages follow the ranges over the nodes | the threads of all nodes together |
//! | whole, over MPI | a copy on each rank | each rank, its own |

use std::time::Instant;

use anyhow::Result;
use ljcoord_kernels::index::{self, Probing, Structure};
use ljcoord_kernels::model::Cdf;
use ljcoord_kernels::partition::Stores;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::{Area, AreaPart, stage};
use ljcoord_worker::Gather;
use ljcoord_worker::shuffle::PartitionRange;

use super::probe::{BuiltIndex, KeyRange};
use super::stages::{Concatenate, SortedR, TrainIndex, Trained, UseStructure, WriteIndex};
use super::{INDEX, INDEX_COPY, IndexPlacement, IndexType, PLACEMENT, SPREAD_INDEX};
use crate::common::assignment::Assignment;
use crate::common::cuts::{self, HotPartitions};
use crate::common::partition::{self, Models, Treatment};
use crate::common::sorting::{SORTED, SortPartitions, Sorter};
use crate::common::{self, GATHERED, sample};
use crate::{Environment, Executor, IndexCost, Need, Settings};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Builders {
    EachOnItsRange,
    AllTogether,
    EachOnACopy,
}

fn builders(environment: &Environment, settings: &Settings) -> Builders {
    if PLACEMENT.get(settings) == IndexPlacement::Partition || environment.nodes() == 1 {
        Builders::EachOnItsRange
    } else if environment.shares_memory() {
        Builders::AllTogether
    } else {
        Builders::EachOnACopy
    }
}

/// All areas but the index itself, whose size is known once it is trained.
pub fn needs(environment: &Environment, settings: &Settings) -> Vec<Need> {
    let geometry = &environment.geometry;
    let mut needs = common::wide_shuffle_needs(&environment.without(Side::S), settings);
    needs.push(environment.need::<Tuple>(SORTED, |node| geometry.chunk(Side::R, node).len() * 17 / 16));
    match builders(environment, settings) {
        Builders::EachOnItsRange => {}
        Builders::AllTogether => {
            needs.push(environment.need::<Tuple>(GATHERED, |node| geometry.chunk(Side::R, node).len()))
        }
        Builders::EachOnACopy => needs.push(environment.need::<Tuple>(GATHERED, |_| geometry.rows.r)),
    }
    if PLACEMENT.get(settings) == IndexPlacement::Partition {
        let of_probes = Settings { fanout: environment.nodes() as u32, ..settings.clone() };
        needs.extend(common::wide_shuffle_needs(&environment.without(Side::R), &of_probes));
    }
    needs
}

/// The areas that have served their purpose once the index is trained, and whose memory it can have. A small build
/// keeps them, which saves a later one from faulting them again.
fn spent_areas(environment: &Environment, settings: &Settings) -> Vec<Area> {
    const LEAST_ROWS: usize = 1 << 22;
    let mut areas = Vec::new();
    if environment.geometry.rows.r >= LEAST_ROWS {
        // The probes of a partitioned index pass through these two, on the clock.
        if PLACEMENT.get(settings) != IndexPlacement::Partition {
            areas.extend([Area::Scratch, Area::Inbox]);
        }
        areas.extend((builders(environment, settings) != Builders::EachOnItsRange).then_some(SORTED));
    }
    areas
}

/// The bytes of the [`needs`] that are given up before the index is written.
pub fn freed_bytes(environment: &Environment, settings: &Settings) -> usize {
    let spent = spent_areas(environment, settings);
    needs(environment, settings)
        .iter()
        .filter(|need| spent.contains(&need.area))
        .flat_map(|need| &need.bytes)
        .sum()
}

/// A thread sorts, and then holds its share of what training takes, and of the distinct keys if any may repeat.
pub fn buffers(environment: &Environment, settings: &Settings, structure: &dyn Structure) -> usize {
    let geometry = &environment.geometry;
    let copies =
        if builders(environment, settings) == Builders::EachOnACopy { environment.nodes() } else { 1 };
    let entries = if environment.has_distinct_r { 0 } else { size_of::<Tuple>() };
    let training = copies * geometry.rows.r * (entries + structure.training_bytes_per_key());
    let sorting = common::buffers::partitioned_join(&environment.without(Side::S), settings);
    // The allocator may keep the sort's small buffers, but it returns the large ones.
    sorting.max(training / geometry.all_threads() + common::buffers::scattering(environment, settings))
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
) -> Result<BuiltIndex> {
    executor.ask(stage::BUILD, UseStructure(structure))?;
    sort_train_and_write(executor, settings, probing)
}

fn sort_train_and_write(
    executor: &mut dyn Executor,
    settings: &Settings,
    probing: Probing,
) -> Result<BuiltIndex> {
    let started = Instant::now();
    let placement = PLACEMENT.get(settings);
    let builders = builders(executor.environment(), settings);
    let ranges = sort_r(executor, settings)?;
    let trained = train(executor, builders, &ranges)?;
    let images = images(executor.environment(), placement, builders, &trained);
    let held: Vec<AreaPart> = images
        .iter()
        .enumerate()
        .filter(|(node, image)| image.node == *node)
        .map(|(_, &image)| image)
        .collect();

    let reserving = Instant::now();
    executor.release(&spent_areas(executor.environment(), settings))?;
    reserve_images(executor, &held)?;
    let setup_seconds = reserving.elapsed().as_secs_f64();

    executor.run(stage::BUILD, WriteIndex { into: held[0].area })?;
    if held.iter().any(|image| image.area == INDEX_COPY) {
        let parts = |node| if node == 0 { Vec::new() } else { vec![images[0]] };
        executor.run_each(stage::COPY, |node| Gather { into: INDEX_COPY, parts: parts(node) })?;
    }
    let range = |(node, trained): (usize, &Trained)| Some(KeyRange { node, last_key: trained.last_key? });
    Ok(BuiltIndex {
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
    let samples = sample::draw_quantiles(executor, settings, &[Side::R])?;
    let models = Models::Shared(Cdf::train(&samples.keys(&[Side::R]), settings.fanout));
    let treatments = PerSide { r: Treatment::unless_sorted(samples.presorted().r), s: Treatment::Skip };
    let partitions = partition::by_models(executor, &models, treatments, Stores::Combined, None)?;
    let environment = executor.environment();
    let mut rows: Vec<usize> = Vec::new();
    let assignment = Assignment::new(environment, &partitions, |total| {
        let ranges = cuts::by_work(&total.r, &environment.geometry.threads, HotPartitions::StayWhole);
        rows = ranges.iter().map(|range| total.r[range.partitions()].iter().sum()).collect();
        ranges.into_iter().map(|r| PerSide { r, s: PartitionRange::default() }).collect()
    });
    assignment.shuffle(executor, settings)?;
    executor.reserve_items::<Tuple>(SORTED, |node| rows[node])?;
    executor.run(stage::SORT, SortPartitions(Sorter::Model))?;
    let part = |(node, rows)| AreaPart::front(node, SORTED, rows * size_of::<Tuple>());
    Ok(rows.into_iter().enumerate().map(part).collect())
}

/// Brings the sorted `ranges` to the builders, and returns what each builder has trained.
fn train(executor: &mut dyn Executor, builders: Builders, ranges: &[AreaPart]) -> Result<Vec<Trained>> {
    let bytes_before = |node: usize| ranges[..node].iter().map(|range| range.bytes).sum::<usize>();
    let all_bytes = bytes_before(ranges.len());
    let stage = |sorted, cpus| TrainIndex { sorted, cpus };
    match builders {
        Builders::EachOnItsRange => {
            executor.run_each(stage::TRAIN, |node| stage(SortedR::Part(ranges[node]), None))
        }
        Builders::EachOnACopy => {
            executor.run(stage::GATHER, Gather { into: GATHERED, parts: ranges.to_vec() })?;
            executor.run_each(stage::TRAIN, |node| {
                stage(SortedR::Part(AreaPart::front(node, GATHERED, all_bytes)), None)
            })
        }
        Builders::AllTogether => {
            executor.run_each(stage::GATHER, |node| Concatenate {
                range: ranges[node],
                offset: bytes_before(node),
            })?;
            let cpus = executor.environment().cpus.clone();
            executor.run_some(stage::TRAIN, |node| {
                (node == 0).then(|| stage(SortedR::Concatenated, Some(cpus.clone())))
            })
        }
    }
}

/// The index that each node will probe.
fn images(
    environment: &Environment,
    placement: IndexPlacement,
    builders: Builders,
    trained: &[Trained],
) -> Vec<AreaPart> {
    let image = |node: usize| match placement {
        IndexPlacement::Interleave => AreaPart::front(0, SPREAD_INDEX, trained[0].bytes),
        IndexPlacement::Replicate if builders == Builders::AllTogether && node > 0 => {
            AreaPart::front(node, INDEX_COPY, trained[0].bytes)
        }
        IndexPlacement::Replicate | IndexPlacement::Partition => {
            AreaPart::front(node, INDEX, trained[node].bytes)
        }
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
