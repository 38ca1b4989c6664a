//! Planning: from a sweep file to the points that run on this machine.
//!
//! `axes` expands the values that stand for several, and `point` turns each combination of a grid's values
//! into a command line. With a base size of 8M rows:
//!
//! ```text
//! [[grid]]                        id                                       data
//! algorithm = ["blsj", "lsj"]     run blsj --fanout 64 --seed 1 --size 4M  run --seed 1 --size 4M
//! size = "0.5x"              =>   run blsj --fanout 99 --seed 1 --size 4M  (the same)
//! fanout = [64, 99]               run lsj --fanout 64 --seed 1 --size 4M   (the same)
//!                                 run lsj --fanout 99 --seed 1 --size 4M   (the same)
//! ```
//!
//! # Invariants
//!
//! - Planning times nothing, and the runner has accepted every point's command line.
//! - Flags are in alphabetical order, so the same point has the same id in every sweep file.
//! - `data` leaves out only the machine flags, and those that the runner says leave the data alone.
//! - No two points of a plan have the same tags.
//! - A point that cannot run here stays in the plan, with the reason why it is skipped.

mod axes;
mod point;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use anyhow::{Context as _, Result};
use ljcoord_errors::Error;
use serde::{Deserialize, Serialize};
use toml::Value;

use crate::figure::{Figure, Metric};
use crate::sample::Sample;
use crate::setup::Setup;
use crate::sweep::{Axis, LocatedFigure, Sweep, Verb};
use crate::units::{distinct, parse_rows};
use crate::{Context, Runner, builtin};

pub use point::{PAPER_THREADS, SIZE_KEYS};

const MOST_POINTS: usize = 10_000;

/// A sweep as it runs here. It is stored with the results, so that a report needs no sweep file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub name: String,
    pub title: String,
    pub about: String,
    pub command: Verb,
    pub visits: usize,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub survey: bool,
    pub figures: Vec<Figure>,
    pub points: Vec<Point>,
}

/// One command line to be timed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Point {
    /// Points with the same id share their runs, in whichever experiment they are.
    pub id: String,
    /// Points with the same data must give the same answer.
    pub data: String,
    /// The command line, without the program.
    pub words: Vec<String>,
    /// The sweep's keys with this point's values, and those that follow from them.
    pub tags: BTreeMap<String, String>,
    pub repeats: usize,
    /// Whether each repeat has a seed of its own, counting up from that in `words`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub varies_seed: bool,
    /// The rows of R and of S before any deduplication, as the runner forecasts them. Only the estimate of the time
    /// needs them, so they are not stored.
    #[serde(skip)]
    pub rows: [u64; 2],
    /// The memory that the runner forecasts, or 0 if there is no forecast.
    pub bytes: u64,
    /// Why the point cannot run here, if it cannot.
    pub skipped: Option<String>,
}

/// A family of joins, as the engine's registry names it. Only those that are treated specially have a
/// variant.
#[derive(Clone, Copy, PartialEq)]
pub enum Family<'a> {
    Index,
    Sort,
    Other(&'a str),
}

impl<'a> Family<'a> {
    pub fn named(name: &'a str) -> Self {
        match name {
            "index" => Self::Index,
            "sort" => Self::Sort,
            other => Self::Other(other),
        }
    }
}

/// Whose choices a point's join runs with.
#[derive(Clone, Copy, PartialEq)]
pub enum Preset {
    Default,
    Paper,
}

impl Point {
    pub fn tag(&self, key: &str) -> Option<&str> {
        self.tags.get(key).map(String::as_str)
    }

    pub fn verb(&self) -> Verb {
        self.words.first().and_then(|word| Verb::named(word)).unwrap_or_default()
    }

    /// The point with the command line and the data of one of its repeats, which count from 0.
    pub fn for_repeat(&self, repeat: usize) -> Self {
        let mut point = self.clone();
        let at = self.words.iter().rposition(|word| word == "--seed").filter(|_| self.varies_seed);
        let Some(word) = at.and_then(|at| point.words.get_mut(at + 1)) else { return point };
        let Ok(first) = word.parse::<u64>() else { return point };
        let seed = first.wrapping_add(repeat as u64);
        if let Some((before, after)) = self.data.rsplit_once(&format!("--seed {word}")) {
            point.data = format!("{before}--seed {seed}{after}");
        }
        *word = seed.to_string();
        point
    }

