//! `results.csv`: a row for each timed run, and one for each point without any.

use std::collections::BTreeSet;

use super::Machine;
use crate::plan::{Plan, Point, SIZE_KEYS};
use crate::results::{Check, State};
use crate::sample::Sample;
use crate::units::parse_rows;

pub const OPENING: &str = "machine,experiment,";
pub const EVENTS: [&str; 9] = [
    "cycles",
    "instructions",
    "l1_misses",
    "llc_misses",
    "dtlb_misses",
    "branch_misses",
    "remote_loads",
    "task_clock_ns",
    "page_faults",
];
const POINT: &str =
    "algorithm,family,dataset,status,reason,checked,command,version,scale,seed,cpu,topology,kernel,repeat";
const RUN: &str = "seconds,throughput,index_seconds,index_bytes,r_rows,s_rows,matches,checksum,nodes,threads,\
    emulated,predicted,pages,simd,shuffled_bytes,predict_seconds,search_seconds,mean_steps";
/// The columns that version 0.1.0 had no values for. They come last, and only if any run has them.
const LATER: [&str; 5] = ["result", "guard_fired", "cpu_seconds", "serial_seconds", "tuple_bytes"];
/// The tags that have a fixed column, and so need no `option_` one.
const OWN_COLUMNS: [&str; 4] = ["algorithm", "family", "dataset", "seed"];

pub fn table(machines: &[Machine]) -> String {
    rows(machines).iter().map(|row| line(row)).collect()
}

/// The header, and then the rows.
pub fn rows(machines: &[Machine]) -> Vec<Vec<String>> {
    let columns = Columns::of(machines);
    let mut rows = vec![columns.header()];
    for machine in machines {
        for plan in &machine.results.plans {
            rows.extend(plan.points.iter().flat_map(|point| columns.rows(machine, plan, point)));
        }
    }
    rows
}

/// The columns that depend on the results. They follow the fixed ones.
struct Columns<'a> {
    stages: BTreeSet<&'a String>,
    options: BTreeSet<&'a String>,
    /// Whether any results have a commit. Its column follows the options, so that no other column moves.
    commit: bool,
    /// Whether the table has the columns of [`LATER`].
    later: bool,
}

impl<'a> Columns<'a> {
    fn of(machines: &'a [Machine]) -> Self {
        let points =
            || machines.iter().flat_map(|machine| &machine.results.plans).flat_map(|plan| &plan.points);
        let keys = points().flat_map(|point| point.tags.keys());
        let samples =
            machines.iter().flat_map(|machine| points().flat_map(|point| machine.results.samples(&point.id)));
        Self {
            later: samples.clone().any(|sample| sample.result.is_some()),
            stages: samples.flat_map(|sample| &sample.stages).map(|stage| &stage.name).collect(),
            options: keys.filter(|key| !OWN_COLUMNS.contains(&key.as_str())).collect(),
            commit: machines.iter().any(|machine| machine.results.setup.commit.is_some()),
        }
    }

    fn header(&self) -> Vec<String> {
        let fixed = format!("{OPENING}{POINT},{RUN},{}", EVENTS.join(","));
        let mut header: Vec<_> = fixed.split(',').map(String::from).collect();
        header.extend(self.stages.iter().map(|name| format!("stage_{}_seconds", name.replace('-', "_"))));
        header.extend(self.options.iter().map(|key| format!("option_{}", key.replace('-', "_"))));
        header.extend(self.commit.then(|| "commit".into()));
        header.extend(LATER.into_iter().filter(|_| self.later).map(String::from));
        header
    }

    /// A row for each timed run of the point, or one row with empty measures if it has no result.
    fn rows(&self, machine: &Machine, plan: &Plan, point: &Point) -> Vec<Vec<String>> {
        let state = machine.results.state(point);
        let mut trailing: Vec<_> = self.options.iter().map(|key| option_field(point, key)).collect();
        trailing.extend(self.commit.then(|| optional(machine.results.setup.commit.as_ref())));
        let width = self.header().len();
        let measures_end = width - trailing.len() - if self.later { LATER.len() } else { 0 };
        let mut rows = Vec::new();
        for repeat in 0..state.samples().len().max(1) {
            let mut row = point_fields(machine, plan, &point.for_repeat(repeat), &state);
            if let Some(sample) = state.samples().get(repeat) {
                row.push((repeat + 1).to_string());
                row.extend(run(sample));
                row.extend(self.stages.iter().map(|name| optional(stage_seconds(sample, name))));
            }
            row.resize(measures_end, String::new());
            row.extend_from_slice(&trailing);
            row.extend(state.samples().get(repeat).filter(|_| self.later).into_iter().flat_map(later_fields));
            row.resize(width, String::new());
            rows.push(row);
        }
        rows
    }
}

