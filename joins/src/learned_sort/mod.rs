//! BL-SJ and LSJ: sample, train, broadcast, partition, shuffle, sort, join.
//!
//! A learned CDF cuts both relations into key ranges that fit the cache. Each range is sorted and joined
//! on its own, so nothing is ever merged across ranges.

mod stages;
mod two_pass;

use std::ops::Range;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::format::Packing;
use ljcoord_kernels::model::Cdf;
use ljcoord_kernels::partition::Stores;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_protocol::{Area, stage};
use ljcoord_worker::shuffle::{Histogram, PartitionRange};
use serde::Serialize;
use stages::{ChunkedJoin, SortAndJoin};
use two_pass::{FetchOverlap, RefineAndSort};

use crate::common::assignment::{Assignment, NodeRanges};
use crate::common::cuts::{self, HotPartitions};
use crate::common::delivery::{self, LOCAL_VISITS, OVERLAP};
use crate::common::packing::{self, PACK};
use crate::common::partition::{self, Models, Treatment};
use crate::common::payloads::{self, MATERIALIZE, PAYLOAD_BYTES};
use crate::common::sorting::{SORTED, SortPartitions, Sorter};
use crate::common::{self, buffers, sample, second_pass};
use crate::{
    AddressSpace, ChoiceParameter, Environment, Executor, Family, Fanout, FanoutUnit, Homes, Join, KeyOrder,
    Need, Outcome, Output, Plan, Preset, Settings, Visibility,
};

