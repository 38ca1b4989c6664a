//! `--semi-filter`: dropping the rows of the larger relation that cannot match, before any join moves them.
//!
//! ```text
//! choose   look for a sample of the larger relation's keys in the smaller, to estimate the share that matches
//! filter   each node sets the bits of its own rows of the smaller relation
//!          each node merges one slice of all nodes' filters, and then fetches the other slices
//!          each node tests its rows of the larger relation, and copies those that pass
//! ...      the join runs as if those rows were the whole relation
//! ```
//!
//! Merging by slices moves about twice the filter to each node, however many nodes there are.

mod narrowed;
mod stages;

use anyhow::Result;
use ljcoord_kernels::Tuple;
use ljcoord_kernels::hash::FilterShape;
use ljcoord_kernels::model::KeyRange;
use ljcoord_protocol::report::SemiFilter;
use ljcoord_protocol::{Area, stage};
use narrowed::Narrowed;
use serde::Serialize;
pub(crate) use stages::add as stages;
use stages::{BuildFilter, FILTER, FindKeys, KeepPassed, MergeSlice, RestoreRows, SLICES, TestRows};

use crate::common::sample;
use crate::{ChoiceParameter, Environment, Executor, Family, Forecast, Join, Need, Outcome, Settings, auto};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Filtering {
    Auto,
    On,
    Off,
}

pub const SEMI_FILTER: ChoiceParameter<Filtering> = ChoiceParameter {
    flag: "semi-filter",
    field: "semi_filter",
    help: "Whether the partitioning joins first drop the rows of the larger relation that a filter of the smaller rules out [default: auto in `auto`, else off]",
    choices: &[("auto", Filtering::Auto), ("on", Filtering::On), ("off", Filtering::Off)],
    default: |_| Filtering::Off,
    shared_memory_only: &[],
};

/// `auto` filters only a relation that is so many times as large as the other, and has at least so many rows.
/// Otherwise building the filter, or just the rounds of messages, would take most of what it can save.
const LEAST_RATIO: usize = 8;
const LEAST_ROWS: usize = 1 << 18;
/// Testing a row costs about half as much as joining it, and a row that passes or sets bits costs more. So the
/// filter pays only while the matching rows and the smaller relation together are at most this share of the larger.
const MOST_SHARE: f64 = 0.2;
/// `auto` first reads one in so many blocks of the smaller relation. That is enough to see that most rows match.
const FIRST_STRIDE: usize = 16;

/// The setting, or `Off` if the sizes alone rule a filter out.
fn filtering(join: &Join, environment: &Environment, settings: &Settings) -> Filtering {
    let geometry = &environment.geometry;
    let smaller = geometry.smaller_side();
    let could_pay = geometry.rows[smaller.other()] >= LEAST_ROWS.max(LEAST_RATIO * geometry.rows[smaller])
        && !(join.family == Family::Auto && auto::can_broadcast(environment));
    match SEMI_FILTER.get(settings) {
        Filtering::Auto if !could_pay => Filtering::Off,
        filtering if join.can_filter() => filtering,
        _ => Filtering::Off,
    }
}

/// What a look at both relations has found.
struct Estimate {
    /// The share of the larger relation's rows that have a partner.
    matching: f64,
    /// The least and the greatest key that was read of the smaller.
    keys: KeyRange,
}

/// Gives an estimate from all of the smaller relation if the join is to be filtered.
fn decide(
    executor: &mut dyn Executor,
    name: &'static str,
    filtering: Filtering,
    settings: &Settings,
) -> Result<Option<Estimate>> {
    let geometry = &executor.environment().geometry;
    let larger = geometry.smaller_side().other();
    let most_matching =
        MOST_SHARE - geometry.rows[larger.other()] as f64 / geometry.rows[larger].max(1) as f64;
    let sampled = sample::glance(executor, name, settings)?.keys(&[larger]);
    let mut estimate = |stride: usize| -> Result<Estimate> {
        let by_node = executor.ask(name, FindKeys { wanted: sampled.clone(), stride })?;
        let is_found = |key: &&u64| by_node.iter().any(|node| node.found.binary_search(key).is_ok());
        Ok(Estimate {
            matching: (stride * sampled.iter().filter(is_found).count()) as f64 / sampled.len().max(1) as f64,
            keys: by_node.iter().map(|node| node.keys).fold(KeyRange::NONE, KeyRange::and),
        })
    };
    // The first estimate is the noisier one, so it only rules out what is clearly too much.
    if filtering == Filtering::Auto && estimate(FIRST_STRIDE)?.matching > 1.5 * most_matching {
        return Ok(None);
    }
    Ok(Some(estimate(1)?).filter(|whole| filtering == Filtering::On || whole.matching <= most_matching))
}

