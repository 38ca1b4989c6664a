//! A figure's points, sorted into panels and labelled so that no two share a place.

use std::collections::{BTreeSet, HashMap};

use super::cell::{Cell, DERIVED, setting};
use super::{Machine, notes};
use crate::figure::{Figure, Kind, Metric};
use crate::plan::{Family, Plan, Point};
use crate::sample::Spread;
use crate::sweep::Verb;
use crate::units::{distinct, rounded_rows};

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
            all.iter().any(|cell| cell.is_model).then_some("PREDICTED WHERE MARKED"),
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
            is_model: false,
        }));
    }
    add_labels(&mut cells, figure);
    if figure.kind == Kind::Bars && figure.y == [Metric::Seconds] {
        let model = |cell: &Cell<'a>| {
            cell.state.samples().first()?.model_seconds()?;
            let state = machines[cell.machine].results.state(cell.point);
            Some(Cell { state, label: format!("{} (predicted)", cell.label), is_model: true, ..*cell })
        };
        cells = cells
            .into_iter()
            .flat_map(|cell| [model(&cell), Some(cell)].into_iter().rev())
            .flatten()
            .collect();
    }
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