pub const BLSJ: Join = Join {
    name: "blsj",
    summary: "learned sort join, with write-combining buffers and streaming stores",
    family: Family::Sort,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Kept,
    address_space: AddressSpace::Any,
    parameters: &[&MODELS, &SORTER, &PASSES, &PACK, &LOCAL_VISITS, &OVERLAP, &PAYLOAD_BYTES, &MATERIALIZE],
    stages: |table| {
        _ = table.add::<SortAndJoin>().add::<ChunkedJoin>().add::<RefineAndSort>().add::<FetchOverlap>()
    },
    needs: |environment, settings| delivery::needs(needs(environment, settings), environment, settings),
    buffers: |environment, settings| match joins_each_pair_at_once(settings) {
        true => buffers::splitting_join(environment, settings),
        false => {
            buffers::partitioned_join(environment, settings)
                + two_pass::bytes_of_places(environment, settings)
        }
    },
    homes: Some(Homes::ByKey),
    fanout: |_, settings| match (settings.preset, PASSES.get(settings)) {
        (Preset::Paper, Passes::TwoPass) => Fanout::as_in_blsj(FanoutUnit::PartitionsOfEachThread, settings),
        _ => Fanout::as_in_blsj(FanoutUnit::Partitions, settings),
    },
    paper_transfer: Transfer::Push,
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

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Passes {
    OnePass,
    TwoPass,
}

pub(crate) const PASSES: ChoiceParameter<Passes> = ChoiceParameter {
    flag: "partitioning",
    field: "partitioning",
    help: "Whether `blsj` and `lsj` scatter into the fine partitions at once, or first into a range for each thread [default: one-pass]",
    choices: &[("one-pass", Passes::OnePass), ("two-pass", Passes::TwoPass)],
    default: |settings| match settings.preset {
        Preset::Default => Passes::OnePass,
        Preset::Paper => Passes::TwoPass,
    },
    shared_memory_only: &[],
};

fn joins_each_pair_at_once(settings: &Settings) -> bool {
    MODELS.get(settings) == ModelCount::Shared && PASSES.get(settings) == Passes::OnePass
}

/// The paper's forms sort into an area of wide tuples, and a relation that came sorted stays where it lies.
fn can_pack(settings: &Settings, presorted: PerSide<bool>) -> bool {
    joins_each_pair_at_once(settings) && presorted == PerSide::both(false)
}

pub fn needs(environment: &Environment, settings: &Settings) -> Vec<Need> {
    let fair_share = |node| common::fair_share(&environment.geometry, node);
    let passes = PASSES.get(settings);
    let fanout =
        if passes == Passes::TwoPass { environment.geometry.all_threads() as u32 } else { settings.fanout };
    let of_scatter = Settings { fanout, ..settings.clone() };
    let mut needs = match can_pack(settings, environment.inputs.sorted) {
        true => common::shuffle_needs(environment, &of_scatter),
        false => common::wide_shuffle_needs(environment, &of_scatter),
    };
    if joins_each_pair_at_once(settings) {
        needs.extend(second_pass::need_of_sort(environment, settings));
    } else {
        needs.push(environment.need::<Tuple>(SORTED, fair_share));
    }
    if passes == Passes::TwoPass {
        // The overlapping partitions of S go there, also where the shuffle itself copies nothing.
        needs.push(environment.need::<Tuple>(Area::Inbox, |node| fair_share(node) / 32));
    }
    if environment.inputs.both_sorted() {
        // Sorted relations are partitioned where they lie. They seldom need much of an inbox either, so a
        // run that lists its matches, and so is no benchmark, lets that grow on the clock.
        needs.retain(|need| ![Area::Scratch, Area::Parts].contains(&need.area));
        needs.retain(|need| need.area != Area::Inbox || !matches!(environment.output, Output::Pairs(_)));
    }
    needs
}

pub(crate) fn run(executor: &mut dyn Executor, settings: &Settings, stores: Stores) -> Result<Outcome> {
    delivery::check(settings)?;
    ensure!(
        joins_each_pair_at_once(settings) || !delivery::is_special(settings),
        Error::usage(
            "--overlap on and --payload-bytes need partitions that line up; use --models shared and --partitioning one-pass"
        )
    );
    let learned = learn(executor, settings)?;
    let presorted = learned.presorted;
    if PASSES.get(settings) == Passes::TwoPass {
        two_pass::partition_and_sort(executor, settings, &learned.models, learned.treatments(), stores)?;
        return Ok(Outcome { presorted, ..common::join(executor, stage::JOIN, ChunkedJoin)?.into() });
    }
    let assignment = partition_and_assign(executor, &learned, stores)?;
    let sorter = SORTER.get(settings);
    let outcome = match learned.models {
        Models::Shared(_) => delivery::shuffle_and_join(executor, settings, &assignment, |executor| {
            let stage = SortAndJoin(sorter, second_pass::part_sizes(executor.environment()));
            common::sort_and_join(executor, stage::SORT, stage).map(Outcome::from)
        })?,
        Models::Separate(_) => {
            assignment.shuffle(executor, settings)?;
            executor.reserve_items::<Tuple>(SORTED, |node| assignment.tuples[node])?;
            executor.run(stage::SORT, SortPartitions(sorter))?;
            common::join(executor, stage::JOIN, ChunkedJoin)?.into()
        }
    };
    Ok(Outcome { presorted, ..outcome })
}

/// Runs the stages of one-pass BL-SJ that come before the shuffle.
pub fn prepare_shuffle(executor: &mut dyn Executor, settings: &Settings) -> Result<Assignment> {
    let learned = learn(executor, settings)?;
    partition_and_assign(executor, &learned, Stores::Combined)
}

/// What the sample has told.
struct Learned {
    models: Models,
    presorted: PerSide<bool>,
    packing: Option<Packing>,
}

impl Learned {
    fn treatments(&self) -> PerSide<Treatment> {
        self.presorted.map(Treatment::unless_sorted)
    }
}

fn learn(executor: &mut dyn Executor, settings: &Settings) -> Result<Learned> {
    let samples = sample::draw_quantiles(executor, settings, &Side::BOTH)?;
    // Early payloads lie beside the scratch, so their tuples have to be scattered there.
    let presorted = samples.presorted().map(|sorted| sorted && payloads::early(settings).is_none());
    let mut packing = None;
    let factor = settings.fanout_factor(executor.environment());
    let train = |keys: &[u64]| Cdf::train(keys, settings.fanout).scaled(keys, factor);
    let models = match MODELS.get(settings) {
        ModelCount::Shared => {
            let keys = samples.keys(&Side::BOTH);
            let model = train(&keys);
            if can_pack(settings, presorted) {
                packing = packing::for_model(executor.environment(), settings, &keys, &model);
            }
            Models::Shared(model)
        }
        ModelCount::Separate => Models::Separate(PerSide::from_fn(|side| train(&samples.keys(&[side])))),
    };
    executor.end_stage(stage::TRAIN);
    Ok(Learned { models, presorted, packing })
}

fn partition_and_assign(
    executor: &mut dyn Executor,
    learned: &Learned,
    stores: Stores,
) -> Result<Assignment> {
    let Learned { models, packing, .. } = learned;
    let partitions = partition::by_models(executor, models, learned.treatments(), stores, packing.clone())?;
    let environment = executor.environment();
    Ok(match models {
        Models::Shared(_) => Assignment::aligned(environment, &partitions),
        Models::Separate(models) => Assignment::new(environment, &partitions, |total| {
            cut_unaligned(models, total, &environment.geometry.threads)
        }),
    })
}

/// The partitions of S that have keys in common with these partitions of R.
fn overlapping_partitions(models: &PerSide<Cdf>, of_r: Range<usize>) -> Range<usize> {
    let keys = || {
        let first = models.r.least_key(of_r.start as u32)?;
        let last = models.r.least_key(of_r.end as u32).map_or(Some(u64::MAX), |next| next.checked_sub(1))?;
        (first <= last).then_some((first, last))
    };
    keys().map_or(0..0, |(first, last)| {
        models.s.partition(first) as usize..models.s.partition(last) as usize + 1
    })
}

/// Cuts R's partitions by the work in both relations. A node also takes those of S that overlap its own.
fn cut_unaligned(models: &PerSide<Cdf>, histogram: &Histogram, threads: &[usize]) -> Vec<NodeRanges> {
    let mut work = histogram.r.clone();
    for (partition, &size) in histogram.s.iter().enumerate().filter(|&(_, &size)| size > 0) {
        let key = models.s.least_key(partition as u32).expect("a partition with tuples has a least key");
        work[models.r.partition(key) as usize] += size;
    }
    let both = |r: PartitionRange| PerSide {
        s: PartitionRange::whole(overlapping_partitions(models, r.partitions())),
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
