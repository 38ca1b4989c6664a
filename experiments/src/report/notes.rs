//! The notes under a figure, which say how and where it was measured, so that it can be read by itself.

use std::collections::BTreeMap;

use super::Machine;
use super::cell::{Cell, DERIVED, setting};
use crate::figure::{Figure, Kind, Metric};
use crate::plan::{Plan, Preset, SIZE_KEYS};
use crate::results::Status;
use crate::sample::{Sample, Timed};
use crate::sweep::Verb;
use crate::units::{counted, distinct, rounded_rows, span};

// By default these joins prefetch, which the paper's do not, so a figure that shows them says so.
const HASH_INDEX_JOINS: &[&str] = &["hash-inlj", "cuckoo-inlj"];
const BUFFERED_JOINS: &[&str] = &["brmi-inlj", "bgrmi-inlj", "bcss-inlj"];

/// A figure's notes, a paragraph each: the method, each machine's conditions, and the missing points.
pub fn of(machines: &[Machine], plan: &Plan, figure: &Figure, cells: &[Cell]) -> Vec<String> {
    let measured: Vec<_> = cells.iter().filter(|cell| !cell.state.samples().is_empty()).collect();
    let mut notes = vec![format!("{} {}", whose_settings(&measured), method(plan, figure, &measured))];
    for (number, machine) in machines.iter().enumerate() {
        let here: Vec<_> = measured.iter().copied().filter(|cell| cell.machine == number).collect();
        if !here.is_empty() {
            let name = if machines.len() > 1 { format!("{}: ", machine.name) } else { String::new() };
            notes.push(format!("{name}{}{}", inputs(figure, &here), conditions(machine, &here)));
            notes.extend(warnings(figure, &here).into_iter().map(|warning| format!("{name}{warning}")));
        }
    }
    notes.push(absences(figure, cells));
    notes.retain(|note| !note.is_empty());
    notes
}

fn whose_settings(cells: &[&Cell]) -> &'static str {
    match cells.iter().filter(|cell| cell.point.preset() == Preset::Paper).count() {
        0 => "With our defaults, not the paper's settings.",
        all if all == cells.len() => "With the paper's settings.",
        _ => "With the paper's settings where marked, and our defaults elsewhere.",
    }
}

/// The kinds of page that the kernel gave.
pub fn pages<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Option<String> {
    let kinds = distinct(samples.into_iter().filter_map(|sample| sample.pages.as_deref()));
    (!kinds.is_empty()).then(|| kinds.join("/"))
}

/// What the joins among the samples did with their matches: `count`, `pairs` or both.
pub fn timed<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Vec<&'static str> {
    let joins = samples.into_iter().filter(|sample| sample.matches.is_some());
    distinct(joins.map(|sample| sample.timed().name()))
}

/// Where what ran was not the algorithm that its label suggests.
fn warnings(figure: &Figure, cells: &[&Cell]) -> Vec<String> {
    let mut warnings = Vec::new();
    if cells.iter().any(|cell| cell.point.had_first_preset(cell.state.samples())) {
        let text =
            "The preset of ljcoord 0.1.0 was not the paper's algorithms, and removed repeated foreign keys.";
        warnings.push(text.into());
    } else if cells.iter().any(|cell| {
        cell.point.preset() == Preset::Paper
            && cell.state.samples().iter().any(Sample::has_one_fanout_for_all)
    }) {
        warnings.push(
            "The preset of this build gave every join the same fan-out, and kept some of our own baselines."
                .into(),
        );
    }
    let guarded = cells.iter().filter(|cell| cell.state.samples().iter().any(|sample| sample.guard_fired));
    let name = |cell: &&Cell| {
        let keys = figure.panel.iter().chain(&figure.x);
        let place = keys.filter_map(|key| Some(setting(key, cell.point.tag(key)?)));
        [cell.label.clone()].into_iter().chain(place).collect::<Vec<_>>().join(", ")
    };
    let guarded: Vec<_> = guarded.map(name).collect();
    if !guarded.is_empty() {
        warnings.push(format!(
            "The guard fired, so a learned hash table gave up on its model to avoid quadratic time: {}.",
            guarded.join("; ")
        ));
    }
    warnings
}

