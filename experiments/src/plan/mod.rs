//! From a sweep file to the points that run on this machine.

mod axes;
mod point;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};
use toml::Value;

use crate::figure::{Figure, Metric};
use crate::setup::Setup;
use crate::sweep::{Sweep, Verb};
use crate::units::parse_rows;
use crate::{BadUsage, Runner, builtin};

const MOST_POINTS: usize = 10_000;

/// A sweep as it runs here. It is stored with the results, so that a report needs no sweep file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub name: String,
    pub title: String,
    pub about: String,
    pub command: Verb,
    pub visits: usize,
    pub figures: Vec<Figure>,
    pub points: Vec<Point>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Point {
    /// Points with the same id share their runs, in whichever experiment they are.
    pub id: String,
    /// Points with the same data must give the same answer.
    pub data: String,
    pub words: Vec<String>,
    /// The sweep's keys with this point's values, and those that follow from them.
    pub tags: BTreeMap<String, String>,
    pub repeats: usize,
    pub bytes: u64,
    pub skipped: Option<String>,
}

impl Point {
    pub fn tag(&self, key: &str) -> Option<&str> {
        self.tags.get(key).map(String::as_str)
    }

    /// A tag as a position on an axis.
    pub fn number(&self, key: &str) -> Option<f64> {
        let text = self.tag(key)?.trim_end_matches('%');
        text.parse()
            .ok()
            .filter(|number: &f64| number.is_finite())
            .or(parse_rows(text).map(|rows| rows as f64))
    }

    pub fn is_in(&self, figure: &Figure) -> bool {
        let same = |a: &str, b: &str| a == b || parse_rows(a).is_some_and(|rows| Some(rows) == parse_rows(b));
        let has = |key, values: &[String]| {
            self.tag(key).is_some_and(|tag| values.iter().any(|value| same(tag, value)))
        };
        figure.only.iter().all(|(key, values)| has(key, values))
    }

    /// The point's own machine flags and observers: while they stay the same, so do the workers.
    pub fn machine(&self) -> Vec<&[String]> {
        let flag = |(at, word): (usize, &String)| match word.strip_prefix("--")? {
            "counters" | "trace" => self.words.get(at..=at),
            key if point::MACHINE_KEYS.contains(&key) => self.words.get(at..at + 2),
            _ => None,
        };
        self.words.iter().enumerate().filter_map(flag).collect()
    }
}

#[derive(Deserialize)]
pub struct Algorithm {
    name: String,
    family: String,
}

pub fn algorithms(runner: &mut dyn Runner) -> Result<Vec<Algorithm>> {
    serde_json::from_value(runner.run(&["list".into()])?).context("cannot read the list of joins")
}

pub struct Planner<'a> {
    pub runner: &'a dyn Runner,
    pub setup: &'a Setup,
    pub algorithms: &'a [Algorithm],
    pub available_bytes: u64,
    pub sosd: Option<&'a Path>,
    /// Overrides the sweep's.
    pub repeats: Option<usize>,
}

/// One value of one axis.
#[derive(Clone, Copy)]
struct Choice<'a> {
    key: &'a str,
    line: usize,
    value: &'a Value,
}

impl Planner<'_> {
    /// Every point is checked, so a mistake shows before anything runs.
    pub fn plan(&self, sweep: &Sweep) -> Result<Plan, BadUsage> {
        let (mut points, mut places) = (Vec::<Point>::new(), HashMap::new());
        for grid in &sweep.grids {
            let axes = self.axes(sweep, grid)?;
            let count = axes.iter().fold(1usize, |count, axis| count.saturating_mul(axis.values.len()));
            if count.saturating_add(points.len()) > MOST_POINTS {
                return Err(
                    sweep.error(grid.line, &format!("that makes over {MOST_POINTS} points; split the sweep"))
                );
            }
            for number in 0..count {
                // The last axis varies fastest.
                let mut stride = count;
                let choices = axes.iter().map(|axis| {
                    stride /= axis.values.len();
                    Choice {
                        key: &axis.key,
                        line: axis.line,
                        value: &axis.values[number / stride % axis.values.len()],
                    }
                });
                let point = self.point(sweep, grid.line, &choices.collect::<Vec<_>>())?;
                let place = *places.entry(point.tags.clone()).or_insert(points.len());
                match points.get_mut(place) {
                    Some(earlier) => earlier.repeats = earlier.repeats.max(point.repeats),
                    None => points.push(point),
                }
            }
        }
        let mut figures = Vec::new();
        for (line, figure) in &sweep.figures {
            check(figure, &points).map_err(|why| sweep.error(*line, &why))?;
            figures.push(figure.clone());
        }
        if figures.is_empty() {
            figures.push(Figure { panel: Some("dataset".into()), ..Figure::default() });
        }
        for figure in figures.iter_mut().filter(|figure| figure.y.is_empty()) {
            figure.y.push(if sweep.verb == Verb::Shuffle { Metric::Bandwidth } else { Metric::Throughput });
        }
        let Sweep { name, title, about, .. } = sweep;
        let (name, title, about) = (name.clone(), title.clone(), about.clone());
        Ok(Plan { name, title, about, command: sweep.verb, visits: sweep.visits, figures, points })
    }
}

fn check(figure: &Figure, points: &[Point]) -> Result<(), String> {
    let keys = || points.iter().flat_map(|point| point.tags.keys().map(String::as_str));
    for key in figure.x.iter().chain(&figure.panel).chain(figure.only.keys()) {
        if !keys().any(|known| known == key) {
            let nearest = builtin::nearest(key, keys());
            return Err(format!("the figure uses `{key}`, which no grid sets; did you mean `{nearest}`?"));
        }
    }
    for (key, values) in &figure.only {
        for value in values {
            let alone = Figure { only: [(key.clone(), vec![value.clone()])].into(), ..Figure::default() };
            if !points.iter().any(|point| point.is_in(&alone)) {
                return Err(format!("no point has {key} = {value}; mend the figure's `only`"));
            }
        }
    }
    let mut shown = points.iter().filter(|point| point.is_in(figure));
    match &figure.x {
        Some(x) if shown.any(|point| point.number(x).is_none()) => Err(format!(
            "lines need a number as `{x}` at every point; draw bars, or narrow the figure with `only`"
        )),
        _ => Ok(()),
    }
}
