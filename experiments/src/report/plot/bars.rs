//! Horizontal bars, whole or in parts, with each one's name beside it.

use anyhow::Result;
use plotters::style::text_anchor::HPos;

use super::canvas::{Axis, Canvas, Font, width_of};
use super::style::{self, GREY, GRID, INK};
use super::{Body, MARGIN, WIDTH, columns};
use crate::figure::{Kind, Metric};
use crate::report::cell::Cell;
use crate::report::chart::{Chart, Panel};
use crate::sample::{Sample, Spread};
use crate::units::{distinct, rounded};

const TITLE: i32 = 24;
const AXIS: i32 = 48;
const LEGEND: i32 = 28;
/// Room for the number after the longest bar.
const NUMBER: i32 = 48;

pub struct Bars<'a> {
    chart: &'a Chart<'a>,
    labels: Vec<&'a str>,
    /// The names of the bars' parts, if they have any.
    parts: Vec<String>,
    columns: usize,
    /// The height of a bar with its gap.
    pitch: i32,
}

impl<'a> Bars<'a> {
    pub fn new(chart: &'a Chart) -> Self {
        let joins = distinct(chart.cells().map(|cell| cell.point.tag("algorithm")));
        let of = |join| chart.cells().filter(move |cell| cell.point.tag("algorithm") == join);
        let labels = distinct(joins.into_iter().flat_map(of).map(|cell| cell.label.as_str()));
        let runs = chart.cells().filter_map(Cell::median_run);
        let parts = distinct(runs.flat_map(|run| parts(chart.figure.kind, run)).map(|part| part.name));
        let pitch = if labels.len() > 12 { 17 } else { 23 };
        Self { chart, columns: columns(chart, if parts.is_empty() { 3 } else { 2 }), labels, parts, pitch }
    }

    fn row_height(&self) -> i32 {
        TITLE + self.pitch * self.labels.len() as i32 + AXIS
    }

    fn spread(&self, cell: &Cell, metric: Metric) -> Option<Spread> {
        match self.chart.figure.kind {
            Kind::Bars => cell.spread(metric),
            kind => Spread::of(cell.state.samples(), |sample| total(kind, sample)),
        }
    }

    fn panel(&self, canvas: &Canvas, panel: &Panel<'a>, [left, right]: [i32; 2], top: i32) -> Result<()> {
        let most = self.chart.most(panel, |cell| self.spread(cell, panel.metric));
        let axis = Axis::new(most, (left, right - NUMBER));
        let bottom = top + self.pitch * self.labels.len() as i32;
        canvas.fitted(&panel.title, (left, top - TITLE / 2), HPos::Left, Font::PANEL, right - left)?;
        for (x, label) in axis.ticks(((right - left) / 48).max(2) as usize) {
            canvas.rule((x, top), (x, bottom + 4), GRID)?;
            canvas.text(&label, (x, bottom + 13), HPos::Center, Font::SMALL)?;
        }
        let title = match self.chart.figure.kind {
            Kind::Bars => panel.metric.axis(self.chart.lookups),
            Kind::LookupSplit => "time of the mean thread (ms)",
            _ => "time (ms)",
        };
        canvas.fitted(title, (left, bottom + 30), HPos::Left, Font::LABEL, right - left)?;
        for (label, row) in self.labels.iter().zip(0..) {
            let y = top + self.pitch * row + self.pitch / 2;
            let cell = panel.cells.iter().find(|cell| cell.label == *label);
            match cell.zip(cell.and_then(|cell| self.spread(cell, panel.metric))) {
                Some((cell, spread)) => self.bar(canvas, cell, &spread, &axis, y)?,
                None => canvas.text(
                    cell.map_or("not run", Cell::absence),
                    (left + 5, y),
                    HPos::Left,
                    Font::NOTE,
                )?,
            }
        }
        canvas.rule((left, top), (left, bottom), GREY)?;
        canvas.rule((left, bottom), (right - NUMBER, bottom), GREY)
    }

    fn bar(&self, canvas: &Canvas, cell: &Cell, spread: &Spread, axis: &Axis, y: i32) -> Result<()> {
        let half = self.pitch / 2 - 2;
        let least = axis.at(spread.range().least);
        let most = axis.at(spread.range().most);
        let span = |from, to, colour| canvas.fill((from, y - half), (to, y + half), colour);
        let kind = self.chart.figure.kind;
        let mut line = y;
        if kind == Kind::Bars {
            let colour = if cell.is_model { GRID } else { style::series(cell.point.tag("algorithm"), 0).0 };
            span(axis.at(0.0), axis.at(spread.median()), colour)?;
            // A light edge keeps the error bar visible on a dark bar.
            canvas.fill((least, y - 1), (axis.at(spread.median()), y + 2), plotters::style::WHITE)?;
        } else {
            let mut sum = 0.0;
            for Part { name, milliseconds } in median_parts(kind, cell.state.samples()) {
                let from = axis.at(sum);
                let to = axis.at(sum + milliseconds);
                let number = self.parts.iter().position(|part| *part == name).unwrap_or(0);
                span(from, to, style::part(number))?;
                let short = letter(number);
                if let Some(text) =
                    [&name, &short].into_iter().find(|text| width_of(text, Font::SMALL) + 2 <= to - from)
                {
                    canvas.text(text, ((from + to) / 2, y - 1), HPos::Center, Font::SMALL)?;
                }
                sum += milliseconds;
            }
            // The error bar moves down, so that it does not cross the parts' names.
            line += half - 1;
        }
        canvas.whisker((least, line), (most, line), INK)?;
        canvas.text(&rounded(spread.median()), (most + 5, y), HPos::Left, Font::SMALL)
    }
}

