//! Replays a shuffle's schedule and counted bytes on a described machine.
//!
//! All threads take their steps together. A step lasts as long as its most loaded link or memory needs.

use ljcoord_protocol::report::SCHEMA;
use ljcoord_protocol::{Shuffle, Transfer, schedule};
use serde_json::{Value, json};

use super::interconnect::Interconnect;
use crate::render;

/// `[a][b]`: bytes over the link from a to b, and on the diagonal through a's memory.
type Loads = Vec<Vec<f64>>;

fn replay(machine: &Interconnect, strategy: Shuffle, transfer: Transfer, bytes: &[Vec<u64>]) -> Vec<Loads> {
    let (threads, nodes) = (&machine.threads, machine.threads.len());
    let routes: Vec<Vec<_>> =
        (0..nodes).map(|from| (0..nodes).map(|to| machine.route(from, to)).collect()).collect();
    let mut steps = vec![vec![vec![0.0; nodes]; nodes]; threads.iter().sum()];
    for (node, thread) in schedule::steps(Shuffle::Naive, threads, 0, 0) {
        for (loads, (other, _)) in steps.iter_mut().zip(schedule::steps(strategy, threads, node, thread)) {
            let (from, to) = if transfer == Transfer::Push && strategy != Shuffle::Direct {
                (node, other)
            } else {
                (other, node)
            };
            let piece = bytes[from][to] as f64 / (threads[from] * threads[to]) as f64;
            routes[from][to].iter().for_each(|&(a, b, share)| loads[a][b] += piece * share);
            loads[from][from] += piece;
            if strategy != Shuffle::Direct {
                loads[to][to] += piece;
            }
        }
    }
    steps
}

/// The seconds that the most loaded part needs, and that part.
fn slowest(machine: &Interconnect, loads: &Loads) -> (f64, String) {
    let mut worst = (0.0, "none".to_owned());
    for (a, row) in loads.iter().enumerate() {
        for (b, &load) in row.iter().enumerate().filter(|&(_, &load)| load > 0.0) {
            let seconds = load / if a == b { machine.memory[a] } else { machine.links[a][b] };
            if seconds > worst.0 {
                worst = (seconds, if a == b { format!("memory {a}") } else { format!("link {a}->{b}") });
            }
        }
    }
    worst
}

pub fn report(
    machine: &Interconnect,
    strategies: &[(&str, Shuffle)],
    transfer: Transfer,
    bytes: &[Vec<u64>],
) -> (String, Value) {
    let nodes = machine.threads.len();
    let mut text = format!("predicted, not measured: {nodes} nodes with threads {:?}\n", machine.threads);
    let (mut summary, mut rows) = (String::from("strategy  predicted seconds  bottleneck\n"), Vec::new());
    for &(name, strategy) in strategies {
        let steps = replay(machine, strategy, transfer, bytes);
        let limits: Vec<_> = steps.iter().map(|loads| slowest(machine, loads)).collect();
        let seconds: f64 = limits.iter().map(|(seconds, _)| seconds).sum();
        let holds_up = |part: &str| {
            limits.iter().filter(|(_, other)| other == part).map(|(seconds, _)| seconds).sum::<f64>()
        };
        let parts = limits.iter().map(|(_, part)| part.as_str());
        let bottleneck = parts.max_by(|a, b| holds_up(a).total_cmp(&holds_up(b))).unwrap_or_default();
        summary += &format!("{name:<10}{seconds:>17.6}  {bottleneck}\n");
        // One strategy is shown step by step; several, by their sum.
        if strategies.len() == 1 {
            for (number, (loads, (seconds, part))) in steps.iter().zip(&limits).enumerate() {
                text += &render::matrix(
                    &format!("predicted step {number}: {seconds:.6} s on {part}; MB"),
                    loads,
                    |load| load / 1e6,
                );
            }
        } else if rows.is_empty() {
            let sum: Loads = (0..nodes)
                .map(|a| (0..nodes).map(|b| steps.iter().map(|loads| loads[a][b]).sum()).collect())
                .collect();
            text += &render::matrix(
                &format!("predicted MB over all steps of {name} (--shuffle NAME shows each step)"),
                &sum,
                |load| load / 1e6,
            );
        }
        let step = |(loads, (seconds, part)): (&Loads, &(f64, String))| json!({"seconds": seconds, "bottleneck": part, "loads": loads});
        let steps: Value = steps.iter().zip(&limits).map(step).collect();
        rows.push(json!({"strategy": strategy, "predicted_seconds": seconds, "bottleneck": bottleneck, "steps": steps}));
    }
    text += "Loads are on the link from row to column; the diagonal is the node's memory.\n";
    text += &render::matrix("assumed GB/s of each link", &machine.links, |bytes| bytes / 1e9);
    text += &render::matrix("assumed GB/s of each memory", std::slice::from_ref(&machine.memory), |bytes| {
        bytes / 1e9
    });
    let machine = json!({"threads": machine.threads, "link_bytes_per_second": machine.links, "memory_bytes_per_second": machine.memory});
    (
        text + &summary,
        json!({"schema": SCHEMA, "predicted": true, "machine": machine, "bytes": bytes, "strategies": rows}),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Four nodes of one thread that each have 100 bytes for every other, over links of 10 a second.
    fn seconds(strategy: Shuffle, linked: fn(usize, usize) -> bool, memory: f64) -> f64 {
        let links = (0..4)
            .map(|a| (0..4).map(|b| if a != b && linked(a, b) { 10.0 } else { 0.0 }).collect())
            .collect();
        let machine = Interconnect { threads: vec![1; 4], links, memory: vec![memory; 4] };
        let bytes: Vec<Vec<u64>> =
            (0..4).map(|a| (0..4).map(|b| if a == b { 0 } else { 100 }).collect()).collect();
        replay(&machine, strategy, Transfer::Pull, &bytes)
            .iter()
            .map(|loads| slowest(&machine, loads).0)
            .sum()
    }

    #[test]
    fn cases_worked_by_hand() {
        let (mesh, ring) = (|_, _| true, |a: usize, b: usize| a.abs_diff(b) != 2);
        // Three remote steps with one piece a link; naive has four, each using one node's links.
        assert_eq!((seconds(Shuffle::Ring, mesh, 1e9), seconds(Shuffle::Naive, mesh, 1e9)), (30.0, 40.0));
        // The piece for the opposite node goes half each way round.
        assert_eq!((seconds(Shuffle::Ring, ring, 1e9), seconds(Shuffle::Naive, ring, 1e9)), (30.0, 60.0));
        // Slow memory: a read and a write a step; three reads from one node; a read alone.
        assert_eq!(
            [Shuffle::Ring, Shuffle::Naive, Shuffle::Direct].map(|s| seconds(s, mesh, 1.0)),
            [600.0, 1200.0, 300.0]
        );
    }
}