/// How many points have no result, in which panels, and why if all were skipped for one reason.
fn absences(figure: &Figure, cells: &[Cell]) -> String {
    let absent = cells.iter().filter(|cell| cell.state.samples().is_empty());
    let sentences = distinct(absent.map(|cell| cell.state.status())).into_iter().map(|status| {
        let these: Vec<_> = cells.iter().filter(|cell| cell.state.status() == status).collect();
        let panels = distinct(these.iter().filter_map(|cell| cell.point.tag(figure.panel.as_ref()?)));
        let place = if panels.is_empty() { String::new() } else { format!(" in {}", panels.join(", ")) };
        let why = match distinct(these.iter().map(|cell| cell.state.reason()))[..] {
            [why] if status == Status::Skipped => format!(" ({why})"),
            _ => String::new(),
        };
        format!("{} {}{place}{why}.", counted(these.len(), "point"), status.name())
    });
    sentences.collect::<Vec<_>>().join(" ")
}

/// Which runs the figure shows, and what its error bars span.
fn statistics(figure: &Figure, cells: &[&Cell]) -> String {
    let counts = || cells.iter().map(|cell| cell.state.samples().len() as u64);
    let seeds = if cells.iter().all(|cell| cell.point.varies_seed) { ", each with its own seed" } else { "" };
    let runs = span(counts(), |runs| runs.to_string());
    match figure.kind {
        _ if counts().all(|count| count == 1) => "One run a point, so without error bars.".into(),
        Kind::Bars | Kind::Lines => {
            format!("Median of {runs} runs{seeds}; error bars span the least and the most.")
        }
        Kind::Stages | Kind::LookupSplit => {
            format!("The median of {runs} runs{seeds}; error bars span the least and the most total.")
        }
        Kind::Traffic => format!("The run of median time among {runs}."),
    }
}

/// How the values were measured, and what to know before comparing them with the paper's.
fn method(plan: &Plan, figure: &Figure, cells: &[&Cell]) -> String {
    let samples = || cells.iter().flat_map(|cell| cell.state.samples());
    if samples().all(|sample| sample.predicted) {
        return format!("Predicted, so without error bars. {}", plan.about);
    }
    let mut text = statistics(figure, cells);
    let throughput =
        figure.y.iter().any(|metric| matches!(metric, Metric::Throughput | Metric::ThroughputWithBuild));
    if throughput && matches!(figure.kind, Kind::Bars | Kind::Lines) && plan.command == Verb::Run {
        text += " Throughput counts the rows of R and S.";
    }
    let timed = distinct(samples().filter(|sample| sample.matches.is_some()).map(Sample::timed));
    text += match timed[..] {
        [] => "",
        [Timed::Count] => " Timed: count, so no pairs are written.",
        [Timed::Pairs] => " Timed: pairs, each written to a buffer.",
        _ => " Timed: pairs where marked, and count elsewhere.",
    };
    if samples().any(Sample::is_packed) {
        text += if samples().all(Sample::is_packed) {
            " Tuples are packed into 8 bytes."
        } else {
            " Where they fit, partitioned tuples are packed into 8 bytes."
        };
    }
    if figure.y.iter().any(|metric| metric.is_predicted()) {
        text += " Predicted from CPU times, as if each thread had a core and an equal share of the work, and \
                 ignoring memory bandwidth: time = the mean thread's + the serial part.";
    }
    if figure.y.contains(&Metric::PredictedSpeedUp) {
        text += " The speed-up is over the fewest threads.";
    }
    if figure.is_by_family() {
        text += " Each family has its own scale.";
    }
    let runs_of = |joins: &'static [&str]| {
        let is_among =
            move |cell: &&&Cell| cell.point.tag("algorithm").is_some_and(|join| joins.contains(&join));
        cells.iter().filter(is_among).flat_map(|cell| cell.state.samples())
    };
    let prefetches = |sample: &Sample| sample.index["prefetch"] == true;
    if runs_of(HASH_INDEX_JOINS).any(prefetches) {
        text += " Unless marked, hash indexes prefetch, which the paper's do not.";
    }
    if figure.kind == Kind::LookupSplit {
        text += match samples().any(|sample| sample.lookups.as_ref().is_some_and(|pass| pass.buffered)) {
            true => " Timed in a pass in batches, without prefetching. Request buffers count as prediction.",
            false => " Timed in a pass without buffers or prefetching.",
        };
    } else if runs_of(BUFFERED_JOINS).any(Sample::is_of_first_release) {
        text += " Buffered joins also prefetch.";
    } else if runs_of(BUFFERED_JOINS).any(prefetches) {
        text += " Unless marked, buffered joins also prefetch.";
    }
    let indexed = samples().any(|sample| sample.index_seconds.is_some_and(|seconds| seconds > 0.0));
    if indexed && figure.kind != Kind::Traffic && figure.y.iter().any(|metric| metric.omits_build()) {
        text += " Building the index is not counted.";
    }
    if samples().any(|sample| sample.emulated) {
        text += " Emulated nodes share one memory.";
    }
    text
}

