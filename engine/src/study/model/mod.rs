//! The model of a shuffle: threads take the steps of the real schedule, and share the bandwidth that they use.
//!
//! ```text
//! Interconnect -> Network: what a copy between two nodes loads -+
//! strategy, counted bytes -> each thread's transfers ------------+-> sharing -> when each step ends
//! ```

mod interconnect;
mod network;

pub use interconnect::Interconnect;
use ljcoord_kernels::sharing::{self, Agent, Flow};
use ljcoord_protocol::report::Traffic;
use ljcoord_protocol::shuffle::{Strategy, ThreadId, Transfer, all_threads, copy_order, rank_order};
use network::Network;
use serde::Serialize;

/// Beyond this many threads, each simulated one stands for several of its node.
const MOST_AGENTS: usize = 128;

/// `[a][b]` has the bytes over the link from a to b, and the diagonal those through a node's memory.
pub type Loads = Vec<Vec<f64>>;

#[derive(Serialize)]
pub struct PredictedStrategy {
    #[serde(skip)]
    pub name: &'static str,
    pub strategy: Strategy,
    pub predicted_seconds: f64,
    /// The time that the most loaded link or memory needs for all its bytes. No order can take less.
    pub least_seconds: f64,
    /// The link or memory that holds up the steps for the longest time in all.
    pub bottleneck: String,
    pub steps: Vec<PredictedStep>,
}

#[derive(Serialize)]
pub struct PredictedStep {
    /// From when the last thread has ended the step before, until the last has ended this one.
    pub seconds: f64,
    /// The most loaded link or memory, or `one core`.
    pub bottleneck: String,
    pub loads: Loads,
}

/// The bytes of a counted shuffle as [`replay`] takes them.
pub fn with_local_visits(traffic: &Traffic) -> Vec<Vec<u64>> {
    let mut bytes = traffic.bytes.clone();
    traffic.local_bytes.iter().enumerate().for_each(|(node, &local)| bytes[node][node] = local);
    bytes
}

