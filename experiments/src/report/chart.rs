//! A figure's points, sorted into panels and labelled so that no two share a place.

use std::collections::{BTreeSet, HashMap};

use super::{Machine, notes};
use crate::figure::{Figure, Kind, Metric};
use crate::plan::{Family, Plan, Point};
use crate::results::State;
use crate::sample::{Sample, Spread};
use crate::sweep::Verb;
use crate::units::{distinct, parse_rows, rounded_rows};

/// Tags that follow from other tags, and so never need to appear in a label.
pub const DERIVED: [&str; 3] = ["family", "interconnect", "sockets"];

pub struct Chart<'a> {
    pub title: &'a str,
    pub figure: &'a Figure,
    /// Whether the points are of `lookup`, whose throughput counts lookups.
    pub lookups: bool,
    pub panels: Vec<Panel<'a>>,
    /// The number of machines. If there are several, a row of panels compares them.
    pub machines: usize,
    /// The warnings beside the title, such as that nodes were emulated or times predicted.
    pub marks: Vec<&'static str>,
    pub notes: Vec<String>,
}

pub struct Panel<'a> {
    pub title: String,
    pub metric: Metric,
    pub cells: Vec<Cell<'a>>,
}

/// A value on the horizontal axis of a figure of lines.
pub struct Position {
    pub value: f64,
    pub label: String,
}

/// One point on one machine, as a bar or as a marker on a line.
pub struct Cell<'a> {
    /// The machine's position among those of the report.
    pub machine: usize,
    pub point: &'a Point,
    pub state: State<'a>,
    /// The bar or the line that the point belongs to.
    pub label: String,
    /// The predicted time of the cell's line at the fewest threads, to which its speed-up refers.
    baseline_seconds: Option<f64>,
}

impl Panel<'_> {
    /// The fewest threads with which any cell was measured.
    pub fn fewest_threads(&self) -> Option<usize> {
        self.cells.iter().filter_map(Cell::threads).min()
    }

    /// Gives each cell its baseline. A line that lacks the fewest threads has none, and so no speed-up.
    fn with_baselines(mut self) -> Self {
        let fewest = self.fewest_threads();
        let baseline = |cell: &Cell| {
            let first =
                self.cells.iter().find(|other| other.label == cell.label && other.threads() == fewest);
            Some(first?.spread(Metric::PredictedSeconds)?.median())
        };
        let baselines: Vec<_> = self.cells.iter().map(baseline).collect();
        for (cell, baseline) in self.cells.iter_mut().zip(baselines) {
            cell.baseline_seconds = baseline;
        }
        self
    }
}

impl Cell<'_> {
    pub fn spread(&self, metric: Metric) -> Option<Spread> {
        Spread::of(self.state.samples(), |sample| match metric {
            Metric::PredictedSpeedUp => {
                let speed_up = self.baseline_seconds? / sample.value(Metric::PredictedSeconds)?;
                speed_up.is_finite().then_some(speed_up)
            }
            _ => sample.value(metric),
        })
    }

    /// Whether the runs have the metric, or for a speed-up the times that it is worked out from.
    fn has(&self, metric: Metric) -> bool {
        let needed = if metric == Metric::PredictedSpeedUp { Metric::PredictedSeconds } else { metric };
        self.spread(needed).is_some()
    }

    pub fn threads(&self) -> Option<usize> {
        self.state.samples().first()?.threads
    }

    /// If `key` is a size and other rows were joined than it asks for, those rows. For `size` they are R's.
    pub fn corrected_rows(&self, key: &str) -> Option<u64> {
        let run = self.state.samples().first()?;
        let joined = match key {
            "size" if self.point.tag("r-size").is_none() => run.r_rows?,
            "r-size" => run.r_rows?,
            "size" | "s-size" => run.s_rows?,
            _ => return None,
        };
        (parse_rows(self.point.tag(key)?)? != joined).then_some(joined)
    }

    /// Where the cell lies on the axis of `key`. A size stands at the rows that were joined.
    pub fn position(&self, key: &str) -> Option<Position> {
        Some(match self.corrected_rows(key) {
            Some(rows) => Position { value: rows as f64, label: rounded_rows(rows) },
            None => Position { value: self.point.number(key)?, label: self.point.tag(key)?.into() },
        })
    }

    /// What stands in place of a missing value.
    pub fn absence(&self) -> &'static str {
        if self.state.samples().is_empty() { self.state.status().name() } else { "unavailable" }
    }

    /// The run of median time; of two, the slower.
    pub fn median_run(&self) -> Option<&Sample> {
        let mut samples: Vec<_> = self.state.samples().iter().collect();
        samples.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        samples.get(samples.len() / 2).copied()
    }
}

