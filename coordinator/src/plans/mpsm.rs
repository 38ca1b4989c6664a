//! MPSM: range-partition the smaller relation, sort the other in local runs, join each range with
//! every run.

use anyhow::Result;
use ljcoord_kernels::partition::Rule;
use ljcoord_kernels::sort::Method;
use ljcoord_protocol::Order;
use ljcoord_protocol::report::Settings;

use super::{Outcome, steps};
use crate::engine::{Engine, Need};

/// Several ranges a thread, so that stealing evens out what the splitters miss.
fn ranges(engine: &Engine) -> u32 {
    16 * engine.geometry.all_threads() as u32
}

pub fn needs(engine: &Engine, settings: &Settings) -> Vec<Need> {
    steps::needs(engine, &Settings { fanout: ranges(engine), ..*settings })
}

pub fn run(engine: &mut Engine, settings: &Settings, method: Method) -> Result<Outcome> {
    let splitters = Rule::quantiles(&steps::sample(engine, settings, &[0, 1])?, ranges(engine));
    steps::partition_by_rule(engine, &splitters, Some(1 - engine.geometry.smaller_side()))?;
    let local = steps::histograms(engine, "sort-runs", |_| Order::SortUnpartitioned(method))?;
    steps::shuffle_and_join(engine, settings, &local, Some("sort"), |_| Order::RangeJoin(method))
}

/// The broadcast model cuts the smaller relation's ranges and is the first pass of the other's sort.
pub fn run_learned(engine: &mut Engine, settings: &Settings) -> Result<Outcome> {
    steps::partition_by_model(engine, settings)?;
    let (method, larger) = (Method::Model, 1 - engine.geometry.smaller_side());
    let local = steps::histograms(engine, "sort-runs", |_| Order::SortPartitions {
        method,
        sides: vec![larger],
        ranges: None,
    })?;
    steps::shuffle_and_join(engine, settings, &local, Some("sort"), |_| Order::RangeJoin(method))
}
