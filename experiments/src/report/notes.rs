//! The notes under a figure, which say how and where it was measured, so that it can be read by itself.

use std::collections::BTreeMap;

use super::Machine;
use super::chart::{Cell, DERIVED, setting};
use crate::figure::{Figure, Kind, Metric};
use crate::plan::{Plan, SIZE_KEYS};
use crate::results::Status;
use crate::sample::Sample;
use crate::sweep::Verb;
use crate::units::{self, counted, distinct};

// These joins prefetch, which the paper's do not, so a figure that shows them says so.
const HASH_INDEX_JOINS: &[&str] = &["hash-inlj", "cuckoo-inlj"];
const BUFFERED_JOINS: &[&str] = &["brmi-inlj", "bgrmi-inlj", "bcss-inlj"];

/// A figure's notes, a paragraph each: the method, each machine's conditions, and the missing points.
pub fn of(machines: &[Machine], plan: &Plan, figure: &Figure, cells: &[Cell]) -> Vec<String> {
    let measured: Vec<_> = cells.iter().filter(|cell| !cell.state.samples().is_empty()).collect();
    let mut notes = vec![method(plan, figure, &measured)];
    for (number, machine) in machines.iter().enumerate() {
        let here: Vec<_> = measured.iter().copied().filter(|cell| cell.machine == number).collect();
        if !here.is_empty() {
            let name = if machines.len() > 1 { format!("{}: ", machine.name) } else { String::new() };
            notes.push(format!("{name}{}{}", inputs(figure, &here), conditions(machine, &here)));
        }
    }
    notes.push(absences(figure, cells));
    notes.retain(|note| !note.is_empty());
    notes
}

/// The kinds of page that the kernel gave.
pub fn pages<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Option<String> {
    let kinds = distinct(samples.into_iter().filter_map(|sample| sample.pages.as_deref()));
    (!kinds.is_empty()).then(|| kinds.join("/"))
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
    let runs = span(counts(), |runs| runs.to_string());
    match figure.kind {
        _ if counts().all(|count| count == 1) => "One run a point, so without error bars.".into(),
        Kind::Bars | Kind::Lines => format!("Median of {runs} runs; error bars span the least and the most."),
        Kind::Stages | Kind::LookupSplit => {
            format!("The median of {runs} runs; error bars span the least and the most total.")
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
    if figure.is_by_family() {
        text += " Each family has its own scale.";
    }
    let cells_of = |joins: &'static [&str]| {
        cells.iter().filter(move |cell| cell.point.tag("algorithm").is_some_and(|join| joins.contains(&join)))
    };
    if cells_of(HASH_INDEX_JOINS)
        .flat_map(|cell| cell.state.samples())
        .any(|sample| sample.index["prefetch"] == true)
    {
        text += " Unless marked, hash indexes prefetch, which the paper's do not.";
    }
    if figure.kind == Kind::LookupSplit {
        text += " Timed in a pass without buffers or prefetching.";
    } else if cells_of(BUFFERED_JOINS).next().is_some() {
        text += " Buffered joins also prefetch.";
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
    let samples = || cells.iter().flat_map(|cell| cell.state.samples());
    let mut parts = Vec::new();
    let r = span(samples().filter_map(|sample| sample.r_rows), units::rows);
    let s = span(samples().filter_map(|sample| sample.s_rows), units::rows);
    let mut unsaid = BTreeMap::<&str, Vec<&str>>::new();
    for cell in cells {
        for (key, value) in &cell.point.tags {
            let on_axis = [&figure.x, &figure.panel].iter().any(|axis| axis.as_ref() == Some(key));
            let elsewhere = ["algorithm", "predict", "counters", "profile-lookups"].contains(&key.as_str())
                || DERIVED.contains(&key.as_str())
                || SIZE_KEYS.contains(&key.as_str()) && !r.is_empty();
            if !on_axis && !elsewhere && !cell.label.contains(&setting(key, value)) {
                unsaid.entry(key).or_default().push(value);
            }
        }
    }
    for (key, values) in unsaid {
        let partly = if values.len() < cells.len() { " (some points)" } else { "" };
        parts.push(setting(key, &distinct(values).join("/")) + partly);
    }
    if !r.is_empty() {
        parts.push(format!("R has {r} rows and S {s}"));
    }
    if parts.is_empty() { String::new() } else { parts.join("; ") + ". " }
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
        let mpi = setup.machine_flags.iter().any(|word| word == "mpi");
        // Over MPI, the topology describes only the first host.
        let crowded = !mpi && samples().any(|sample| sample.threads > Some(cpus));
        let sharing = if crowded { format!(" on {}", counted(cpus, "CPU")) } else { String::new() };
        parts.extend((!threads.is_empty()).then(|| format!("threads: {threads}{sharing}")));
        parts.extend(pages(samples()).map(|pages| format!("pages: {pages}")));
        parts.extend(distinct(samples().filter_map(|sample| sample.simd.clone())));
        let unsaid = setup
            .machine_flags
            .chunks(2)
            .filter(|flag| ["--placement", "--transport"].contains(&flag[0].as_str()));
        parts.extend(unsaid.map(|flag| flag.join(" ")));
    }
    parts.push(format!("ljcoord {} at {} scale.", setup.build(), setup.scale.name()));
    parts.join("; ")
}

/// The least and the most of the values, as "3" or "3 to 5". It is empty if there are no values.
fn span(values: impl Iterator<Item = u64>, write: impl Fn(u64) -> String) -> String {
    let values: Vec<_> = values.collect();
    let ends = values.iter().min().into_iter().chain(values.iter().max());
    distinct(ends).into_iter().map(|&end| write(end)).collect::<Vec<_>>().join(" to ")
}
