//! The machine that a shuffle is predicted for: its nodes, links and bandwidths.

use anyhow::{Context, Result, bail, ensure};
use ljcoord_errors::Error;
use serde::Serialize;

use super::Target;
use super::bandwidth::Measured;

#[derive(Serialize)]
pub struct Interconnect {
    /// The number of threads on each node.
    pub threads: Vec<usize>,
    /// `links[a][b]`: bytes a second from a to b, or 0 without a link.
    #[serde(rename = "link_bytes_per_second")]
    pub links: Vec<Vec<f64>>,
    /// Bytes a second that each node's memory reads and writes in all.
    #[serde(rename = "memory_bytes_per_second")]
    pub memory: Vec<f64>,
}

/// The share of a transfer that crosses one link.
pub struct LinkShare {
    pub from: usize,
    pub to: usize,
    pub share: f64,
}

impl Interconnect {
    pub fn new(target: &Target) -> Result<Self> {
        let description = &target.description;
        let (threads, linked) = wiring(description, target.socket_threads)?;
        let nodes = threads.len();
        ensure!(
            (2..=16).contains(&nodes),
            Error::usage(format!("--predict takes 2 to 16 nodes, but '{description}' has {nodes}"))
        );
        let measured =
            target.bandwidths.as_deref().map(Measured::open).transpose()?.map(|file| file.read_gbps);
        // A file of another size lends its best local and its best remote figure.
        let bandwidth = |a: usize, b: usize| {
            let (given, default) =
                if a == b { (target.memory_gbps, 100.0) } else { (target.link_gbps, 20.0) };
            let gbps = match (given, &measured) {
                (Some(given), _) => Some(given),
                (None, None) => Some(default),
                (None, Some(read)) if read.len() == nodes => Some(read[a][b]),
                (None, Some(read)) => {
                    let pairs = (0..read.len()).flat_map(|i| (0..read.len()).map(move |j| (i, j)));
                    pairs.filter(|(i, j)| (i == j) == (a == b)).map(|(i, j)| read[i][j]).reduce(f64::max)
                }
            };
            gbps.map(|gbps| gbps * 1e9)
                .context("the measured machine has one node, and so no links; add --link-gbps")
        };
        let row = |a: usize| {
            (0..nodes).map(|b| if a != b && linked[a][b] { bandwidth(a, b) } else { Ok(0.0) }).collect()
        };
        let links = (0..nodes).map(row).collect::<Result<_>>()?;
        let machine =
            Self { threads, links, memory: (0..nodes).map(|a| bandwidth(a, a)).collect::<Result<_>>()? };
        ensure!(
            (0..nodes).all(|to| !machine.hops_to(to).contains(&usize::MAX)),
            "the distances leave some nodes unconnected"
        );
        Ok(machine)
    }

    /// The fewest links from each node to `to`, or `usize::MAX` where no way leads there.
    fn hops_to(&self, to: usize) -> Vec<usize> {
        let mut hops = vec![usize::MAX; self.links.len()];
        hops[to] = 0;
        let mut queue = std::collections::VecDeque::from([to]);
        while let Some(next) = queue.pop_front() {
            for node in 0..hops.len() {
                if self.links[node][next] > 0.0 && hops[node] == usize::MAX {
                    hops[node] = hops[next] + 1;
                    queue.push_back(node);
                }
            }
        }
        hops
    }

    /// The share of a transfer on each link: at every node it divides evenly among the shortest ways on.
    pub fn route(&self, from: usize, to: usize) -> Vec<LinkShare> {
        let hops = self.hops_to(to);
        let nodes = 0..self.links.len();
        let mut arriving = vec![0.0; hops.len()];
        let mut shares = Vec::new();
        arriving[from] = 1.0;
        for distance in (1..=hops[from]).rev() {
            for node in nodes.clone().filter(|&node| hops[node] == distance) {
                let onward: Vec<_> = nodes
                    .clone()
                    .filter(|&next| self.links[node][next] > 0.0 && hops[next] < distance)
                    .collect();
                let share = arriving[node] / onward.len() as f64;
                for next in onward.into_iter().filter(|_| share > 0.0) {
                    arriving[next] += share;
                    shares.push(LinkShare { from: node, to: next, share });
                }
            }
        }
        shares
    }
}

/// Each node's threads, and which pairs have a link.
fn wiring(description: &str, socket_threads: usize) -> Result<(Vec<usize>, Vec<Vec<bool>>)> {
    let matrix = |nodes, linked: &dyn Fn(usize, usize) -> bool| {
        (0..nodes).map(|a| (0..nodes).map(|b| linked(a, b)).collect()).collect()
    };
    if let Some((shape @ ("mesh" | "ring" | "hypercube"), sockets)) = description.split_once(':') {
        let Ok(nodes @ (2 | 4 | 8 | 16)) = sockets.parse::<usize>() else {
            bail!(Error::usage(format!("the preset '{description}' needs 2, 4, 8 or 16 sockets")));
        };
        let linked = |a: usize, b: usize| match shape {
            "ring" => a.abs_diff(b) == 1 || a.abs_diff(b) == nodes - 1,
            "hypercube" => (a ^ b).is_power_of_two(),
            _ => true,
        };
        return Ok((vec![socket_threads; nodes], matrix(nodes, &linked)));
    }
    let described = ljcoord_shm::describe(description).with_context(|| {
        format!("'{description}' is no preset (mesh:4, ring:8, hypercube:16), hwloc XML file or synthetic description")
    })?;
    let nodes = described.threads.len();
    // Two nodes have a link of their own unless a third is nearer to both than they are to each other.
    let linked = |a: usize, b: usize| {
        described.distances.as_ref().is_none_or(|d| !(0..nodes).any(|via| d[a][via].max(d[via][b]) < d[a][b]))
    };
    let links = matrix(nodes, &linked);
    Ok((described.threads, links))
}