/// `bytes[from][to]` are to be moved between the workers of `machine`, and on the diagonal within them.
pub fn replay(
    machine: &Interconnect,
    (name, strategy): (&'static str, Strategy),
    transfer: Transfer,
    bytes: &[Vec<u64>],
) -> PredictedStrategy {
    let network = Network::new(machine, strategy.pushes(transfer), strategy.copies(transfer));
    let agents = agents(machine, strategy, transfer, bytes);
    let core = machine.core.unwrap_or(f64::INFINITY);
    let ends = sharing::step_ends(&network.routes, &agents, core, strategy == Strategy::RingSync);
    let flows_at = |step: usize| agents.iter().map(move |agent| agent.flows[step]);
    let step = |(step, &end): (usize, &f64)| {
        let on_one_core =
            agents.iter().map(|agent| agent.flows[step].bytes / (agent.threads * core)).fold(0.0, f64::max);
        let (seconds, busiest) = network.busiest(flows_at(step));
        PredictedStep {
            seconds: end - step.checked_sub(1).map_or(0.0, |before| ends[before]),
            bottleneck: if on_one_core > seconds { "one core".into() } else { busiest },
            loads: network.loads(flows_at(step)),
        }
    };
    let steps: Vec<_> = ends.iter().enumerate().map(step).collect();
    let (least_seconds, _) = network.busiest((0..steps.len()).flat_map(flows_at));
    let predicted_seconds = ends[ends.len() - 1];
    PredictedStrategy {
        name,
        strategy,
        predicted_seconds,
        least_seconds,
        bottleneck: bottleneck(&steps),
        steps,
    }
}

fn agents(machine: &Interconnect, strategy: Strategy, transfer: Transfer, bytes: &[Vec<u64>]) -> Vec<Agent> {
    let threads = &machine.threads[..bytes.len()];
    let all: usize = threads.iter().sum();
    let simulated: Vec<_> = threads.iter().map(|&own| own.min((own * MOST_AGENTS / all).max(1))).collect();
    // The workers on a switch are ranks, each with one thread that copies.
    let order = |visitor: ThreadId| match machine.ports.is_empty() {
        true => copy_order(strategy, &simulated, visitor),
        false => {
            let ranks = rank_order(strategy, &machine.sockets[..bytes.len()], visitor.node);
            ranks.into_iter().map(|node| ThreadId { node, thread: 0 }).collect()
        }
    };
    let agent = |visitor: ThreadId| {
        let flow = |other: ThreadId| {
            let (from, to) = if strategy.pushes(transfer) {
                (visitor.node, other.node)
            } else {
                (other.node, visitor.node)
            };
            Flow { from, to, bytes: bytes[from][to] as f64 / (simulated[from] * simulated[to]) as f64 }
        };
        Agent {
            threads: threads[visitor.node] as f64 / simulated[visitor.node] as f64,
            flows: order(visitor).into_iter().map(flow).collect(),
        }
    };
    all_threads(&simulated).into_iter().map(agent).collect()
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
    use crate::study::Target;

    /// Links of 10 bytes a second, and one thread a node.
    fn machine(preset: &str, memory: f64) -> Interconnect {
        let target = Target {
            description: preset.into(),
            socket_threads: 1,
            link_gbps: Some(10e-9),
            memory_gbps: Some(memory * 1e-9),
            ..Target::default()
        };
        Interconnect::new(&target, &[]).unwrap()
    }

    /// Each node has `bytes(from, to)` for every other.
    fn seconds_for(machine: &Interconnect, strategy: Strategy, bytes: fn(usize, usize) -> u64) -> f64 {
        let nodes = 0..machine.threads.len();
        let row = |a| nodes.clone().map(|b| if a == b { 0 } else { bytes(a, b) }).collect();
        let seconds =
            replay(machine, ("", strategy), Transfer::Pull, &nodes.clone().map(row).collect::<Vec<_>>());
        (seconds.predicted_seconds * 1e6).round() / 1e6
    }

    fn seconds(machine: &Interconnect, strategy: Strategy) -> f64 {
        seconds_for(machine, strategy, |_, _| 100)
    }

    #[test]
    fn cases_worked_by_hand() {
        // Three remote pieces a thread, each on a link of its own, in any order.
        let mesh = machine("mesh:4", 1e9);
        assert_eq!([Strategy::Ring, Strategy::Naive].map(|strategy| seconds(&mesh, strategy)), [30.0, 30.0]);
        // The piece for the opposite node goes half each way round.
        assert_eq!(seconds(&machine("ring:4", 1e9), Strategy::Ring), 30.0);
        // Slow memory: a read and a write a step; a read alone.
        let slow = machine("mesh:4", 1.0);
        assert_eq!(
            [Strategy::Ring, Strategy::Direct].map(|strategy| seconds(&slow, strategy)),
            [600.0, 300.0]
        );
        // Hosts 1 and 2 share the port of host 0 for 20 s. Then host 0 has finished, and they go on apart.
        let switch = machine("switch:3", 1e9);
        assert_eq!(
            [Strategy::Ring, Strategy::Naive].map(|strategy| seconds(&switch, strategy)),
            [20.0, 30.0]
        );
    }

    #[test]
    fn on_two_sockets_the_order_matters_only_with_local_visits() {
        // Each way of the link needs 10 s for its 100 bytes, and a node's eight cores need 5 s for as many.
        let two = Interconnect { threads: vec![8; 2], core: Some(2.5), ..machine("mesh:2", 1e9) };
        let seconds = |strategy, local: u64| {
            replay(&two, ("", strategy), Transfer::Pull, &[vec![local, 100], vec![100, local]])
                .predicted_seconds
        };
        for strategy in [Strategy::Naive, Strategy::Next, Strategy::Ring] {
            assert!((seconds(strategy, 0) - 10.0).abs() < 1e-6, "{strategy:?}");
        }
        // In the naive order the link rests during all local copies. The ring makes them while it is busy.
        assert!((seconds(Strategy::Naive, 100) - 15.0).abs() < 1e-6);
        assert!(seconds(Strategy::Ring, 100) < 10.5);
    }

    #[test]
    fn only_a_barrier_makes_threads_wait_for_the_longest_piece_of_a_step() {
        let uneven = |from: usize, to: usize| if from == 3 && to < 3 { 200 } else { 100 };
        let mesh = machine("mesh:4", 1e9);
        assert_eq!(
            [Strategy::Ring, Strategy::RingSync].map(|strategy| seconds_for(&mesh, strategy, uneven)),
            [40.0, 60.0]
        );
    }

    #[test]
    fn cores_and_writes_have_limits_of_their_own() {
        assert_eq!(
            seconds(&Interconnect { core: Some(2.0), ..machine("mesh:2", 1e9) }, Strategy::Ring),
            50.0
        );
        let slow_writes = Interconnect { memory_write: vec![0.5; 2], ..machine("mesh:2", 1.0) };
        assert_eq!(
            [Strategy::Ring, Strategy::Direct].map(|strategy| seconds(&slow_writes, strategy)),
            [300.0, 100.0]
        );
    }

    #[test]
    fn threads_that_are_simulated_together_take_as_long_as_one_by_one() {
        let with_threads = |threads| Interconnect {
            threads: vec![threads; 4],
            core: Some(1.0 / threads as f64),
            ..machine("mesh:4", 1e9)
        };
        assert_eq!(
            [1, 32, 256].map(|threads| seconds(&with_threads(threads), Strategy::Random).round()),
            [300.0; 3]
        );
    }
}
