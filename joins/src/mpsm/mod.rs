//! MPSM: range-partition the smaller relation, sort the other in local runs, join each range with
//! every run.

mod stages;

use anyhow::Result;
use ljcoord_kernels::format::Packing;
use ljcoord_kernels::partition::Rule;
use ljcoord_kernels::sort::{Method, learned};
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_protocol::stage;
use stages::{RangeJoin, SortChunks};

use crate::common::packing::{self, PACK};
use crate::common::partition::{self, Partitions, Treatment};
use crate::common::runs::{LEARNED_SORT, SortIntoRuns, learned_method};
use crate::common::{self, assignment, buffers, sample};
use crate::{
    AddressSpace, Environment, Executor, Family, Homes, Join, KeyOrder, Outcome, Plan, Settings, Visibility,
};

pub const MPSM: Join = Join {
    name: "mpsm",
    summary: "each range of the smaller relation against every sorted run of the other",
    family: Family::Sort,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Kept,
    address_space: AddressSpace::Any,
    parameters: &[&PACK],
    stages: |table| _ = table.add::<SortChunks>().add::<RangeJoin>(),
    needs: |environment, settings| {
        common::shuffle_needs(environment, &Settings { fanout: range_count(environment), ..settings.clone() })
    },
    buffers: |environment, settings| thread_bytes(environment, settings, Method::Radix),
    homes: Some(Homes::ByKey),
    paper_transfer: Transfer::Inline,
    plan: Plan::Direct(|executor, settings| run(executor, settings, Method::Radix)),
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
    needs: common::shuffle_needs,
    buffers: buffers::partitioned_join,
    plan: Plan::Direct(run_learned),
    ..MPSM
};

/// Each thread gets several ranges, so that stealing evens out what the splitters miss.
fn range_count(environment: &Environment) -> u32 {
    16 * environment.geometry.all_threads() as u32
}

fn thread_bytes(environment: &Environment, settings: &Settings, method: Method) -> usize {
    let rows = buffers::rows_per_thread(environment);
    let sorting = match method {
        Method::PublishedLearned => learned::most_bytes(rows),
        // The pieces of a run that one pass leaves too large are copied, and sorted again.
        _ => rows * size_of::<Tuple>(),
    };
    let of_ranges = Settings { fanout: range_count(environment), ..settings.clone() };
    buffers::partitioned_join(environment, &of_ranges) + sorting
}

fn run(executor: &mut dyn Executor, settings: &Settings, method: Method) -> Result<Outcome> {
    let keys = sample::draw_quantiles(executor, settings, &Side::BOTH)?.keys(&Side::BOTH);
    let ranges = Rule::quantiles(&keys, range_count(executor.environment()));
    let packing = packing::for_all_keys(executor.environment(), settings, &keys);
    let runs = match partition_and_sort_runs(executor, method, &ranges, packing)? {
        Some(runs) => runs,
        None => partition_and_sort_runs(executor, method, &ranges, None)?.expect("wide tuples always fit"),
    };
    assignment::shuffle_aligned(executor, settings, &runs)?;
    Ok(common::sort_and_join(executor, stage::SORT, RangeJoin(method))?.into())
}

/// Gives nothing if the smaller relation fits the packing and the larger does not.
fn partition_and_sort_runs(
    executor: &mut dyn Executor,
    method: Method,
    ranges: &Rule,
    packing: Option<Packing>,
) -> Result<Option<Partitions>> {
    let smaller = executor.environment().geometry.smaller_side();
    let treatments =
        PerSide::from_fn(|side| if side == smaller { Treatment::Scatter } else { Treatment::LeaveRoom });
    let partitions = partition::by_rule(executor, ranges.clone(), treatments, packing)?;
    let sort = SortChunks { method, side: smaller.other(), ranges: ranges.clone() };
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
    Ok(common::sort_and_join(executor, stage::SORT, RangeJoin(Method::Model))?.into())
}
