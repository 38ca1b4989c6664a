//! BL-SJ and LSJ: sample, train, broadcast, partition, shuffle, sort, join.
//!
//! A learned CDF cuts both relations into key ranges that fit the cache. Each range is sorted and joined
//! on its own, so nothing is ever merged across ranges.

mod stages;

use std::ops::Range;

use anyhow::Result;
use ljcoord_kernels::model::Cdf;
use ljcoord_kernels::partition::Stores;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::Area;
use ljcoord_worker::shuffle::{Histogram, PartitionRange};
use serde::Serialize;
use stages::{ChunkedJoin, SortAndJoin};

use crate::common::assignment::{Assignment, NodeRanges};
use crate::common::cuts::{self, HotPartitions};
use crate::common::partition::{self, Models, Treatment};
use crate::common::sorting::{SORTED, SortPartitions, Sorter};
use crate::common::{self, sample};
use crate::{
    AddressSpace, ChoiceParameter, Environment, Executor, Family, Join, KeyOrder, Need, Outcome, Output,
    Plan, Preset, Settings, Visibility,
};

pub const BLSJ: Join = Join {
    name: "blsj",
    summary: "learned sort join, with write-combining buffers and streaming stores",
    family: Family::Sort,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Kept,
    address_space: AddressSpace::Any,
    parameters: &[&MODELS, &SORTER],
    stages: |table| _ = table.add::<SortAndJoin>().add::<ChunkedJoin>(),
    needs,
    plan: Plan::Direct(|executor, settings| run(executor, settings, Stores::Combined)),
};

pub const LSJ: Join = Join {
    name: "lsj",
    summary: "learned sort join, with plain stores",
    plan: Plan::Direct(|executor, settings| run(executor, settings, Stores::Plain)),
    ..BLSJ
};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum ModelCount {
    Shared,
    Separate,
}

pub(crate) const MODELS: ChoiceParameter<ModelCount> = ChoiceParameter {
    flag: "models",
    field: "models",
    help: "One CDF for both relations, or one each with the Chunked-Join [default: shared]",
    choices: &[("shared", ModelCount::Shared), ("separate", ModelCount::Separate)],
    default: |settings| match settings.preset {
        Preset::Default => ModelCount::Shared,
        Preset::Paper => ModelCount::Separate,
    },
    shared_memory_only: &[],
};

pub(crate) const SORTER: ChoiceParameter<Sorter> = ChoiceParameter {
    flag: "sorter",
    field: "sorter",
    help: "The sort inside a partition [default: model]",
    choices: &[("model", Sorter::Model), ("bitonic", Sorter::Bitonic)],
    default: |settings| match settings.preset {
        Preset::Default => Sorter::Model,
        Preset::Paper => Sorter::Bitonic,
    },
    shared_memory_only: &[],
};

pub(crate) fn needs(environment: &Environment, settings: &Settings) -> Vec<Need> {
    let mut needs = common::shuffle_needs(environment, settings);
    if MODELS.get(settings) == ModelCount::Separate {
        needs.push(environment.need::<Tuple>(SORTED, |node| common::fair_share(&environment.geometry, node)));
    }
    if environment.inputs_sorted {
        // Sorted relations are partitioned where they lie. They seldom need much of an inbox either, so a
        // run that lists its matches, and so is no benchmark, lets that grow on the clock.
        needs.retain(|need| need.area != Area::Scratch);
        needs.retain(|need| need.area != Area::Inbox || environment.output == Output::Count);
    }
    needs
}

pub(crate) fn run(executor: &mut dyn Executor, settings: &Settings, stores: Stores) -> Result<Outcome> {
    let (assignment, presorted) = partition(executor, settings, stores)?;
    assignment.shuffle(executor, settings)?;
    let sorter = SORTER.get(settings);
    let tally = match MODELS.get(settings) {
        ModelCount::Shared => common::sort_and_join(executor, "sort", SortAndJoin(sorter))?,
        ModelCount::Separate => {
            executor.reserve_items::<Tuple>(SORTED, |node| assignment.tuples[node])?;
            executor.run("sort", SortPartitions(sorter))?;
            common::join(executor, "join", ChunkedJoin)?
        }
    };
    Ok(Outcome { presorted, ..tally.into() })
}

/// Runs the stages before the shuffle. Also returns whether each relation came sorted.
pub fn partition(
    executor: &mut dyn Executor,
    settings: &Settings,
    stores: Stores,
) -> Result<(Assignment, PerSide<bool>)> {
    let samples = sample::draw(executor, settings, &Side::BOTH)?;
    let train = |sides: &[Side]| Cdf::train(&samples.keys(sides), settings.fanout);
    let models = match MODELS.get(settings) {
        ModelCount::Shared => Models::Shared(train(&Side::BOTH)),
        ModelCount::Separate => Models::Separate(PerSide::from_fn(|side| train(&[side]))),
    };
    executor.end_stage("train");

    let presorted = samples.presorted();
    let histograms =
        partition::by_models(executor, &models, presorted.map(Treatment::unless_sorted), stores)?;
    let environment = executor.environment();
    let assignment = match &models {
        Models::Shared(_) => Assignment::aligned(environment, &histograms),
        Models::Separate(models) => Assignment::new(environment, &histograms, |total| {
            cut_unaligned(models, total, &environment.geometry.threads)
        }),
    };
    Ok((assignment, presorted))
}

/// Cuts R's partitions by the work in both relations. A node also takes those of S that overlap its own.
fn cut_unaligned(models: &PerSide<Cdf>, histogram: &Histogram, threads: &[usize]) -> Vec<NodeRanges> {
    let mut work = histogram.r.clone();
    for (partition, &size) in histogram.s.iter().enumerate().filter(|&(_, &size)| size > 0) {
        let key = models.s.least_key(partition as u32).expect("a partition with tuples has a least key");
        work[models.r.partition(key) as usize] += size;
    }
    let overlapping = |of_r: Range<usize>| {
        let first = models.r.least_key(of_r.start as u32)?;
        let last = models.r.least_key(of_r.end as u32).map_or(Some(u64::MAX), |next| next.checked_sub(1))?;
        (first <= last).then(|| models.s.partition(first) as usize..models.s.partition(last) as usize + 1)
    };
    let both = |r: PartitionRange| PerSide {
        s: PartitionRange::whole(overlapping(r.partitions()).unwrap_or(0..0)),
        r,
    };
    cuts::by_work(&work, threads, HotPartitions::StayWhole).into_iter().map(both).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_separate_models_each_key_of_s_goes_to_the_node_that_has_it_in_r() {
        let keys =
            PerSide { r: (0..1000).collect::<Vec<u64>>(), s: (0..1000).map(|key| key * key / 700).collect() };
        let models = keys.as_ref().map(|keys| Cdf::train(keys, 16));
        let histogram = PerSide::from_fn(|side| {
            (0..16)
                .map(|number| keys[side].iter().filter(|&&key| models[side].partition(key) == number).count())
                .collect()
        });
        let nodes = cut_unaligned(&models, &histogram, &[1, 2, 1]);
        for &key in &keys.s {
            let has = |ranges: &NodeRanges, side: Side| {
                ranges[side].partitions().contains(&(models[side].partition(key) as usize))
            };
            assert!(nodes.iter().all(|ranges| !has(ranges, Side::R) || has(ranges, Side::S)), "{key}");
        }
        assert!(nodes.iter().all(|ranges| !ranges.r.steps.is_empty()));
    }
}
