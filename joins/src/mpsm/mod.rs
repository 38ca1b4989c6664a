//! MPSM: range-partition the smaller relation, sort the other in local runs, join each range with
//! every run.
//!
//! Under the paper's preset each thread has one range, and so visits every run once, in the order of the shuffle. Such
//! a range is far too large for a private buffer, whose pages would be faulted on the clock. It is sorted in an area.

mod stages;

use anyhow::Result;
use ljcoord_kernels::format::Packing;
use ljcoord_kernels::partition::Rule;
use ljcoord_kernels::sort::{Method, learned};
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::shuffle::{Strategy, Transfer};
use ljcoord_protocol::{PairOrder, stage};
use stages::{RangeJoin, SortChunks};

use crate::common::assignment::Assignment;
use crate::common::cuts::{self, HotPartitions};
use crate::common::packing::{self, PACK};
use crate::common::partition::{self, Partitions, Treatment};
use crate::common::runs::{LEARNED_SORT, RUN_SORT, SortIntoRuns, classical_method, learned_method};
use crate::common::sorting::SORTED;
use crate::common::{self, assignment, buffers, sample};
use crate::{
    AddressSpace, Environment, Executor, Family, Fanout, FanoutUnit, Homes, Join, KeyOrder, Need, Outcome,
    Output, Plan, Preset, Settings, Visibility,
};

pub const MPSM: Join = Join {
    name: "mpsm",
    summary: "each range of the smaller relation against every sorted run of the other",
    family: Family::Sort,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Kept,
    address_space: AddressSpace::Any,
    parameters: &[&PACK, &RUN_SORT],
    stages: |table| _ = table.add::<SortChunks>().add::<RangeJoin>(),
    needs,
    buffers: |environment, settings| thread_bytes(environment, settings, classical_method(settings)),
    homes: Some(Homes::ByKey),
    fanout: |environment, settings| match settings.preset {
        // With several ranges for each thread, stealing evens out what the splitters miss.
        Preset::Default => Fanout {
            unit: FanoutUnit::Partitions,
            default: Some(16 * environment.geometry.all_threads() as u32),
        },
        Preset::Paper => Fanout { unit: FanoutUnit::PartitionsOfEachThread, default: Some(1) },
    },
    paper_transfer: Transfer::Inline,
    plan: Plan::Direct(|executor, settings| run(executor, settings, classical_method(settings))),
};

pub const MPSM_LS: Join = Join {
    name: "mpsm-ls",
    summary: "MPSM with LearnedSort",
    parameters: &[&PACK, &LEARNED_SORT],
    buffers: |environment, settings| thread_bytes(environment, settings, learned_method(settings)),
    plan: Plan::Direct(|executor, settings| run(executor, settings, learned_method(settings))),
    ..MPSM
};

pub const LMPSM: Join = Join {
    name: "lmpsm",
    summary: "MPSM that partitions and sorts by the broadcast model",
    parameters: &[&PACK],
    needs: common::shuffle_needs,
    buffers: buffers::partitioned_join,
    fanout: |_, _| Fanout::FOR_THE_CACHE,
    plan: Plan::Direct(run_learned),
    ..MPSM
};

/// Whether each range goes whole to one thread, which sorts it in [`SORTED`].
fn keeps_ranges_whole(settings: &Settings) -> bool {
    settings.fanout_unit == FanoutUnit::PartitionsOfEachThread
}

/// The settings with the number of all ranges as their fan-out.
fn of_ranges(environment: &Environment, settings: &Settings) -> Settings {
    Settings { fanout: settings.fanout * settings.fanout_factor(environment), ..settings.clone() }
}

fn needs(environment: &Environment, settings: &Settings) -> Vec<Need> {
    let geometry = &environment.geometry;
    let mut needs = common::shuffle_needs(environment, &of_ranges(environment, settings));
    // The sort's second buffer: first for a run, and then beside each sorted range.
    let smaller = geometry.smaller_side();
    let of_thread =
        geometry.most_of_thread(smaller.other()).max(2 * geometry.most_of_thread(smaller) * 17 / 16);
    let room = || environment.need::<Tuple>(SORTED, |node| geometry.threads[node] * of_thread);
    needs.extend(keeps_ranges_whole(settings).then(room));
    needs
}