/// Runs `plan`, which is that of `join`, behind a filter if the settings and the keys call for one.
pub fn run(
    executor: &mut dyn Executor,
    join: &Join,
    settings: &Settings,
    plan: fn(&mut dyn Executor, &Settings) -> Result<Outcome>,
) -> Result<Outcome> {
    let filtering = filtering(join, executor.environment(), settings);
    if filtering == Filtering::Off {
        return plan(executor, settings);
    }
    let estimate = decide(executor, stage::CHOOSE, filtering, settings)?;
    executor.end_stage(stage::CHOOSE);
    let Some(Estimate { keys, .. }) = estimate else { return plan(executor, settings) };

    let (environment, report) = filter(executor, keys)?;
    let settings = settings.resized(&environment);
    executor.reserve((join.needs)(&environment, &settings))?;
    executor.end_stage(stage::FILTER);
    let outcome = plan(&mut Narrowed { executor, environment }, &settings)?;
    executor.run(stage::FILTER, RestoreRows)?;
    Ok(Outcome { semi_filter: Some(report), settings: outcome.settings.or(Some(settings)), ..outcome })
}

/// Leaves the rows that pass in [`Area::Passed`], and returns the environment in which they are the relation.
fn filter(executor: &mut dyn Executor, keys: KeyRange) -> Result<(Environment, SemiFilter)> {
    let environment = executor.environment().clone();
    let geometry = &environment.geometry;
    let larger = geometry.smaller_side().other();
    let shape = FilterShape::new(geometry.rows[larger.other()], keys);
    executor.reserve(filter_needs(&environment, shape.words()))?;
    executor.ask(stage::FILTER, BuildFilter(shape))?;
    let merged: u64 = executor.ask(stage::FILTER, MergeSlice(shape))?.into_iter().sum();
    let (passed, fetched): (Vec<usize>, Vec<u64>) =
        executor.ask(stage::FILTER, TestRows(shape))?.into_iter().unzip();
    executor.reserve_items::<Tuple>(Area::Passed, |node| passed[node])?;
    executor.ask(stage::FILTER, KeepPassed(passed.clone()))?;
    let report = SemiFilter {
        kind: if matches!(shape, FilterShape::Bitmap { .. }) { "bitmap" } else { "bloom" },
        bytes: (shape.words() * size_of::<u64>()) as u64,
        moved_bytes: merged + fetched.iter().sum::<u64>(),
        tested: geometry.rows[larger] as u64,
        dropped: (geometry.rows[larger] - passed.iter().sum::<usize>()) as u64,
    };
    Ok((narrowed(&environment, &passed), report))
}

/// The environment once so many rows of the larger relation are left on each node.
fn narrowed(environment: &Environment, passed: &[usize]) -> Environment {
    let geometry = &environment.geometry;
    Environment {
        geometry: geometry.filtered(geometry.smaller_side().other(), passed),
        forecast: Forecast::UNKNOWN,
        ..environment.clone()
    }
}

fn filter_needs(environment: &Environment, words: usize) -> Vec<Need> {
    vec![
        environment.need::<u64>(FILTER, |_| words),
        environment.need::<u64>(SLICES, |_| words + environment.nodes()),
    ]
}

/// If the join will be filtered, at least the share of the larger relation that passes.
pub(crate) fn forecast(executor: &mut dyn Executor, join: &Join, settings: &Settings) -> Result<Option<f64>> {
    let filtering = filtering(join, executor.environment(), settings);
    if filtering == Filtering::Off {
        return Ok(None);
    }
    // The margin is for a Bloom filter's false positives, and for three standard errors of the sample.
    let with_margin = |Estimate { matching, .. }| (matching + 0.02 + 0.05 * matching.sqrt()).min(1.0);
    Ok(decide(executor, stage::SETUP, filtering, settings)?.map(with_margin))
}

/// As [`Join::memory`], if a filter is expected.
pub(crate) fn memory(
    join: &Join,
    environment: &Environment,
    settings: &Settings,
) -> Option<(Vec<Need>, usize)> {
    let passing = match filtering(join, environment, settings) {
        Filtering::Off => return None,
        Filtering::Auto => environment.forecast.passing?,
        Filtering::On => environment.forecast.passing.unwrap_or(1.0),
    };
    let geometry = &environment.geometry;
    let larger = geometry.smaller_side().other();
    let passed: Vec<_> =
        geometry.nodes().map(|node| (passing * geometry.chunk(larger, node).len() as f64) as usize).collect();
    let narrowed = narrowed(environment, &passed);
    let settings = settings.resized(&narrowed);
    let mut needs = filter_needs(environment, FilterShape::most_words(geometry.rows[larger.other()]));
    needs.push(environment.need::<Tuple>(Area::Passed, |node| passed[node]));
    needs.extend((join.needs)(&narrowed, &settings));
    // A thread marks each of its rows with a bit.
    Some((needs, (join.buffers)(&narrowed, &settings) + geometry.most_of_thread(larger) / 8))
}
