//! MWAY: partition by radix, sort locally, shuffle the sorted runs, merge them, join.

use anyhow::Result;
use ljcoord_kernels::partition::Rule;
use ljcoord_kernels::sort::Method;
use ljcoord_protocol::Order;
use ljcoord_protocol::report::Settings;

use super::{Outcome, steps};
use crate::engine::Engine;

pub fn run(engine: &mut Engine, settings: &Settings, method: Method) -> Result<Outcome> {
    let sample = steps::sample(engine, settings, &[0, 1])?;
    // The radix ignores the outer keys of the sample, so that a few outliers do not take all its bits.
    let inner = &sample[sample.len() / 256..sample.len() - sample.len() / 256];
    let [low, high] = [inner.first(), inner.last()].map(|key| key.copied().unwrap_or(0));
    steps::partition_by_rule(engine, &Rule::radix(low, high, settings.fanout), None)?;
    // Radix partitions can be of any size. Merge tasks are cut at quantiles, and so fit the cache.
    let ranges = Rule::quantiles(&sample, settings.fanout);
    let sort = |_| Order::SortPartitions { method, sides: vec![0, 1], ranges: Some(ranges.clone()) };
    let local = steps::histograms(engine, "sort", sort)?;
    steps::shuffle_and_join(engine, settings, &local, Some("merge"), |_| Order::MergeJoin)
}