/// The rows, and the options that the axes and labels leave unsaid.
fn inputs(figure: &Figure, cells: &[&Cell]) -> String {
    let mut parts = Vec::new();
    let rows = rows_joined(figure, cells);
    let mut unsaid = BTreeMap::<&str, Vec<&str>>::new();
    for cell in cells {
        for (key, value) in &cell.point.tags {
            let on_axis = [&figure.x, &figure.panel].iter().any(|axis| axis.as_ref() == Some(key));
            let elsewhere = ["algorithm", "predict", "check-model", "counters", "profile-lookups", "result"]
                .contains(&key.as_str())
                || DERIVED.contains(&key.as_str())
                || SIZE_KEYS.contains(&key.as_str()) && rows.is_some();
            if !on_axis && !elsewhere && !cell.label.contains(&setting(key, value)) {
                unsaid.entry(key).or_default().push(value);
            }
        }
    }
    for (key, mut values) in unsaid {
        // A switch that is on at some points is off at the others.
        if values.contains(&"true") {
            values.retain(|value| *value != "false");
        }
        let partly = if values.len() < cells.len() { " (some points)" } else { "" };
        parts.push(setting(key, &distinct(values).join("/")) + partly);
    }
    parts.extend(rows);
    if parts.is_empty() { String::new() } else { parts.join("; ") + ". " }
}

/// The rows that the runs report, for each panel if the panels differ. A shuffle alone reports none.
fn rows_joined(figure: &Figure, cells: &[&Cell]) -> Option<String> {
    let panel_of =
        |cell: &Cell| figure.panel.as_ref().and_then(|key| Some(setting(key, cell.point.tag(key)?)));
    let mut panels = Vec::new();
    for panel in distinct(cells.iter().map(|cell| panel_of(cell))) {
        let samples =
            || cells.iter().filter(|cell| panel_of(cell) == panel).flat_map(|cell| cell.state.samples());
        let r = span(samples().filter_map(|sample| sample.r_rows), rounded_rows);
        let s = span(samples().filter_map(|sample| sample.s_rows), rounded_rows);
        panels.extend((!r.is_empty()).then(|| (panel.unwrap_or_default(), format!("{r} × {s}"))));
    }
    let rows = match distinct(panels.iter().map(|(_, rows)| rows))[..] {
        [] => return None,
        [rows] => rows.clone(),
        _ => panels.iter().map(|(panel, rows)| format!("{rows} in {panel}")).collect::<Vec<_>>().join(", "),
    };
    Some(format!("rows joined, R × S: {rows}"))
}

/// The hardware, the machine settings and the build with which the cells were measured.
fn conditions(machine: &Machine, cells: &[&Cell]) -> String {
    let setup = &machine.results.setup;
    let samples = || cells.iter().flat_map(|cell| cell.state.samples());
    let mut parts = Vec::new();
    if !samples().all(|sample| sample.predicted) {
        let number = |count: u64| count.to_string();
        let nodes = span(samples().map(|sample| sample.workers as u64), number);
        let threads = span(samples().filter_map(|sample| Some(sample.threads? as u64)), number);
        let emulated = if samples().any(|sample| sample.emulated) { " (emulated)" } else { "" };
        parts.extend([setup.cpu.clone(), format!("nodes: {nodes}{emulated}")]);
        let cpus = setup.topology.cpus();
        let crowded =
            samples().filter_map(|sample| sample.threads).any(|count| setup.is_oversubscribed_by(count));
        let sharing = if crowded { format!(" on {}", counted(cpus, "CPU")) } else { String::new() };
        parts.extend((!threads.is_empty()).then(|| format!("threads: {threads}{sharing}")));
        parts.extend(pages(samples()).map(|pages| format!("pages: {pages}")));
        parts.extend(distinct(samples().filter_map(|sample| sample.simd.clone())));
        let unsaid = setup
            .machine_flags
            .chunks(2)
            .filter(|flag| ["--placement", "--transport", "--memory-nodes"].contains(&flag[0].as_str()));
        parts.extend(unsaid.map(|flag| flag.join(" ")));
    }
    parts.push(format!("ljcoord {} at {} scale.", setup.build(), setup.scale.name()));
    parts.join("; ")
}
