//! A shuffle study, measured or predicted.

use indicatif::DecimalBytes;

use super::matrix;
use crate::study::MeasuredShuffle;
use crate::study::predict::{Loads, PredictedStrategy, Prediction};

/// The strategies on one number of nodes.
pub fn measured(runs: &[MeasuredShuffle]) -> String {
    let emulated = if runs[0].emulated { "emulated " } else { "" };
    let mut text = format!("{} {emulated}nodes\nstrategy     seconds     GB/s  moved\n", runs[0].nodes);
    for MeasuredShuffle { name, seconds, shuffle, .. } in runs {
        let bytes: u64 = shuffle.bytes.iter().flatten().sum();
        text += &format!(
            "{name:<10}{seconds:>10.5}{:>9.2}  {}\n",
            bytes as f64 / seconds / 1e9,
            DecimalBytes(bytes)
        );
    }
    text + &matrix("MB from row to column", &runs[0].shuffle.bytes, |&bytes| bytes as f64 / 1e6)
}

pub fn predicted(Prediction { machine, strategies, .. }: &Prediction) -> String {
    let mut text = format!(
        "predicted, not measured: {} nodes with threads {:?}\n",
        machine.threads.len(),
        machine.threads
    );
    text += &match &strategies[..] {
        [only] => each_step(only),
        several => all_steps(&several[0], machine.threads.len()),
    };
    text += "Loads are on the link from row to column; the diagonal is the node's memory.\n";
    text += &matrix("assumed GB/s of each link", &machine.links, |bytes| bytes / 1e9);
    text +=
        &matrix("assumed GB/s of each memory", std::slice::from_ref(&machine.memory), |bytes| bytes / 1e9);
    text += "strategy  predicted seconds  bottleneck\n";
    for PredictedStrategy { name, predicted_seconds, bottleneck, .. } in strategies {
        text += &format!("{name:<10}{predicted_seconds:>17.6}  {bottleneck}\n");
    }
    text
}

fn each_step(strategy: &PredictedStrategy) -> String {
    let mut text = String::new();
    for (number, step) in strategy.steps.iter().enumerate() {
        let title = format!("predicted step {number}: {:.6} s on {}; MB", step.seconds, step.bottleneck);
        text += &matrix(&title, &step.loads, |load| load / 1e6);
    }
    text
}

fn all_steps(strategy: &PredictedStrategy, nodes: usize) -> String {
    let total = |a: usize, b: usize| strategy.steps.iter().map(|step| step.loads[a][b]).sum();
    let loads: Loads = (0..nodes).map(|a| (0..nodes).map(|b| total(a, b)).collect()).collect();
    let title = format!("predicted MB over all steps of {} (--shuffle NAME shows each step)", strategy.name);
    matrix(&title, &loads, |load| load / 1e6)
}