impl<'a> Chart<'a> {
    pub fn new(machines: &'a [Machine], plan: &'a Plan, figure: &'a Figure) -> Self {
        let all = cells(machines, plan, figure);
        let measured = || all.iter().filter(|cell| !cell.state.samples().is_empty());
        // A metric that no run has gets no panel. If that leaves none, the first stays, to say it is
        // unavailable.
        let (metrics, unavailable): (Vec<Metric>, Vec<_>) =
            figure.y.iter().partition(|&&metric| measured().any(|cell| cell.has(metric)));
        let metrics = if metrics.is_empty() { figure.y.iter().copied().take(1).collect() } else { metrics };

        let panels = panels(machines, figure, &metrics, &all);
        let samples = || all.iter().flat_map(|cell| cell.state.samples());
        let marks = [
            samples().any(|sample| sample.emulated).then_some("EMULATED NODES"),
            samples().any(|sample| sample.predicted).then_some("PREDICTED, NOT MEASURED"),
            metrics
                .iter()
                .any(|metric| metric.is_predicted())
                .then_some("PREDICTED, IGNORING MEMORY BANDWIDTH"),
            samples().any(|sample| sample.guard_fired).then_some("GUARD FIRED"),
        ];
        let lookups = plan.command == Verb::Lookup;
        let mut notes = notes::of(machines, plan, figure, &all);
        if !unavailable.is_empty() && matches!(figure.kind, Kind::Bars | Kind::Lines) {
            let names: Vec<_> = unavailable.iter().map(|metric| metric.axis(lookups)).collect();
            notes.insert(0, format!("Unavailable here: {}.", names.join(", ")));
        }
        Self {
            title: figure.title.as_ref().unwrap_or(&plan.title),
            figure,
            lookups,
            panels,
            machines: machines.len(),
            marks: marks.into_iter().flatten().collect(),
            notes,
        }
    }

    pub fn cells(&self) -> impl Iterator<Item = &Cell<'a>> {
        self.panels.iter().flat_map(|panel| &panel.cells)
    }

    /// The largest value on a panel's scale. Panels of one metric share it, unless they show families of
    /// joins: those with an index leave out its build, so their heights do not compare with the others'.
    pub fn most(&self, panel: &Panel<'a>, spread: impl Fn(&Cell) -> Option<Spread>) -> f64 {
        let family = |cell: &Cell<'a>| cell.point.family().filter(|_| self.figure.is_by_family());
        let own = panel.cells.first().and_then(family);
        let sharing = self.cells().filter(|cell| family(cell) == own);
        sharing.filter_map(spread).map(|spread| spread.range().most).fold(0.0, f64::max)
    }
}

/// A panel for each metric, each value of the figure's `panel` key that has a measured point, and each
/// machine.
fn panels<'a>(
    machines: &'a [Machine],
    figure: &Figure,
    metrics: &[Metric],
    all: &[Cell<'a>],
) -> Vec<Panel<'a>> {
    let panel_of = |cell: &Cell<'a>| figure.panel.as_ref().and_then(|key| cell.point.tag(key));
    let measured = || all.iter().filter(|cell| !cell.state.samples().is_empty());
    let mut panels = Vec::new();
    for &metric in metrics {
        for value in distinct(measured().map(panel_of)) {
            for (number, machine) in machines.iter().enumerate() {
                let here = all.iter().filter(|cell| cell.machine == number && panel_of(cell) == value);
                let cells: Vec<_> = here
                    .map(|cell| Cell {
                        state: machine.results.state(cell.point),
                        label: cell.label.clone(),
                        ..*cell
                    })
                    .collect();
                let name = (machines.len() > 1).then(|| machine.name.clone());
                let heading = figure.panel.as_ref().zip(value).map(|(key, value)| heading(key, value));
                let title = name.into_iter().chain(heading).collect::<Vec<_>>().join(": ");
                let panel = Panel { title, metric, cells };
                panels.push(if metric == Metric::PredictedSpeedUp { panel.with_baselines() } else { panel });
            }
        }
    }
    panels
}