/// The columns of [`OPENING`] and [`POINT`] before `repeat`.
fn point_fields(machine: &Machine, plan: &Plan, point: &Point, state: &State) -> Vec<String> {
    let setup = &machine.results.setup;
    let tag = |key: &str| point.tag(key).unwrap_or_default();
    let seed = point
        .words
        .windows(2)
        .rfind(|pair| pair[0] == "--seed")
        .map_or(setup.seed.to_string(), |pair| pair[1].clone());
    let command = point.words.join(" ");
    let checked = machine.results.check(point).filter(|_| !state.samples().is_empty());
    let fields = [
        machine.name.as_str(),
        &plan.name,
        tag("algorithm"),
        tag("family"),
        tag("dataset"),
        state.status().name(),
        state.reason(),
        checked.map_or("", Check::name),
        if point.skipped.is_some() { "" } else { &command },
        &setup.version,
        setup.scale.name(),
        &seed,
        &setup.cpu,
        &setup.topology.to_string(),
        &setup.kernel,
    ];
    fields.map(String::from).to_vec()
}

/// The point's value of an option. A size is written in full, so that a spreadsheet reads it as a number.
fn option_field(point: &Point, key: &str) -> String {
    let value = point.tag(key).unwrap_or_default();
    match parse_rows(value) {
        Some(rows) if SIZE_KEYS.contains(&key) => rows.to_string(),
        _ => value.into(),
    }
}

/// The total time of the run's stages of this name, if it has any.
fn stage_seconds(sample: &Sample, name: &str) -> Option<f64> {
    sample.stages.iter().filter(|stage| stage.name == name).map(|stage| stage.seconds).reduce(|a, b| a + b)
}

/// The columns of [`RUN`] and [`EVENTS`].
fn run(sample: &Sample) -> impl Iterator<Item = String> {
    let lookups = sample.lookups.as_ref();
    let fields = [
        sample.seconds.to_string(),
        optional(sample.throughput),
        optional(sample.index_seconds),
        optional(sample.index_bytes),
        optional(sample.r_rows),
        optional(sample.s_rows),
        optional(sample.matches),
        optional(sample.checksum.as_ref()),
        sample.workers.to_string(),
        optional(sample.threads),
        sample.emulated.to_string(),
        sample.predicted.to_string(),
        optional(sample.pages.as_ref()),
        optional(sample.simd.as_ref()),
        sample.moved_bytes().to_string(),
        optional(lookups.and_then(|lookups| lookups.predict_seconds)),
        optional(lookups.and_then(|lookups| lookups.search_seconds)),
        optional(lookups.and_then(|lookups| lookups.mean_steps)),
    ];
    fields.into_iter().chain(EVENTS.map(|event| optional(sample.event(event))))
}

/// The columns of [`LATER`].
fn later_fields(sample: &Sample) -> [String; 5] {
    let joined = sample.matches.is_some();
    [
        optional(joined.then(|| sample.timed().name())),
        optional(joined.then_some(sample.guard_fired)),
        optional(sample.cpu_seconds()),
        optional(sample.serial_seconds()),
        optional(sample.tuple_bytes),
    ]
}

fn optional(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn line(fields: &[String]) -> String {
    fields.iter().map(|text| field(text)).collect::<Vec<_>>().join(",") + "\n"
}

/// Quoted as RFC 4180 says, with an apostrophe before what a spreadsheet would take for a formula.
fn field(text: &str) -> String {
    let formula = text.trim_start().starts_with(['=', '+', '-', '@']) && text.parse::<f64>().is_err();
    let text = if formula { format!("'{text}") } else { text.into() };
    if text.contains([',', '"', '\n', '\r', ';', '\t']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}
