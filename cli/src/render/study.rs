//! A shuffle study: measured, predicted, or both.

use indicatif::DecimalBytes;

use super::Labels;
use ljcoord_engine::study::MeasuredShuffle;
use ljcoord_engine::study::check::{CheckedStrategy, ModelCheck};
use ljcoord_engine::study::model::{Interconnect, Loads, PredictedStrategy};
use ljcoord_engine::study::predict::Prediction;

/// A matrix of more nodes would not fit a screen.
const MOST_SHOWN_NODES: usize = 16;

fn ranked<T>(items: &[T], seconds: fn(&T) -> f64) -> Vec<&T> {
    let mut ranked: Vec<_> = items.iter().collect();
    ranked.sort_by(|a, b| seconds(a).total_cmp(&seconds(b)));
    ranked
}

fn nodes(run: &MeasuredShuffle) -> String {
    let emulated = if run.emulated { "emulated " } else { "" };
    let hosts = if run.shares_kernel { ", on hosts of one kernel" } else { "" };
    format!("{} {emulated}nodes{hosts}", run.nodes)
}

fn from_to(ids: &[u32]) -> Labels<'_> {
    Labels { corner: "from\\to", rows: ids, columns: ids }
}

/// The strategies on one number of nodes.
pub fn measured(runs: &[MeasuredShuffle]) -> String {
    let mut text = format!("{}\nstrategy     seconds     GB/s  moved\n", nodes(&runs[0]));
    for MeasuredShuffle { name, seconds, shuffle, .. } in ranked(runs, |run| run.seconds) {
        let bytes: u64 = shuffle.bytes.iter().flatten().sum();
        text += &format!(
            "{name:<10}{seconds:>10.5}{:>9.2}  {}\n",
            bytes as f64 / seconds / 1e9,
            DecimalBytes(bytes)
        );
    }
    let ids = Vec::from_iter(0..runs[0].nodes as u32);
    text += &from_to(&ids).matrix("MB between nodes", &runs[0].shuffle.bytes, |&bytes| bytes as f64 / 1e6);
    let local: u64 = runs[0].shuffle.local_bytes.iter().sum();
    text.extend((local > 0).then(|| format!("The times include local visits of {}.\n", DecimalBytes(local))));
    text + &counters(runs)
}

fn counters(runs: &[MeasuredShuffle]) -> String {
    let table = |run: &MeasuredShuffle| {
        Some(super::report::counters(&format!("counters of {}", run.name), run.counters.as_ref()?))
    };
    runs.iter().filter_map(table).flatten().map(|line| line + "\n").collect()
}

pub fn checked(
    runs: &[MeasuredShuffle],
    ModelCheck { machine, strategies, misranked }: &ModelCheck,
) -> String {
    let mut text =
        format!("{}\nstrategy  measured s  predicted s   error  predicted bottleneck\n", nodes(&runs[0]));
    for CheckedStrategy { name, measured_seconds, predicted_seconds, error, bottleneck, .. } in
        ranked(strategies, |checked| checked.measured_seconds)
    {
        text += &format!(
            "{name:<10}{measured_seconds:>10.4}{predicted_seconds:>13.4}{:>+7.0}%  {bottleneck}\n",
            100.0 * error
        );
    }
    let worst = strategies.iter().map(|checked| checked.error.abs()).fold(0.0, f64::max);
    text += &format!("The model is within {:.0}% here.", (100.0 * worst).ceil());
    if misranked.is_empty() {
        text += " It ranks the strategies as measured, wherever those differ clearly.";
    }
    for [faster, slower] in misranked {
        text += &format!(" It misses that {faster} is faster than {slower}.");
    }
    text + "\n" + &bandwidths(machine, "measured") + &counters(runs)
}

pub fn predicted(Prediction { machine, strategies, .. }: &Prediction) -> String {
    let threads: usize = machine.threads.iter().sum();
    let sockets = machine.sockets.iter().max().map_or(0, |last| last + 1);
    let layout = if machine.ports.is_empty() {
        format!("in {sockets} sockets, with {threads} threads")
    } else {
        "on a switch".into()
    };
    let mut text = format!("predicted, not measured: {} nodes {layout}\n", machine.homes.len());
    text += "strategy  predicted seconds  bottleneck\n";
    for PredictedStrategy { name, predicted_seconds, bottleneck, .. } in
        ranked(strategies, |own| own.predicted_seconds)
    {
        text += &format!("{name:<10}{predicted_seconds:>17.6}  {bottleneck}\n");
    }
    text += &bandwidths(machine, "assumed");
    if machine.ids.len() > MOST_SHOWN_NODES {
        return text;
    }
    text += "Loads are on the link from row to column; the diagonal is the node's memory.\n";
    text + &match &strategies[..] {
        [only] => each_step(only, from_to(&machine.ids)),
        several => all_steps(&several[0], from_to(&machine.ids)),
    }
}

/// `source` says where the figures come from.
fn bandwidths(machine: &Interconnect, source: &str) -> String {
    let gigabytes = |bytes: &f64| bytes / 1e9;
    let range = |rates: &[f64]| {
        let [least, most] = [f64::min, f64::max]
            .map(|pick| format!("{:.3}", rates.iter().map(gigabytes).reduce(pick).unwrap_or(0.0)));
        if least == most { least } else { format!("{least} to {most}") }
    };
    let mut text = format!(
        "{source} GB/s: a memory reads {}, or writes {}",
        range(&machine.memory),
        range(&machine.memory_write)
    );
    text.extend(machine.core.map(|core| format!("; a core copies {}", range(&[core]))));
    if machine.ports.iter().any(|&rate| rate > 0.0) {
        text += &format!("; a host's port carries {}", range(&machine.ports));
    }
    text += "\n";
    if machine.ids.len() > MOST_SHOWN_NODES {
        return text + "The matrices are only in --json, for so many nodes.\n";
    }
    text += &from_to(&machine.ids).matrix(
        &format!("{source} GB/s between nodes, each pair alone"),
        &machine.links,
        gigabytes,
    );
    if (2..machine.ids.len()).contains(&machine.socket_links.len()) {
        let title = format!(
            "{source} GB/s between sockets, which their nodes share; the nodes are in {:?}",
            machine.sockets
        );
        let sockets = Vec::from_iter(0..machine.socket_links.len() as u32);
        text += &from_to(&sockets).matrix(&title, &machine.socket_links, gigabytes);
    }
    text
}

fn each_step(strategy: &PredictedStrategy, labels: Labels) -> String {
    let mut text = String::new();
    for (number, step) in strategy.steps.iter().enumerate() {
        let title = format!("predicted step {number}: {:.6} s on {}; MB", step.seconds, step.bottleneck);
        text += &labels.matrix(&title, &step.loads, |load| load / 1e6);
    }
    text
}

fn all_steps(strategy: &PredictedStrategy, labels: Labels) -> String {
    let nodes = labels.rows.len();
    let total = |a: usize, b: usize| strategy.steps.iter().map(|step| step.loads[a][b]).sum();
    let loads: Loads = (0..nodes).map(|a| (0..nodes).map(|b| total(a, b)).collect()).collect();
    let title = format!("predicted MB over all steps of {} (--shuffle NAME shows each step)", strategy.name);
    labels.matrix(&title, &loads, |load| load / 1e6)
}