/// An option and its value, in a label.
pub fn setting(key: &str, value: &str) -> String {
    match (key, value) {
        ("label" | "group" | "dataset", _) => value.into(),
        (_, "true") => key.into(),
        (_, "false") => format!("no {key}"),
        _ => format!("{key} {value}"),
    }
}

fn heading(key: &str, value: &str) -> String {
    match key {
        "family" => match Family::named(value) {
            Family::Index => "indexed nested-loop joins".into(),
            Family::Sort => "sort-based joins".into(),
            Family::Other(name) => format!("{name} joins"),
        },
        "interconnect" => format!("{value} interconnect"),
        _ => setting(key, value),
    }
}

/// The points that the figure shows, from all machines, with their labels.
fn cells<'a>(machines: &'a [Machine], plan: &Plan, figure: &Figure) -> Vec<Cell<'a>> {
    let mut cells = Vec::new();
    for (machine, Machine { results, .. }) in machines.iter().enumerate() {
        let points = results.plan(&plan.name).into_iter().flat_map(|plan| &plan.points);
        let placed = |point: &Point| figure.x.as_ref().is_none_or(|x| point.number(x).is_some());
        let shown = points.filter(|point| point.is_in(figure) && placed(point));
        cells.extend(shown.map(|point| Cell {
            machine,
            point,
            state: results.state(point),
            label: String::new(),
            baseline_seconds: None,
        }));
    }
    add_labels(&mut cells, figure);
    cells
}

/// Labels each cell with its join, and with every option in which two points of that join differ although
/// they have the same machine, panel and `x`.
fn add_labels(cells: &mut [Cell], figure: &Figure) {
    let mut first_in_place = HashMap::new();
    let mut differing_keys = HashMap::<_, BTreeSet<&str>>::new();
    for &Cell { machine, point, .. } in cells.iter() {
        let place = [&figure.x, &figure.panel].map(|key| key.as_ref().and_then(|key| point.tag(key)));
        let first: &Point = first_in_place.entry((machine, point.tag("algorithm"), place)).or_insert(point);
        let keys = first.tags.keys().chain(point.tags.keys()).map(String::as_str);
        let differing = keys.filter(|key| first.tag(key) != point.tag(key) && !DERIVED.contains(key));
        differing_keys.entry(point.tag("algorithm")).or_default().extend(differing);
    }
    for cell in cells {
        let point = cell.point;
        let algorithm = cell.point.tag("algorithm");
        let keys = differing_keys[&algorithm].iter().copied().chain(["label"]);
        let part = |key| match (key, point.tag(key)?) {
            ("pages", "auto") => {
                Some(format!("pages auto ({})", notes::pages(cell.state.samples()).unwrap_or("?".into())))
            }
            // The cells of a line must keep one label, so only a bar can name its own rows.
            (_, value) => Some(match cell.corrected_rows(key).filter(|_| figure.x.is_none()) {
                Some(rows) => format!("{} ({} joined)", setting(key, value), rounded_rows(rows)),
                None => setting(key, value),
            }),
        };
        let parts: Vec<_> = algorithm
            .map(String::from)
            .into_iter()
            .chain(distinct(keys).into_iter().filter_map(part))
            .collect();
        cell.label = if parts.is_empty() {
            setting("shuffle", point.tag("shuffle").unwrap_or_default())
        } else {
            parts.join(", ")
        };
    }
}
