//! `shuffle --check-model`: the model's predictions for this very machine, beside the measured shuffles.
//!
//! The model's bandwidths come from plain copies between the same workers. No time of a shuffle enters it.

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::Executor;
use ljcoord_protocol::shuffle::Strategy;
use ljcoord_protocol::{Area, AreaPart, Sharing, stage};
use ljcoord_shm::Topology;
use ljcoord_worker::Gather;
use serde::Serialize;

use super::described::{DescribedNode, MOST_NODES, Matrix, linked_sockets};
use super::model::{self, Interconnect};
use super::shuffles::PartitionedData;
use super::{MeasuredShuffle, ShuffleStudy};
use crate::cluster::{Cluster, ranks};
use crate::events::Events;
use crate::job::Machine;
use crate::numbered;

const SOURCE: Area = Area::named("probe-source", Sharing::AllNodes);
const TARGET: Area = Area::named("probe-target", Sharing::Owner);

/// Two measurements differ clearly if every run of one took this many times as long as any run of the other.
const CLEAR_FACTOR: f64 = 1.05;

#[derive(Serialize)]
pub struct ModelCheck {
    pub machine: Interconnect,
    pub strategies: Vec<CheckedStrategy>,
    /// The strategies that were clearly faster than another, but are not predicted to be, with that other.
    pub misranked: Vec<[&'static str; 2]>,
}

#[derive(Serialize)]
pub struct CheckedStrategy {
    #[serde(skip)]
    pub name: &'static str,
    pub strategy: Strategy,
    pub measured_seconds: f64,
    pub predicted_seconds: f64,
    /// The prediction over the measurement, less 1.
    pub error: f64,
    pub least_seconds: f64,
    pub bottleneck: String,
}

pub fn check_model(
    machine: &Machine,
    study: &ShuffleStudy,
    events: &Events,
) -> Result<(Vec<MeasuredShuffle>, ModelCheck)> {
    study.check(machine)?;
    events.activity("shuffling");
    let mut data = PartitionedData::new(machine, study, events)?;
    let nodes = data.cluster.bindings.len();
    ensure!(
        (2..=MOST_NODES).contains(&nodes),
        Error::usage(format!(
            "--check-model takes 2 to {MOST_NODES} nodes, but there are {nodes}; say --numa-nodes 2"
        ))
    );
    let runs = data.measure(study)?;
    let bytes = &runs[0].shuffle.bytes;
    let piece_bytes = bytes.iter().flatten().sum::<u64>() as usize / (nodes * (nodes - 1));
    events.activity("measuring the links");
    let model = calibrate(&mut data.cluster, piece_bytes.max(1 << 16))?;

    let checked = |run: &MeasuredShuffle| {
        let bytes = model::with_local_visits(&run.shuffle);
        let predicted = model::replay(&model, (run.name, run.shuffle.strategy), study.transfer(), &bytes);
        CheckedStrategy {
            name: run.name,
            strategy: predicted.strategy,
            measured_seconds: run.seconds,
            predicted_seconds: predicted.predicted_seconds,
            error: predicted.predicted_seconds / run.seconds - 1.0,
            least_seconds: predicted.least_seconds,
            bottleneck: predicted.bottleneck,
        }
    };
    let strategies: Vec<_> = runs.iter().map(checked).collect();
    let times: Vec<_> = runs
        .iter()
        .zip(&strategies)
        .map(|(run, own)| (&run.seconds_all[..], own.predicted_seconds))
        .collect();
    let misranked = misranked(&times).map(|pair| pair.map(|at| runs[at].name)).collect();
    Ok((runs, ModelCheck { machine: model, strategies, misranked }))
}

/// `times` has each strategy's measured runs, and its prediction.
fn misranked(times: &[(&[f64], f64)]) -> impl Iterator<Item = [usize; 2]> {
    let pairs = (0..times.len()).flat_map(|faster| (0..times.len()).map(move |slower| [faster, slower]));
    pairs.filter(|&[faster, slower]| {
        let is_clear =
            times[faster].0.iter().all(|own| times[slower].0.iter().all(|&other| other > CLEAR_FACTOR * own));
        is_clear && times[faster].1 >= times[slower].1 * (1.0 - 1e-6)
    })
}

/// Times copies that are as large as the shuffle's pieces.
struct Probe<'a> {
    cluster: &'a mut Cluster,
    bytes: usize,
}

