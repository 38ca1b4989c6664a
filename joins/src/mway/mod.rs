//! MWAY: partition by radix, sort locally, shuffle the sorted runs, merge them, join.

use anyhow::Result;
use ljcoord_kernels::format::Encoding;
use ljcoord_kernels::partition::{PartSizes, Rule};
use ljcoord_kernels::sort::{Method, RunSorter, learned};
use ljcoord_kernels::{PerSide, Side, Tuple, with_encoding};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_protocol::stage;
use ljcoord_worker::shuffle::{Histogram, Partitioned, join_partitions};
use ljcoord_worker::{JoinStats, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::common::delivery::LOCAL_VISITS;
use crate::common::packing::{self, PACK};
use crate::common::partition::{self, Partitions, Treatment};
use crate::common::runs::{LEARNED_SORT, RUN_SORT, SortIntoRuns, classical_method, learned_method};
use crate::common::sorting::sort_and_merge;
use crate::common::{self, assignment, buffers, sample, second_pass};
use crate::{
    AddressSpace, Environment, Executor, Family, Fanout, FanoutUnit, Homes, Join, KeyOrder, Outcome, Plan,
    Preset, Settings, Visibility, fanout,
};

/// The paper says that a thread has "few segments". This is the number in its authors' scripts.
const PAPER_SEGMENTS: u32 = 128;

pub const MWAY: Join = Join {
    name: "mway",
    summary: "radix partitioning, SIMD sort and multi-way merge",
    family: Family::Sort,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Kept,
    address_space: AddressSpace::Any,
    parameters: &[&PACK, &RUN_SORT, &LOCAL_VISITS],
    stages: |table| _ = table.add::<MergeAndJoin>(),
    needs: |environment, settings| common::shuffle_needs(environment, &of_ranges(environment, settings)),
    buffers: |environment, settings| thread_bytes(environment, settings, classical_method(settings)),
    homes: Some(Homes::ByKey),
    fanout: |_, settings| segments_under_preset(settings, PAPER_SEGMENTS),
    // The original reads each tuple from its producer and writes it to its own node, in the merge. Our merge stays
    // in the cache, so with this copy we move the same bytes, and each thread takes the steps of one order.
    paper_transfer: Transfer::Pull,
    plan: Plan::Direct(|executor, settings| run(executor, settings, classical_method(settings))),
};

pub const MWAY_LS: Join = Join {
    name: "mway-ls",
    summary: "MWAY with LearnedSort",
    parameters: &[&PACK, &LEARNED_SORT, &LOCAL_VISITS],
    buffers: |environment, settings| thread_bytes(environment, settings, learned_method(settings)),
    // In the paper, each thread calls LearnedSort as often as there are threads.
    fanout: |environment, settings| {
        segments_under_preset(settings, environment.geometry.all_threads() as u32)
    },
    plan: Plan::Direct(|executor, settings| run(executor, settings, learned_method(settings))),
    ..MWAY
};

fn segments_under_preset(settings: &Settings, segments: u32) -> Fanout {
    match settings.preset {
        Preset::Default => Fanout::FOR_THE_CACHE,
        Preset::Paper => Fanout { unit: FanoutUnit::SegmentsOfEachThread, default: Some(segments) },
    }
}

/// The radix partitions that each thread makes of its rows, and sorts one by one.
fn segments(environment: &Environment, settings: &Settings, method: Method) -> u32 {
    match (settings.fanout_unit, method) {
        // Cache-sized ones would be too small for this sort's model and its buckets.
        (FanoutUnit::Partitions, Method::PublishedLearned) => {
            settings.fanout.min(environment.geometry.all_threads() as u32)
        }
        _ => settings.fanout,
    }
}

/// The settings with the number of ranges that the runs are cut into as their fan-out. However few the segments
/// are, those ranges are merged in the cache.
fn of_ranges(environment: &Environment, settings: &Settings) -> Settings {
    let rows = environment.geometry.rows;
    let fanout = match settings.fanout_unit {
        FanoutUnit::Partitions => settings.fanout,
        _ => settings.fanout.max(fanout::for_the_cache(environment, rows.r.max(rows.s))),
    };
    Settings { fanout, ..settings.clone() }
}

fn thread_bytes(environment: &Environment, settings: &Settings, method: Method) -> usize {
    let sorting = sort_bytes(method, usual_segment(environment, segments(environment, settings, method)));
    buffers::partitioned_join(environment, &of_ranges(environment, settings)) + sorting
}

fn run(executor: &mut dyn Executor, settings: &Settings, method: Method) -> Result<Outcome> {
    let segments = segments(executor.environment(), settings, method);
    let settings = &of_ranges(executor.environment(), settings);
    let keys = sample::draw_quantiles(executor, settings, &Side::BOTH)?.keys(&Side::BOTH);
    let packing = packing::for_all_keys(executor.environment(), settings, &keys);
    let rule = coarse_radix_rule(&keys, segments, settings.fanout);
    let partitions = partition::by_rule(executor, rule, PerSide::both(Treatment::Scatter), packing)?;
    if method == Method::PublishedLearned || method == Method::Bitonic {
        admit_large_segments(executor, method, segments, &partitions.histograms)?;
    }
    // Radix partitions can be of any size. Merge tasks are cut at quantiles, and so fit the cache.
    let ranges = Some(Rule::quantiles(&keys, settings.fanout));
    let histograms = executor.run(stage::SORT, SortIntoRuns { method, sides: Side::BOTH.into(), ranges })?;
    assignment::shuffle_aligned(executor, settings, &Partitions { histograms, ..partitions })?;
    let merge = MergeAndJoin(second_pass::part_sizes(executor.environment()));
    Ok(common::sort_and_join(executor, stage::MERGE, merge)?.into())
}

/// The radix ignores the outer keys of the sorted sample, so that a few outliers do not take all its bits.
fn radix_rule(sample: &[u64], fanout: u32) -> Rule {
    let outer = sample.len() / 256;
    let inner = &sample[outer..sample.len() - outer];
    Rule::radix(inner.first().map_or(0, |&key| key), inner.last().map_or(0, |&key| key), fanout)
}

/// Fills only the first `filled` partitions, but for outliers. The rest keep room in the directory for the
/// `fanout` ranges that the runs are cut into.
fn coarse_radix_rule(sample: &[u64], filled: u32, fanout: u32) -> Rule {
    let Rule::Radix { low, shift, .. } = radix_rule(sample, filled) else { unreachable!("a radix rule") };
    Rule::Radix { low, shift, buckets: fanout }
}

/// The most tuples in one of a thread's `segments` of evenly spread keys, of which a radix may leave half empty.
fn usual_segment(environment: &Environment, segments: u32) -> usize {
    let geometry = &environment.geometry;
    let rows = geometry.rows.r.max(geometry.rows.s).div_ceil(geometry.all_threads());
    rows.min(2 * rows / segments as usize)
}

/// The sort's own memory for a segment of so many tuples, and the buffer that takes its result.
fn sort_bytes(method: Method, tuples: usize) -> usize {
    let copy = tuples * size_of::<Tuple>();
    copy + if method == Method::PublishedLearned { learned::most_bytes(tuples) } else { copy }
}

/// Asks for the memory to sort the largest segments, if skew has made them larger than was declared.
fn admit_large_segments(
    executor: &mut dyn Executor,
    method: Method,
    segments: u32,
    histograms: &[Histogram],
) -> Result<()> {
    let environment = executor.environment();
    let declared = sort_bytes(method, usual_segment(environment, segments));
    let threads = &environment.geometry.threads;
    let of_thread = |(histogram, threads): (&Histogram, &usize)| {
        let largest = histogram.r.iter().chain(&histogram.s).max().map_or(0, |&size| size);
        sort_bytes(method, largest / threads)
    };
    let needed: Vec<usize> = histograms.iter().zip(threads).map(of_thread).collect();
    if needed.iter().all(|&bytes| bytes <= declared) {
        return Ok(());
    }
    executor.admit(needed.iter().zip(threads).map(|(bytes, threads)| bytes * threads).collect())
}

/// Merges each range's runs while they are in the cache, and joins the two results.
#[derive(Serialize, Deserialize)]
struct MergeAndJoin(PartSizes);

impl Stage for MergeAndJoin {
    type Output = JoinStats;

    fn run(self, context: &mut StageContext) -> Result<JoinStats> {
        join_partitions(context, &|input| {
            let simd = input.node.simd;
            let partitioned: &Partitioned = input.state.get()?;
            with_encoding!(&partitioned.packing, |encoding| {
                let format = encoding.format();
                let new_sorter = || RunSorter::new(simd, format, Method::Merge);
                sort_and_merge(
                    encoding,
                    input,
                    self.0,
                    PerSide::both(true),
                    new_sorter,
                    |sorter, _, _, runs, out| sorter.sort(runs, out),
                )
            })
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_outlier_does_not_take_the_radix_bits() {
        let sample: Vec<u64> = (0..1023).chain([u64::MAX]).collect();
        let rule = super::radix_rule(&sample, 16);
        assert_eq!([0, 500, 1022, u64::MAX].map(|key| rule.bucket(key)), [0, 7, 15, 15]);
    }

    #[test]
    fn a_coarse_rule_fills_only_its_first_partitions() {
        let rule = super::coarse_radix_rule(&(0..1024).collect::<Vec<_>>(), 4, 100);
        assert_eq!([0, 300, 600, 1023, u64::MAX].map(|key| rule.bucket(key)), [0, 1, 2, 3, 99]);
    }
}