    /// The family of the point's join. A shuffle alone has none.
    pub fn family(&self) -> Option<Family<'_>> {
        self.tag("family").map(Family::named)
    }

    pub fn preset(&self) -> Preset {
        match self.tag("preset").map(builtin::plain).as_deref() {
            Some("paper") => Preset::Paper,
            _ => Preset::Default,
        }
    }

    /// Whether the point's `runs` had the paper's preset of version 0.1.0, which kept several of our own
    /// algorithms.
    pub fn had_first_preset(&self, runs: &[Sample]) -> bool {
        self.preset() == Preset::Paper && runs.iter().any(Sample::is_of_first_release)
    }

    /// A tag as a position on an axis.
    pub fn number(&self, key: &str) -> Option<f64> {
        let text = self.tag(key)?.trim_end_matches('%');
        text.parse()
            .ok()
            .filter(|number: &f64| number.is_finite())
            .or(parse_rows(text).map(|rows| rows as f64))
    }

    /// Whether the point passes the figure's `only`. Row counts match by value, so `1000` matches `1K`.
    pub fn is_in(&self, figure: &Figure) -> bool {
        let same = |a: &str, b: &str| a == b || parse_rows(a).is_some_and(|rows| Some(rows) == parse_rows(b));
        let has = |key, values: &[String]| {
            self.tag(key).is_some_and(|tag| values.iter().any(|value| same(tag, value)))
        };
        figure.only.iter().all(|(key, values)| has(key, values))
    }

    /// The point's flags that the workers are started with: its machine flags, and those that make them observe.
    /// Points that agree in them can run on the same workers.
    pub fn machine(&self, machine_flags: &[String]) -> Vec<&[String]> {
        let flag = |(at, word): (usize, &String)| match word.strip_prefix("--")? {
            "counters" | "trace" => self.words.get(at..=at),
            "events" => self.words.get(at..at + 2),
            key if machine_flags.iter().any(|flag| flag == key) => self.words.get(at..at + 2),
            _ => None,
        };
        self.words.iter().enumerate().filter_map(flag).collect()
    }
}

/// A join in the engine's registry, as `list` reports it.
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
    pub context: &'a Context,
    pub sosd: Option<&'a Path>,
    /// The repeats of every point, if the request overrides those of the sweep file.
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
    pub fn plan(&self, sweep: &Sweep) -> Result<Plan, Error> {
        let points = self.points(sweep)?;
        Ok(Plan {
            name: sweep.name.clone(),
            title: sweep.title.clone(),
            about: sweep.about.clone(),
            command: sweep.verb,
            visits: sweep.visits,
            survey: sweep.survey,
            figures: figures(sweep, &points)?,
            points,
        })
    }

    /// The points of all grids. One that several grids make is kept once, with the most repeats of any.
    fn points(&self, sweep: &Sweep) -> Result<Vec<Point>, Error> {
        let mut points = Vec::<Point>::new();
        let mut positions = HashMap::new();
        for grid in &sweep.grids {
            let axes = self.axes(sweep, grid)?;
            let count = axes.iter().fold(1usize, |count, axis| count.saturating_mul(axis.values.len()));
            if count.saturating_add(points.len()) > MOST_POINTS {
                return Err(
                    sweep.error(grid.line, &format!("that makes over {MOST_POINTS} points; split the sweep"))
                );
            }
            for number in 0..count {
                let point = self.point(sweep, grid.line, &combination(&axes, number, count))?;
                let position = *positions.entry(point.tags.clone()).or_insert(points.len());
                match points.get_mut(position) {
                    Some(earlier) => earlier.repeats = earlier.repeats.max(point.repeats),
                    None => points.push(point),
                }
            }
        }
        Ok(points)
    }
}

/// The `number`th of all `count` combinations of the axes' values. The last axis varies fastest.
fn combination(axes: &[Axis], number: usize, count: usize) -> Vec<Choice<'_>> {
    let mut stride = count;
    let choices = axes.iter().map(|axis| {
        stride /= axis.values.len();
        Choice { key: &axis.key, line: axis.line, value: &axis.values[number / stride % axis.values.len()] }
    });
    choices.collect()
}

/// The sweep's figures, checked against its points and with their defaults filled in.
fn figures(sweep: &Sweep, points: &[Point]) -> Result<Vec<Figure>, Error> {
    let mut figures = Vec::new();
    for LocatedFigure { line, figure, by } in &sweep.figures {
        check_figure(figure, by.as_ref(), points).map_err(|why| sweep.error(*line, &why))?;
        match by {
            Some(key) => figures.extend(for_each_value(figure, &sweep.title, key, points)),
            None => figures.push(figure.clone()),
        }
    }
    if figures.is_empty() {
        figures.push(Figure { panel: Some("dataset".into()), ..Figure::default() });
    }
    for figure in figures.iter_mut().filter(|figure| figure.y.is_empty()) {
        figure.y.push(if sweep.verb == Verb::Shuffle { Metric::Bandwidth } else { Metric::Throughput });
    }
    Ok(figures)
}

/// A copy of the figure for each value of `key`. The last keeps the name, and the others add their value to it.
fn for_each_value(figure: &Figure, title: &str, key: &str, points: &[Point]) -> Vec<Figure> {
    let values =
        distinct(points.iter().filter(|point| point.is_in(figure)).filter_map(|point| point.tag(key)));
    let copy = |&value: &&str| {
        let which = match (key, value) {
            ("preset", "paper") => "with the paper's preset".into(),
            ("preset", "default") => "with our defaults".into(),
            _ => format!("{key} {value}"),
        };
        let mut copy = figure.clone();
        copy.title = Some(format!("{}, {which}", figure.title.as_deref().unwrap_or(title)));
        copy.only.insert(key.into(), vec![value.into()]);
        if values.last() != Some(&value) {
            copy.name = Some(figure.name.as_ref().map_or(value.into(), |name| format!("{value}-{name}")));
        }
        copy
    };
    values.iter().map(copy).collect()
}

/// Refuses a figure that names a key or a value that no point has, or whose `x` is not always a number.
fn check_figure(figure: &Figure, by: Option<&String>, points: &[Point]) -> Result<(), String> {
    let keys = || points.iter().flat_map(|point| point.tags.keys().map(String::as_str));
    for key in figure.x.iter().chain(&figure.panel).chain(by).chain(figure.only.keys()) {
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