impl Probe<'_> {
    /// The bytes a second, in all, at which the nodes that are `targets` copy from their `sources` at once.
    fn rate(&mut self, is_copied: impl Fn(usize, usize) -> bool) -> Result<f64> {
        const PASSES: usize = 2;
        let nodes = self.cluster.bindings.len();
        let gather = |target: usize| {
            let sources: Vec<_> = (0..nodes)
                .map(|step| (target + step) % nodes)
                .filter(|&from| is_copied(from, target))
                .collect();
            let part = |&node: &usize| AreaPart {
                node,
                area: SOURCE,
                offset: target * self.bytes,
                bytes: self.bytes / sources.len(),
            };
            Gather { into: TARGET, parts: sources.iter().map(part).collect() }
        };
        let bytes: usize = (0..nodes).flat_map(|target| gather(target).parts).map(|part| part.bytes).sum();
        let mut fastest = f64::INFINITY;
        for _ in 0..PASSES {
            let (_, stages) = self.cluster.timed(|executor| executor.run_each(stage::PROBE, gather))?;
            fastest = fastest.min(stages[0].seconds);
        }
        Ok(bytes as f64 / fastest)
    }

    /// A matrix of `rate(a, b)` where `is_wanted`, and 0 elsewhere.
    fn matrix(
        &mut self,
        size: usize,
        is_wanted: impl Fn(usize, usize) -> bool,
        group_of: impl Fn(usize) -> usize,
    ) -> Result<Matrix> {
        let mut cell = |a, b| {
            if is_wanted(a, b) {
                self.rate(|from, to| (group_of(from), group_of(to)) == (a, b))
            } else {
                Ok(0.0)
            }
        };
        (0..size).map(|a| (0..size).map(|b| cell(a, b)).collect()).collect()
    }
}

/// Measures each pair of nodes alone, each link or port with all nodes that share it, and each memory.
fn calibrate(cluster: &mut Cluster, bytes: usize) -> Result<Interconnect> {
    let count = cluster.bindings.len();
    let all = 0..count;
    let hosts = ranks(&cluster.machine);
    let is_mpi = !hosts.is_empty();
    let (nodes, distances) = workers_as_nodes(cluster)?;
    let sockets: Vec<_> = nodes.iter().map(|node| node.socket).collect();
    let place = |node: usize| (hosts.get(node).map(|rank| &rank.kernel), cluster.bindings[node].memory_node);
    let memory_of: Vec<_> = all
        .clone()
        .map(|node| all.clone().find(|&first| place(first) == place(node)).unwrap_or(node))
        .collect();
    let need = |area, bytes| cluster.environment().need::<u8>(area, |_| bytes);
    cluster.reserve(vec![need(SOURCE, count * bytes), need(TARGET, bytes)])?;

    let mut probe = Probe { cluster, bytes };
    let links = probe.matrix(count, |a, b| a != b, |node| node)?;
    let linked = linked_sockets(&nodes, distances.as_ref());
    let socket_links =
        probe.matrix(if is_mpi { 0 } else { linked.len() }, |a, b| linked[a][b], |node| sockets[node])?;
    let port = |host: usize| probe.rate(|from, to| sockets[from] == host && sockets[to] != host);
    let ports = (0..linked.len()).filter(|_| is_mpi).map(port).collect::<Result<_>>()?;
    let mut memory = vec![0.0; count];
    for node in all.clone() {
        // A copy reads and writes each byte.
        memory[node] = match memory_of[node] {
            first if first < node => memory[first],
            _ => 2.0 * probe.rate(|from, to| from == to && memory_of[from] == node)?,
        };
    }
    let alone = links.iter().map(|row| row[0]).fold(probe.rate(|from, to| from == 0 && to == 0)?, f64::max);
    Ok(Interconnect {
        threads: nodes.iter().map(|node| node.threads).collect(),
        ids: nodes.iter().map(|node| node.id).collect(),
        sockets,
        homes: all.collect(),
        memory_of,
        links,
        socket_links,
        ports,
        memory_write: memory.clone(),
        memory,
        link_write_cost: 1.0,
        core: Some(alone / nodes[0].threads as f64),
    })
}

/// The workers with their sockets and the distances between them. Over MPI a host counts as a socket, and
/// one thread makes a rank's copies.
fn workers_as_nodes(cluster: &Cluster) -> Result<(Vec<DescribedNode>, Option<Matrix>)> {
    let node =
        |(worker, socket): (usize, usize), threads| DescribedNode { id: worker as u32, threads, socket };
    let hosts: Vec<_> = ranks(&cluster.machine).iter().map(|rank| &rank.host).collect();
    if !hosts.is_empty() {
        return Ok((numbered(&hosts).into_iter().enumerate().map(|rank| node(rank, 1)).collect(), None));
    }
    let real = Topology::discover()?.nodes;
    let place =
        |id: u32| real.iter().position(|node| node.id == id).expect("workers are bound to real nodes");
    let places: Vec<_> = cluster.bindings.iter().map(|binding| place(binding.cpu_nodes[0])).collect();
    let sockets = numbered(&places.iter().map(|&place| real[place].socket.ok_or(place)).collect::<Vec<_>>());
    let nodes =
        sockets.into_iter().enumerate().map(|worker| node(worker, cluster.bindings[worker.0].cpus.len()));
    let row = |&a: &usize| {
        places.iter().map(|&b| real[a].distances.get(b).map(|&distance| distance.into())).collect()
    };
    Ok((nodes.collect(), places.iter().map(row).collect()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_clear_differences_have_to_be_predicted() {
        let times: [(&[f64], f64); 4] =
            [(&[1.0, 1.1], 1.0), (&[1.12, 1.5], 0.9), (&[2.0, 2.1], 1.0), (&[3.0], 5.0)];
        assert_eq!(super::misranked(&times).collect::<Vec<_>>(), [[0, 2]]);
    }
}
