//! Replays a shuffle's schedule and counted bytes on a described machine.
//!
//! All threads take their steps together. A step lasts as long as its most loaded link or memory needs.

use anyhow::Result;
use ljcoord_protocol::shuffle::{Strategy, Transfer, all_threads, copy_order};
use serde::Serialize;

use super::interconnect::{Interconnect, LinkShare};
use super::shuffles::PartitionedData;
use super::{ShuffleStudy, Target};
use crate::events::Events;
use crate::job::Machine;

/// `[a][b]` has the bytes over the link from a to b, and the diagonal those through a node's memory.
pub type Loads = Vec<Vec<f64>>;
type Route = Vec<LinkShare>;

pub struct Prediction {
    pub machine: Interconnect,
    /// `[from][to]` has the bytes that real workers moved between two nodes.
    pub bytes: Vec<Vec<u64>>,
    pub strategies: Vec<PredictedStrategy>,
}

#[derive(Serialize)]
pub struct PredictedStrategy {
    #[serde(skip)]
    pub name: &'static str,
    pub strategy: Strategy,
    pub predicted_seconds: f64,
    /// The link or memory that holds up the steps for the longest time in all.
    pub bottleneck: String,
    pub steps: Vec<PredictedStep>,
}

#[derive(Serialize)]
pub struct PredictedStep {
    pub seconds: f64,
    /// The most loaded link or memory.
    pub bottleneck: String,
    pub loads: Loads,
}

/// Counts the bytes with one real worker for each node of `target`, and replays them there.
pub fn predict(
    machine: &Machine,
    study: &ShuffleStudy,
    target: &Target,
    events: &Events,
) -> Result<Prediction> {
    study.check(machine)?;
    events.activity("shuffling");
    let described = Interconnect::new(target)?;
    let nodes = Some(described.threads.len());
    let counting = Machine { numa_nodes: nodes, threads: nodes, ..machine.clone() };
    // Only bytes are counted, so advice on where these workers run would mislead.
    let bytes =
        PartitionedData::new(&counting, study, &Events::ignored())?.shuffle(Strategy::Ring)?.traffic.bytes;
    let predicted = |(name, strategy)| {
        let steps = replay(&described, strategy, study.transfer, &bytes);
        let predicted_seconds = steps.iter().map(|step| step.seconds).sum();
        PredictedStrategy { name, strategy, predicted_seconds, bottleneck: bottleneck(&steps), steps }
    };
    let strategies = study.named_strategies(machine.transport).into_iter().map(predicted).collect();
    Ok(Prediction { machine: described, bytes, strategies })
}

fn replay(
    machine: &Interconnect,
    strategy: Strategy,
    transfer: Transfer,
    bytes: &[Vec<u64>],
) -> Vec<PredictedStep> {
    let threads = &machine.threads;
    let nodes = threads.len();
    let routes: Vec<Vec<Route>> =
        (0..nodes).map(|from| (0..nodes).map(|to| machine.route(from, to)).collect()).collect();
    let mut steps: Vec<Loads> = vec![vec![vec![0.0; nodes]; nodes]; threads.iter().sum()];
    for visitor in all_threads(threads) {
        for (loads, other) in steps.iter_mut().zip(copy_order(strategy, threads, visitor)) {
            let (from, to) = if strategy.pushes(transfer) {
                (visitor.node, other.node)
            } else {
                (other.node, visitor.node)
            };
            let piece = bytes[from][to] as f64 / (threads[from] * threads[to]) as f64;
            routes[from][to].iter().for_each(|link| loads[link.from][link.to] += piece * link.share);
            loads[from][from] += piece;
            if strategy.copies(transfer) {
                loads[to][to] += piece;
            }
        }
    }
    steps.into_iter().map(|loads| timed_step(machine, loads)).collect()
}

fn timed_step(machine: &Interconnect, loads: Loads) -> PredictedStep {
    let mut step = PredictedStep { seconds: 0.0, bottleneck: "none".into(), loads };
    for (a, row) in step.loads.iter().enumerate() {
        for (b, &load) in row.iter().enumerate().filter(|&(_, &load)| load > 0.0) {
            let seconds = load / if a == b { machine.memory[a] } else { machine.links[a][b] };
            if seconds > step.seconds {
                step.seconds = seconds;
                step.bottleneck = if a == b { format!("memory {a}") } else { format!("link {a}->{b}") };
            }
        }
    }
    step
}

fn bottleneck(steps: &[PredictedStep]) -> String {
    let holds_up = |part: &str| {
        steps.iter().filter(|step| step.bottleneck == part).map(|step| step.seconds).sum::<f64>()
    };
    let parts = steps.iter().map(|step| step.bottleneck.as_str());
    parts.max_by(|a, b| holds_up(a).total_cmp(&holds_up(b))).unwrap_or_default().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Four nodes of one thread that each have 100 bytes for every other, over links of 10 a second.
    fn seconds(strategy: Strategy, linked: fn(usize, usize) -> bool, memory: f64) -> f64 {
        let links = (0..4)
            .map(|a| (0..4).map(|b| if a != b && linked(a, b) { 10.0 } else { 0.0 }).collect())
            .collect();
        let machine = Interconnect { threads: vec![1; 4], links, memory: vec![memory; 4] };
        let bytes: Vec<Vec<u64>> =
            (0..4).map(|a| (0..4).map(|b| if a == b { 0 } else { 100 }).collect()).collect();
        replay(&machine, strategy, Transfer::Pull, &bytes).iter().map(|step| step.seconds).sum()
    }

    #[test]
    fn cases_worked_by_hand() {
        let mesh = |_, _| true;
        let ring = |a: usize, b: usize| a.abs_diff(b) != 2;
        // Three remote steps with one piece a link; naive has four, each using one node's links.
        assert_eq!((seconds(Strategy::Ring, mesh, 1e9), seconds(Strategy::Naive, mesh, 1e9)), (30.0, 40.0));
        // The piece for the opposite node goes half each way round.
        assert_eq!((seconds(Strategy::Ring, ring, 1e9), seconds(Strategy::Naive, ring, 1e9)), (30.0, 60.0));
        // Slow memory: a read and a write a step; three reads from one node; a read alone.
        assert_eq!(
            [Strategy::Ring, Strategy::Naive, Strategy::Direct].map(|s| seconds(s, mesh, 1.0)),
            [600.0, 1200.0, 300.0]
        );
    }
}