fn thread_bytes(environment: &Environment, settings: &Settings, method: Method) -> usize {
    let rows = buffers::rows_per_thread(environment);
    let sorting = match method {
        Method::PublishedLearned => learned::most_bytes(rows),
        Method::Bitonic if keeps_ranges_whole(settings) => 0,
        // The pieces of a run that one pass leaves too large are copied, and sorted again.
        _ => rows * size_of::<Tuple>(),
    };
    let of_ranges = of_ranges(environment, settings);
    // Only two things copy a whole range once more: its runs' merge into key order, and reading them in step.
    let is_copied =
        environment.output == Output::Pairs(PairOrder::ByKey) || settings.shuffle == Strategy::RingSync;
    match keeps_ranges_whole(settings) && !is_copied {
        true => {
            buffers::sampling(environment, settings) + buffers::scattering(environment, &of_ranges) + sorting
        }
        false => buffers::partitioned_join(environment, &of_ranges) + sorting,
    }
}

fn run(executor: &mut dyn Executor, settings: &Settings, method: Method) -> Result<Outcome> {
    let keeps_ranges_whole = keeps_ranges_whole(settings);
    let settings = &of_ranges(executor.environment(), settings);
    let keys = sample::draw_quantiles(executor, settings, &Side::BOTH)?.keys(&Side::BOTH);
    let ranges = Rule::quantiles(&keys, settings.fanout);
    let packing = packing::for_all_keys(executor.environment(), settings, &keys);
    let mut attempt =
        |packing| partition_and_sort_runs(executor, method, &ranges, packing, keeps_ranges_whole);
    let runs = match attempt(packing)? {
        Some(runs) => runs,
        None => attempt(None)?.expect("wide tuples always fit"),
    };
    match keeps_ranges_whole {
        true => shuffle_whole_ranges(executor, settings, &runs)?,
        false => assignment::shuffle_aligned(executor, settings, &runs)?,
    }
    Ok(common::sort_and_join(executor, stage::SORT, RangeJoin { method, keeps_ranges_whole })?.into())
}

/// Also makes room for each node's ranges of the smaller relation, twice over.
fn shuffle_whole_ranges(executor: &mut dyn Executor, settings: &Settings, runs: &Partitions) -> Result<()> {
    let environment = executor.environment();
    let smaller = environment.geometry.smaller_side();
    let mut rows: Vec<usize> = Vec::new();
    let assignment = Assignment::new(environment, runs, |total| {
        let ranges = cuts::aligned(total, &environment.geometry.threads, HotPartitions::StayWhole);
        rows = ranges.iter().map(|own| total[smaller][own[smaller].partitions()].iter().sum()).collect();
        ranges
    });
    assignment.shuffle(executor, settings)?;
    executor.reserve_items::<Tuple>(SORTED, |node| 2 * rows[node])
}

/// Gives nothing if the smaller relation fits the packing and the larger does not.
fn partition_and_sort_runs(
    executor: &mut dyn Executor,
    method: Method,
    ranges: &Rule,
    packing: Option<Packing>,
    has_room: bool,
) -> Result<Option<Partitions>> {
    let smaller = executor.environment().geometry.smaller_side();
    let treatments =
        PerSide::from_fn(|side| if side == smaller { Treatment::Scatter } else { Treatment::LeaveRoom });
    let partitions = partition::by_rule(executor, ranges.clone(), treatments, packing)?;
    let sort = SortChunks { method, side: smaller.other(), ranges: ranges.clone(), has_room };
    let histograms: Option<_> = executor.run(stage::SORT_RUNS, sort)?.into_iter().collect();
    Ok(histograms.map(|histograms| Partitions { histograms, ..partitions }))
}

/// The broadcast model cuts the smaller relation's ranges, and is the first pass of the other's sort.
fn run_learned(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    let larger = executor.environment().geometry.smaller_side().other();
    let partitions = partition::by_shared_model(executor, settings)?;
    let histograms = executor
        .run(stage::SORT_RUNS, SortIntoRuns { method: Method::Model, sides: vec![larger], ranges: None })?;
    assignment::shuffle_aligned(executor, settings, &Partitions { histograms, ..partitions })?;
    Ok(common::sort_and_join(
        executor,
        stage::SORT,
        RangeJoin { method: Method::Model, keeps_ranges_whole: false },
    )?
    .into())
}
