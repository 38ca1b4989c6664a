//! The machine that a shuffle is predicted for: its nodes, sockets, links and bandwidths.

use std::collections::VecDeque;

use serde::Serialize;

/// The nodes are the workers, and then those without CPUs on which segments lie. Rates are bytes a second.
#[derive(Serialize)]
pub struct Interconnect {
    pub threads: Vec<usize>,
    /// The description's number for each node.
    pub ids: Vec<u32>,
    /// The socket of each node. On a switch, that is its host.
    pub sockets: Vec<usize>,
    /// For each worker, the node on which its segments lie.
    pub homes: Vec<usize>,
    /// For each node, the first with the same memory. Only emulated nodes share one.
    #[serde(skip)]
    pub memory_of: Vec<usize>,
    /// `[a][b]`: the rate from node a to b while no others copy, or 0 if their sockets have no link.
    #[serde(rename = "link_bytes_per_second")]
    pub links: Vec<Vec<f64>>,
    /// `[a][b]`: the rate from socket a to b, which all their nodes share, or 0 without a link.
    #[serde(rename = "socket_link_bytes_per_second")]
    pub socket_links: Vec<Vec<f64>>,
    /// The rate of each host's port in one direction. Empty without a switch.
    #[serde(rename = "port_bytes_per_second")]
    pub ports: Vec<f64>,
    /// The rates of each node's memory if it is only read, or only written. A mixture shares its time.
    #[serde(rename = "memory_bytes_per_second")]
    pub memory: Vec<f64>,
    #[serde(rename = "memory_write_bytes_per_second")]
    pub memory_write: Vec<f64>,
    /// How much longer a link takes for a write than for a read.
    pub link_write_cost: f64,
    /// The rate at which one thread copies, if that is limited.
    #[serde(rename = "core_bytes_per_second")]
    pub core: Option<f64>,
}

/// The share of a transfer that crosses one link between sockets.
pub(super) struct LinkShare {
    pub from: usize,
    pub to: usize,
    pub share: f64,
}

impl Interconnect {
    /// The node of a socket that has no other.
    pub fn only_node(&self, socket: usize) -> Option<usize> {
        let mut nodes = (0..self.sockets.len()).filter(|&node| self.sockets[node] == socket);
        nodes.next().filter(|_| nodes.next().is_none())
    }

    pub fn is_connected(&self) -> bool {
        let reaches_all = |&to: &usize| {
            let hops = self.hops_to(to);
            self.sockets.iter().all(|&from| hops[from] != usize::MAX)
        };
        !self.ports.is_empty() || self.sockets.iter().all(reaches_all)
    }

    /// The fewest links from each socket to `to`, or `usize::MAX` where no way leads there.
    fn hops_to(&self, to: usize) -> Vec<usize> {
        let mut hops = vec![usize::MAX; self.socket_links.len()];
        hops[to] = 0;
        let mut queue = VecDeque::from([to]);
        while let Some(next) = queue.pop_front() {
            for socket in 0..hops.len() {
                if self.socket_links[socket][next] > 0.0 && hops[socket] == usize::MAX {
                    hops[socket] = hops[next] + 1;
                    queue.push_back(socket);
                }
            }
        }
        hops
    }

    /// The share of a transfer on each link: at every socket it divides evenly among the shortest ways on.
    pub(super) fn route(&self, from: usize, to: usize) -> Vec<LinkShare> {
        if self.socket_links[from][to] > 0.0 {
            return vec![LinkShare { from, to, share: 1.0 }];
        }
        let hops = self.hops_to(to);
        let sockets = 0..hops.len();
        let mut arriving = vec![0.0; hops.len()];
        let mut shares = Vec::new();
        arriving[from] = 1.0;
        for distance in (1..=hops[from]).rev() {
            for socket in sockets.clone().filter(|&socket| hops[socket] == distance) {
                let leads_on = |&next: &usize| self.socket_links[socket][next] > 0.0 && hops[next] < distance;
                let onward: Vec<_> = sockets.clone().filter(leads_on).collect();
                let share = arriving[socket] / onward.len() as f64;
                for next in onward.into_iter().filter(|_| share > 0.0) {
                    arriving[next] += share;
                    shares.push(LinkShare { from: socket, to: next, share });
                }
            }
        }
        shares
    }
}