impl Body for Bars<'_> {
    fn height(&self) -> i32 {
        let legend = if self.parts.is_empty() { 0 } else { LEGEND };
        legend + self.row_height() * self.chart.panels.len().div_ceil(self.columns) as i32
    }

    fn draw(&self, canvas: &Canvas, mut top: i32) -> Result<()> {
        let mut x = MARGIN;
        for (number, part) in self.parts.iter().enumerate() {
            canvas.fill((x, top + 2), (x + 18, top + 18), style::part(number))?;
            canvas.text(&letter(number), (x + 9, top + 10), HPos::Center, Font::SMALL)?;
            canvas.text(part, (x + 23, top + 10), HPos::Left, Font::LABEL)?;
            x += 40 + width_of(part, Font::LABEL);
        }
        top += if self.parts.is_empty() { 0 } else { LEGEND };
        let gutter = self
            .labels
            .iter()
            .map(|label| width_of(label, Font::LABEL))
            .max()
            .unwrap_or(0)
            .min(WIDTH * 2 / 5);
        let left = MARGIN + gutter + 8;
        let width = (WIDTH - MARGIN - left) / self.columns as i32;
        for panels in self.chart.panels.chunks(self.columns) {
            for (label, row) in self.labels.iter().zip(0..) {
                let y = top + TITLE + self.pitch * row + self.pitch / 2;
                canvas.fitted(label, (left - 8, y), HPos::Right, Font::LABEL, gutter)?;
            }
            for (panel, column) in panels.iter().zip(0..) {
                let left = left + width * column;
                self.panel(canvas, panel, [left, left + width - 10], top + TITLE)?;
            }
            top += self.row_height();
        }
        Ok(())
    }
}

/// Stands for a part's name where that does not fit. A digit could pass for a value.
fn letter(part: usize) -> String {
    char::from(b'A' + (part % 26) as u8).into()
}

/// One segment of a stacked bar: a stage of a join, or a half of a lookup.
struct Part {
    name: String,
    milliseconds: f64,
}

/// A run's parts, in the order in which they ran. Neighbours of the same name become one.
fn parts(kind: Kind, run: &Sample) -> Vec<Part> {
    let mut parts = Vec::<Part>::new();
    let mut add = |name: &str, seconds: f64| match parts.last_mut() {
        Some(last) if last.name == name => last.milliseconds += 1e3 * seconds,
        _ => parts.push(Part { name: name.into(), milliseconds: 1e3 * seconds }),
    };
    match (kind, &run.lookups) {
        (Kind::Stages, _) => {
            for stage in &run.stages {
                // The paper shows these three stages as one, which it calls Smpl.
                let learning = matches!(stage.name.as_str(), "sample" | "train" | "broadcast");
                add(if learning { "sample and train" } else { &stage.name }, stage.seconds);
            }
        }
        (Kind::LookupSplit, Some(lookups)) => {
            if let (Some(predict), Some(search)) = (lookups.predict_seconds, lookups.search_seconds) {
                add("predict", predict);
                add("search", search);
            }
        }
        _ => {}
    }
    parts
}

fn total(kind: Kind, run: &Sample) -> Option<f64> {
    parts(kind, run).into_iter().map(|part| part.milliseconds).reduce(|a, b| a + b)
}

/// The parts of the run with the median total, or the means of the middle two, so that they add up to it.
fn median_parts(kind: Kind, samples: &[Sample]) -> Vec<Part> {
    let mut runs: Vec<_> = samples.iter().collect();
    runs.sort_by(|a, b| total(kind, a).unwrap_or(0.0).total_cmp(&total(kind, b).unwrap_or(0.0)));
    let [lower, upper] = [(runs.len() - 1) / 2, runs.len() / 2].map(|middle| parts(kind, runs[middle]));
    lower
        .into_iter()
        .zip(upper)
        .map(|(a, b)| Part { name: a.name, milliseconds: (a.milliseconds + b.milliseconds) / 2.0 })
        .collect()
}
