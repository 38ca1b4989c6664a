//! From what the user says of another machine to its [`Interconnect`].
//!
//! Each bandwidth comes from its flag, or else from a measurement, or else is a default.

use std::path::Path;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use ljcoord_errors::Error;

use super::bandwidth::Measured;
use super::described::{DescribedNode, Description, Matrix, Rates, Wiring, linked_sockets};
use super::model::Interconnect;

const GIGA: f64 = 1e9;
const MEMORY_GBPS: f64 = 100.0;
const LINK_GBPS: f64 = 20.0;
/// 100 Gbit/s.
const PORT_GBPS: f64 = 12.5;

/// A machine that is only described.
#[derive(Default)]
pub struct Target {
    /// A preset, a file or an hwloc synthetic description.
    pub description: String,
    /// The threads on each node, where the description has none.
    pub socket_threads: usize,
    pub link_gbps: Option<f64>,
    pub memory_gbps: Option<f64>,
    pub write_gbps: Option<f64>,
    pub core_gbps: Option<f64>,
    /// A measurement, for the bandwidths that are not given.
    pub bandwidths: Option<PathBuf>,
}

/// The nodes of the model, and what has been measured between them.
struct Sources<'a> {
    target: &'a Target,
    /// The workers, and then the nodes without CPUs that hold segments.
    nodes: Vec<DescribedNode>,
    workers: usize,
    /// The row that each node has in a measurement of this very machine.
    rows: Vec<usize>,
    rates: Option<Rates>,
}

impl Sources<'_> {
    /// The measurement, if it is one of this machine.
    fn fitting(&self) -> Option<&Rates> {
        let fits = |rates: &&Rates| {
            rates.sockets.len() == self.workers && self.rows.iter().all(|&row| row < rates.read.len())
        };
        self.rates.as_ref().filter(fits)
    }

    /// A node's memory as its own CPUs, or the best others, see it. Another machine lends its best memory.
    fn memory(&self, node: usize, of: fn(&Rates) -> Option<&Matrix>) -> Option<f64> {
        let matrix = of(self.rates.as_ref()?)?;
        match self.fitting() {
            Some(_) if node < self.workers => Some(matrix[node][node]),
            Some(_) => best(matrix[self.rows[node]].iter().copied()),
            None => best((0..matrix[0].len()).map(|own| matrix[own][own])),
        }
    }

    /// The rate from node `a` to `b` while no others copy. A write to a node without CPUs counts as a read.
    fn pair(&self, a: usize, b: usize) -> Option<f64> {
        let (memory, cpus) = if b < self.workers { (a, b) } else { (b, a) };
        self.fitting()?.read[self.rows[memory]].get(cpus).copied()
    }

    /// The link between two sockets carries what their best pair does alone, or what all pairs did together.
    fn link(&self, from: usize, to: usize, default: f64) -> Result<f64> {
        let Some(rates) = self.rates.as_ref().filter(|_| self.target.link_gbps.is_none()) else {
            return Ok(self.target.link_gbps.unwrap_or(default));
        };
        let between = |sockets: &[usize], from: usize, to: usize| {
            let all = || 0..sockets.len();
            let pairs = || {
                all()
                    .flat_map(|a| all().map(move |b| (a, b)))
                    .filter(|&(a, b)| sockets[a] == from && sockets[b] == to)
            };
            let together = rates.together.iter().map(|together| pairs().map(|(a, b)| together[a][b]).sum());
            best(pairs().map(|(a, b)| rates.read[a][b]).chain(together)).filter(|&rate| rate > 0.0)
        };
        let own: Vec<_> = self.nodes[..self.workers].iter().map(|node| node.socket).collect();
        let lent = || {
            let pairs = rates.sockets.iter().flat_map(|&a| rates.sockets.iter().map(move |&b| (a, b)));
            best(pairs.filter(|(a, b)| a != b).filter_map(|(a, b)| between(&rates.sockets, a, b)))
        };
        let measured = self.fitting().and_then(|_| between(&own, from, to)).or_else(lent);
        measured.context("the measured machine has one socket, and so no links; add --link-gbps")
    }

    /// How much longer remote writes took than remote reads.
    fn link_write_cost(&self) -> Option<f64> {
        let rates = self.rates.as_ref().filter(|_| self.target.link_gbps.is_none())?;
        let remote = |matrix: &Matrix| {
            let cells = matrix
                .iter()
                .enumerate()
                .flat_map(|(a, row)| row.iter().enumerate().filter(move |&(b, _)| a != b));
            cells.map(|(_, rate)| rate).sum::<f64>()
        };
        Some(remote(&rates.read) / remote(rates.write.as_ref()?)).filter(|cost| cost.is_finite())
    }
}

fn best(rates: impl Iterator<Item = f64>) -> Option<f64> {
    rates.reduce(f64::max)
}

