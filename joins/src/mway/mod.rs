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

use crate::common::packing::{self, PACK};
use crate::common::partition::{self, Partitions, Treatment};
use crate::common::runs::{LEARNED_SORT, SortIntoRuns, learned_method};
use crate::common::sorting::sort_and_merge;
use crate::common::{self, assignment, buffers, sample, second_pass};
use crate::{
    AddressSpace, Environment, Executor, Family, Homes, Join, KeyOrder, Outcome, Plan, Settings, Visibility,
};

pub const MWAY: Join = Join {
    name: "mway",
    summary: "radix partitioning, SIMD sort and multi-way merge",
    family: Family::Sort,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Kept,
    address_space: AddressSpace::Any,
    parameters: &[&PACK],
    stages: |table| _ = table.add::<MergeAndJoin>(),
    needs: common::shuffle_needs,
    buffers: buffers::partitioned_join,
    homes: Some(Homes::ByKey),
    paper_transfer: Transfer::Inline,
    plan: Plan::Direct(|executor, settings| run(executor, settings, Method::Radix)),
};

pub const MWAY_LS: Join = Join {
    name: "mway-ls",
    summary: "MWAY with LearnedSort",
    parameters: &[&PACK, &LEARNED_SORT],
    buffers: |environment, settings| {
        let sorting = match learned_method(settings) {
            Method::PublishedLearned => published_sort_bytes(usual_partition(environment, settings)),
            _ => 0,
        };
        buffers::partitioned_join(environment, settings) + sorting
    },
    plan: Plan::Direct(|executor, settings| run(executor, settings, learned_method(settings))),
    ..MWAY
};

fn run(executor: &mut dyn Executor, settings: &Settings, method: Method) -> Result<Outcome> {
    let keys = sample::draw_quantiles(executor, settings, &Side::BOTH)?.keys(&Side::BOTH);
    let packing = packing::for_all_keys(executor.environment(), settings, &keys);
    let rule = match method {
        Method::PublishedLearned => {
            coarse_radix_rule(&keys, coarse_partitions(executor.environment(), settings), settings.fanout)
        }
        _ => radix_rule(&keys, settings.fanout),
    };
    let partitions = partition::by_rule(executor, rule, PerSide::both(Treatment::Scatter), packing)?;
    if method == Method::PublishedLearned {
        admit_large_partitions(executor, settings, &partitions.histograms)?;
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

/// As in the paper, each thread calls the published LearnedSort on as many partitions as there are threads.
/// Cache-sized ones would be too small for its model and its buckets.
fn coarse_partitions(environment: &Environment, settings: &Settings) -> u32 {
    settings.fanout.min(environment.geometry.all_threads() as u32)
}

/// Fills only the first `filled` partitions, but for outliers. The rest keep room in the directory for the
/// `fanout` ranges that the runs are cut into.
fn coarse_radix_rule(sample: &[u64], filled: u32, fanout: u32) -> Rule {
    let Rule::Radix { low, shift, .. } = radix_rule(sample, filled) else { unreachable!("a radix rule") };
    Rule::Radix { low, shift, buckets: fanout }
}

/// The most tuples in one thread's coarse partition of evenly spread keys, of which a radix may leave half
/// the partitions empty.
fn usual_partition(environment: &Environment, settings: &Settings) -> usize {
    let geometry = &environment.geometry;
    let rows = geometry.rows.r.max(geometry.rows.s).div_ceil(geometry.all_threads());
    rows.min(2 * rows / coarse_partitions(environment, settings) as usize)
}

/// The sort's own memory, and the buffer that takes its result.
fn published_sort_bytes(tuples: usize) -> usize {
    learned::most_bytes(tuples) + tuples * size_of::<Tuple>()
}

/// Asks for the memory to sort the largest partitions, if skew has made them larger than was declared.
fn admit_large_partitions(
    executor: &mut dyn Executor,
    settings: &Settings,
    histograms: &[Histogram],
) -> Result<()> {
    let environment = executor.environment();
    let declared = published_sort_bytes(usual_partition(environment, settings));
    let threads = &environment.geometry.threads;
    let of_thread = |(histogram, threads): (&Histogram, &usize)| {
        let largest = histogram.r.iter().chain(&histogram.s).max().map_or(0, |&size| size);
        published_sort_bytes(largest / threads)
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
