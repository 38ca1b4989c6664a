//! The resources of a machine that copies compete for, and what a copy between two workers takes of each.

use std::collections::BTreeMap;

use ljcoord_kernels::sharing::{Flow, Load, Routes};

use super::{Interconnect, Loads};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Memory(usize),
    /// The way from one node to another, where that is not just the link between two sockets.
    Pair(usize, usize),
    SocketLink(usize, usize),
    /// The two directions of a host's port on a switch.
    Sending(usize),
    Receiving(usize),
}

struct Resource {
    name: String,
    /// Bytes a second.
    capacity: f64,
    /// Where its bytes show in [`Loads`].
    cell: Option<(usize, usize)>,
}

pub struct Network {
    resources: Vec<Resource>,
    nodes: usize,
    pub routes: Routes,
}

/// A part, and the bytes and the cost that a copied byte puts on it.
type Use = (Part, f64, f64);

impl Network {
    /// The producer copies if it `pushes`, and otherwise the consumer. Unless it `writes`, it only reads.
    pub fn new(machine: &Interconnect, pushes: bool, writes: bool) -> Self {
        let mut numbers = BTreeMap::new();
        let mut resources = Vec::new();
        let workers = 0..machine.homes.len();
        let mut route = |from: usize, to: usize| {
            let copier = if pushes { from } else { to };
            let (source, target) = (machine.homes[from], machine.homes[to]);
            let mut uses = vec![(Part::Memory(machine.memory_of[source]), 1.0, 1.0)];
            uses.extend(way(machine, source, copier, 1.0));
            if writes {
                uses.push((
                    Part::Memory(machine.memory_of[target]),
                    1.0,
                    machine.memory[target] / machine.memory_write[target],
                ));
                uses.extend(way(machine, copier, target, machine.link_write_cost));
            }
            let load = |(part, bytes, cost): Use| {
                let resource = *numbers.entry(part).or_insert_with(|| {
                    resources.push(resource(machine, part));
                    resources.len() - 1
                });
                Load { resource, bytes, cost }
            };
            uses.into_iter().map(load).collect()
        };
        let loads = workers.clone().map(|from| workers.clone().map(|to| route(from, to)).collect()).collect();
        let routes = Routes { capacities: resources.iter().map(|own| own.capacity).collect(), loads };
        Self { resources, nodes: machine.threads.len(), routes }
    }

    /// The resource that needs longest for `flows`, and that time.
    pub fn busiest(&self, flows: impl Iterator<Item = Flow>) -> (f64, String) {
        let mut seconds = vec![0.0; self.resources.len()];
        for flow in flows {
            for load in self.routes.of(flow) {
                seconds[load.resource] += flow.bytes * load.cost / self.resources[load.resource].capacity;
            }
        }
        let busiest = seconds.into_iter().zip(&self.resources).filter(|&(seconds, _)| seconds > 0.0);
        busiest
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map_or((0.0, "none".into()), |(seconds, own)| (seconds, own.name.clone()))
    }

    pub fn loads(&self, flows: impl Iterator<Item = Flow>) -> Loads {
        let mut loads = vec![vec![0.0; self.nodes]; self.nodes];
        for flow in flows {
            for load in self.routes.of(flow) {
                self.resources[load.resource].cell.inspect(|&(a, b)| loads[a][b] += flow.bytes * load.bytes);
            }
        }
        loads
    }
}

/// The links from node `a` to node `b`.
fn way(machine: &Interconnect, a: usize, b: usize, cost: f64) -> Vec<Use> {
    let (from, to) = (machine.sockets[a], machine.sockets[b]);
    let mut uses = Vec::new();
    let is_only_a_link =
        machine.ports.is_empty() && machine.only_node(from).and(machine.only_node(to)).is_some();
    if a != b && !is_only_a_link {
        uses.push((Part::Pair(a, b), 1.0, cost));
    }
    if from != to && machine.ports.is_empty() {
        let links = machine.route(from, to).into_iter();
        uses.extend(links.map(|link| (Part::SocketLink(link.from, link.to), link.share, link.share * cost)));
    } else if from != to {
        uses.extend([(Part::Sending(from), 1.0, cost), (Part::Receiving(to), 1.0, cost)]);
    }
    uses
}

fn resource(machine: &Interconnect, part: Part) -> Resource {
    let link = |a: usize, b: usize| format!("link {}->{}", machine.ids[a], machine.ids[b]);
    let (name, capacity, cell) = match part {
        Part::Memory(node) => {
            (format!("memory {}", machine.ids[node]), machine.memory[node], Some((node, node)))
        }
        // Nodes whose sockets have no link of their own are limited only by the links on the way.
        Part::Pair(a, b) => (
            link(a, b),
            Some(machine.links[a][b]).filter(|&rate| rate > 0.0).unwrap_or(f64::MAX),
            Some((a, b)),
        ),
        Part::SocketLink(from, to) => {
            let cell = machine.only_node(from).zip(machine.only_node(to));
            let name = cell.map_or(format!("link of sockets {from}->{to}"), |(a, b)| link(a, b));
            (name, machine.socket_links[from][to], cell)
        }
        Part::Sending(host) => (format!("port of host {host}, sending"), machine.ports[host], None),
        Part::Receiving(host) => (format!("port of host {host}, receiving"), machine.ports[host], None),
    };
    Resource { name, capacity, cell }
}