impl Interconnect {
    /// With `memory_nodes`, each worker's segments lie on the nearest of those.
    pub fn new(target: &Target, memory_nodes: &[u32]) -> Result<Self> {
        let mut described = Description::read(&target.description, target.socket_threads)?;
        let rates = target.bandwidths.as_deref().map(read_rates).transpose()?.or(described.rates.take());
        let mut order: Vec<_> = (0..described.nodes.len()).collect();
        order.sort_by_key(|&node| described.nodes[node].threads == 0);
        let workers = described.nodes.iter().filter(|node| node.threads > 0).count();
        let homes = homes(&described, &order[..workers], memory_nodes)?;
        let rows: Vec<_> =
            (0..order.len()).filter(|&row| row < workers || homes.contains(&order[row])).collect();
        let place_of =
            |&home: &usize| rows.iter().position(|&row| order[row] == home).expect("every home is a node");
        let homes = homes.iter().map(place_of).collect();
        let nodes: Vec<_> = rows.iter().map(|&row| described.nodes[order[row]]).collect();
        let sources = Sources { target, nodes: nodes.clone(), workers, rows, rates };

        let all = 0..nodes.len();
        let read = |node| {
            target.memory_gbps.or(sources.memory(node, |rates| Some(&rates.read))).unwrap_or(MEMORY_GBPS)
        };
        let measured_write = |node| {
            sources.memory(node, |rates| rates.write.as_ref()).filter(|_| target.memory_gbps.is_none())
        };
        let write = |node| target.write_gbps.or(measured_write(node)).unwrap_or(read(node));
        let is_switch = described.wiring == Wiring::Switch;
        let socket_links = socket_links(&described, &sources)?;
        let link = |a: usize, b: usize| {
            let shared = socket_links[nodes[a].socket][nodes[b].socket];
            match sources.pair(a, b).map(|gbps| gbps * GIGA) {
                _ if a == b => 0.0,
                alone if nodes[a].socket == nodes[b].socket => alone.unwrap_or(read(a).min(read(b)) * GIGA),
                Some(alone) if target.link_gbps.is_none() || workers > socket_links.len() => {
                    alone.min(shared)
                }
                _ => shared,
            }
        };
        let machine = Self {
            threads: nodes.iter().map(|node| node.threads).collect(),
            ids: nodes.iter().map(|node| node.id).collect(),
            sockets: nodes.iter().map(|node| node.socket).collect(),
            homes,
            memory_of: all.clone().collect(),
            links: all.clone().map(|a| all.clone().map(|b| link(a, b)).collect()).collect(),
            ports: socket_links
                .iter()
                .filter(|_| is_switch)
                .filter_map(|row| best(row.iter().copied()))
                .collect(),
            memory: all.clone().map(|node| read(node) * GIGA).collect(),
            memory_write: all.clone().map(|node| write(node) * GIGA).collect(),
            link_write_cost: sources.link_write_cost().unwrap_or(1.0),
            core: target
                .core_gbps
                .or(sources.rates.as_ref().and_then(|rates| rates.core))
                .map(|gbps| gbps * GIGA),
            socket_links: if is_switch { Vec::new() } else { socket_links },
        };
        ensure!(machine.is_connected(), "the distances leave some nodes unconnected; use a preset");
        Ok(machine)
    }
}

/// For each of `workers`, the node of the description on which its segments lie.
fn homes(described: &Description, workers: &[usize], memory_nodes: &[u32]) -> Result<Vec<usize>> {
    let nodes = &described.nodes;
    let find = |&id: &u32| {
        let missing =
            || Error::usage(format!("--memory-nodes: the described machine has no node {id}; leave it out"));
        nodes.iter().position(|node| node.id == id).ok_or_else(missing)
    };
    let allowed = memory_nodes.iter().map(find).collect::<Result<Vec<_>, _>>()?;
    let mut homes = Vec::new();
    for &worker in workers {
        let remoteness = |&home: &usize| {
            let distance = described.distances.as_ref().map_or(0.0, |distances| distances[worker][home]);
            let sharers = homes.iter().filter(|&&other| other == home).count();
            // Positive floats have the order of their bits.
            (home != worker, nodes[home].socket != nodes[worker].socket, distance.to_bits(), sharers)
        };
        let nearest = allowed.iter().copied().min_by_key(remoteness);
        homes.push(nearest.unwrap_or(worker));
    }
    Ok(homes)
}

fn socket_links(described: &Description, sources: &Sources) -> Result<Matrix> {
    let by_distance = linked_sockets(&described.nodes, described.distances.as_ref());
    let sockets = by_distance.len();
    let rate = |a: usize, b: usize| {
        let (is_linked, default) = match described.wiring {
            Wiring::Ring => ([1, sockets - 1].contains(&a.abs_diff(b)), LINK_GBPS),
            Wiring::Hypercube => ((a ^ b).is_power_of_two(), LINK_GBPS),
            Wiring::ByDistance => (by_distance[a][b], LINK_GBPS),
            Wiring::Switch => (a != b, PORT_GBPS),
        };
        if is_linked { sources.link(a, b, default).map(|gbps| gbps * GIGA) } else { Ok(0.0) }
    };
    (0..sockets).map(|a| (0..sockets).map(|b| rate(a, b)).collect()).collect()
}

/// Reads the output of Intel's Memory Latency Checker, or a measurement that we have saved.
fn read_rates(path: &Path) -> Result<Rates> {
    Rates::of_mlc(path)?.map_or_else(|| Measured::open(path).map(Measured::rates), Ok)
}
