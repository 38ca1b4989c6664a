//! The small print of a figure, which lets it stand alone.

use std::collections::BTreeMap;

use super::Machine;
use super::chart::{Cell, DERIVED, setting};
use crate::figure::{Figure, Kind, Metric};
use crate::plan::Plan;
use crate::sample::Sample;
use crate::sweep::Verb;
use crate::units::{self, counted, distinct};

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
    let absent = cells.iter().filter(|cell| cell.state.samples().is_empty());
    let absent = distinct(absent.map(|cell| cell.state.name())).into_iter().map(|state| {
        let these: Vec<_> = cells.iter().filter(|cell| cell.state.name() == state).collect();
        let panels = distinct(these.iter().filter_map(|cell| cell.point.tag(figure.panel.as_ref()?)));
        let place = if panels.is_empty() { String::new() } else { format!(" in {}", panels.join(", ")) };
        let why = match distinct(these.iter().map(|cell| cell.state.reason()))[..] {
            [why] if state == "skipped" => format!(" ({why})"),
            _ => String::new(),
        };
        format!("{} {state}{place}{why}.", counted(these.len(), "point"))
    });
    notes.push(absent.collect::<Vec<_>>().join(" "));
    notes.retain(|note| !note.is_empty());
    notes
}

/// The kinds of page that the kernel gave.
pub fn pages<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Option<String> {
    let kinds = distinct(samples.into_iter().filter_map(|sample| sample.pages.as_deref()));
    (!kinds.is_empty()).then(|| kinds.join("/"))
}

fn method(plan: &Plan, figure: &Figure, cells: &[&Cell]) -> String {
    let samples = || cells.iter().flat_map(|cell| cell.state.samples());
    if samples().all(|sample| sample.predicted) {
        return format!("Predicted, so without error bars. {}", plan.about);
    }
    let runs = span(cells.iter().map(|cell| cell.state.samples().len() as u64), |runs| runs.to_string());
    let mut text = match figure.kind {
        _ if runs == "1" => "One run a point, so without error bars.".into(),
        Kind::Bars | Kind::Lines => format!("Median of {runs} runs; error bars span the least and the most."),
        Kind::Stages | Kind::LookupSplit => {
            format!("The median of {runs} runs; error bars span the least and the most total.")
        }
        Kind::Traffic => format!("The run of median time among {runs}."),
    };
    let throughput =
        figure.y.iter().any(|metric| matches!(metric, Metric::Throughput | Metric::ThroughputWithBuild));
    if throughput && matches!(figure.kind, Kind::Bars | Kind::Lines) && plan.command == Verb::Run {
        text += " Throughput counts the rows of R and S.";
    }
    if figure.is_by_family() {
        text += " Each family has its own scale.";
    }
    let is_hash_index =
        |cell: &&&Cell| matches!(cell.point.tag("algorithm"), Some("hash-inlj" | "cuckoo-inlj"));
    if cells
        .iter()
        .filter(is_hash_index)
        .flat_map(|cell| cell.state.samples())
        .any(|sample| sample.index["prefetch"] == true)
    {
        text += " Unless marked, hash indexes prefetch, which the paper's do not.";
    }
    let buffered =
        |cell: &&Cell| matches!(cell.point.tag("algorithm"), Some("brmi-inlj" | "bgrmi-inlj" | "bcss-inlj"));
    if figure.kind == Kind::LookupSplit {
        text += " Timed in a pass without buffers or prefetching.";
    } else if cells.iter().any(buffered) {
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
    let (r, s) = (samples().filter_map(|sample| sample.r_rows), samples().filter_map(|sample| sample.s_rows));
    let (r, s) = (span(r, units::rows), span(s, units::rows));
    let mut unsaid = BTreeMap::<&str, Vec<&str>>::new();
    for cell in cells {
        for (key, value) in &cell.point.tags {
            let on_axis = [&figure.x, &figure.panel].iter().any(|axis| axis.as_ref() == Some(key));
            let elsewhere = ["algorithm", "predict", "counters", "profile-lookups"].contains(&key.as_str())
                || DERIVED.contains(&key.as_str())
                || key.ends_with("size") && !r.is_empty();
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

fn conditions(machine: &Machine, cells: &[&Cell]) -> String {
    let (setup, samples) = (&machine.results.setup, || cells.iter().flat_map(|cell| cell.state.samples()));
    let mut parts = Vec::new();
    if !samples().all(|sample| sample.predicted) {
        let number = |count: u64| count.to_string();
        let nodes = span(samples().map(|sample| sample.workers as u64), number);
        let threads = span(samples().filter_map(|sample| Some(sample.threads? as u64)), number);
        let emulated = if samples().any(|sample| sample.emulated) { " (emulated)" } else { "" };
        parts.extend([setup.cpu.clone(), format!("nodes: {nodes}{emulated}")]);
        let (cpus, mpi) = (setup.topology.cpus(), setup.machine_flags.iter().any(|word| word == "mpi"));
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
    parts.push(format!("ljcoord {} at {} scale.", setup.version, setup.scale.name()));
    parts.join("; ")
}

/// "3", or "3 to 5"; empty without values.
fn span(values: impl Iterator<Item = u64>, write: impl Fn(u64) -> String) -> String {
    let values: Vec<_> = values.collect();
    let ends = values.iter().min().into_iter().chain(values.iter().max());
    distinct(ends).into_iter().map(|&end| write(end)).collect::<Vec<_>>().join(" to ")
}
