//! MWAY: partition by radix, sort locally, shuffle the sorted runs, merge them, join.

use anyhow::Result;
use ljcoord_kernels::partition::Rule;
use ljcoord_kernels::sort::{Method, RunSorter};
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_worker::{JoinStats, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::common::partition::{self, Treatment};
use crate::common::runs::SortIntoRuns;
use crate::common::sorting::sort_and_merge;
use crate::common::{self, assignment, buffers, sample};
use crate::{AddressSpace, Executor, Family, Join, KeyOrder, Outcome, Plan, Settings, Visibility};

pub const MWAY: Join = Join {
    name: "mway",
    summary: "radix partitioning, SIMD sort and multi-way merge",
    family: Family::Sort,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Kept,
    address_space: AddressSpace::Any,
    parameters: &[],
    stages: |table| _ = table.add::<MergeAndJoin>(),
    needs: common::shuffle_needs,
    buffers: buffers::partitioned_join,
    paper_transfer: Transfer::Inline,
    plan: Plan::Direct(|executor, settings| run(executor, settings, Method::Radix)),
};

pub const MWAY_LS: Join = Join {
    name: "mway-ls",
    summary: "MWAY with LearnedSort",
    plan: Plan::Direct(|executor, settings| run(executor, settings, Method::Learned)),
    ..MWAY
};

fn run(executor: &mut dyn Executor, settings: &Settings, method: Method) -> Result<Outcome> {
    let keys = sample::draw(executor, settings, &Side::BOTH)?.keys(&Side::BOTH);
    partition::by_rule(executor, radix_rule(&keys, settings.fanout), PerSide::both(Treatment::Scatter))?;
    // Radix partitions can be of any size. Merge tasks are cut at quantiles, and so fit the cache.
    let ranges = Some(Rule::quantiles(&keys, settings.fanout));
    let histograms = executor.run("sort", SortIntoRuns { method, sides: Side::BOTH.into(), ranges })?;
    assignment::shuffle_aligned(executor, settings, &histograms)?;
    Ok(common::sort_and_join(executor, "merge", MergeAndJoin)?.into())
}

/// The radix ignores the outer keys of the sorted sample, so that a few outliers do not take all its bits.
fn radix_rule(sample: &[u64], fanout: u32) -> Rule {
    let outer = sample.len() / 256;
    let inner = &sample[outer..sample.len() - outer];
    Rule::radix(inner.first().map_or(0, |&key| key), inner.last().map_or(0, |&key| key), fanout)
}

/// Merges each range's runs while they are in the cache, and joins the two results.
#[derive(Serialize, Deserialize)]
struct MergeAndJoin;

impl Stage for MergeAndJoin {
    type Output = JoinStats;

    fn run(self, context: &mut StageContext) -> Result<JoinStats> {
        let simd = context.node.simd;
        sort_and_merge(
            context,
            || RunSorter::new(simd, Method::Merge),
            |merger, _, runs, out| merger.sort(runs, out),
        )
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
}
