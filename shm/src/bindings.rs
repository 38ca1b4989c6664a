//! Which CPUs and which nodes' memory each worker gets.
//!
//! A [`Topology`] cuts its CPUs into a [`CpuShare`] for each worker. [`bind_shares`] then takes the shares
//! of all hosts, divides the threads among them, and picks their memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Node, Topology};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WorkerBinding {
    /// The CPU of each thread.
    pub cpus: Vec<usize>,
    /// The real nodes of those CPUs. Only an MPI rank can have several.
    pub cpu_nodes: Vec<u32>,
    /// The allowed memory that is nearest to its first thread.
    pub memory_node: u32,
    /// The nodes for its segments, whose pages take turns if there are several.
    pub memory_nodes: Vec<u32>,
    /// Whether any two workers share a real node.
    pub emulated: bool,
}

/// The CPUs that one worker may use.
#[derive(Clone)]
pub struct CpuShare {
    host: String,
    parts: Vec<NodePart>,
}

/// A worker's CPUs on one real node.
#[derive(Clone)]
struct NodePart {
    node: u32,
    cpus: Vec<usize>,
    /// The allowed memory nodes that are nearest, all equally near.
    nearest_memory: Vec<u32>,
}

impl Topology {
    /// Shares for `workers` (default: one per node with allowed CPUs), none of which straddles two real
    /// nodes. Fewer workers than nodes are spread over the sockets. `memory` are the nodes allowed for
    /// segments.
    pub fn share_by_node(&self, workers: Option<usize>, memory: &[u32]) -> Vec<CpuShare> {
        let nodes = self.spread_over_sockets(workers.unwrap_or(usize::MAX));
        let workers = workers.unwrap_or(nodes.len());
        let share = |worker: usize| {
            let home = worker % nodes.len();
            let sharers = (workers - home).div_ceil(nodes.len());
            let cpus = &nodes[home].cpus[cut(nodes[home].cpus.len(), sharers, worker / nodes.len())];
            CpuShare { host: String::new(), parts: vec![self.part(nodes[home], cpus, memory)] }
        };
        (0..workers).map(share).collect()
    }

    /// Shares for `workers` that leave no CPU out. Fewer workers than nodes get several nodes each, of one
    /// socket where that is possible.
    pub fn share_all(&self, workers: usize, memory: &[u32]) -> Vec<CpuShare> {
        let mut nodes: Vec<&Node> = self.cpu_nodes().collect();
        if workers >= nodes.len() {
            return self.share_by_node(Some(workers), memory);
        }
        nodes.sort_by_key(|node| node.socket);
        let share = |worker| {
            let own = &nodes[cut(nodes.len(), workers, worker)];
            let parts = own.iter().map(|node| self.part(node, &node.cpus, memory)).collect();
            CpuShare { host: String::new(), parts }
        };
        (0..workers).map(share).collect()
    }

    /// Up to `most` nodes with CPUs, in the order of their numbers. The sockets take turns to give one.
    fn spread_over_sockets(&self, most: usize) -> Vec<&Node> {
        let mut nodes: Vec<&Node> = self.cpu_nodes().collect();
        nodes.sort_by_cached_key(|node| {
            self.cpu_nodes().filter(|other| other.socket == node.socket && other.id < node.id).count()
        });
        nodes.truncate(most);
        nodes.sort_unstable_by_key(|node| node.id);
        nodes
    }

    fn part(&self, home: &Node, cpus: &[usize], memory: &[u32]) -> NodePart {
        let allowed = self.nodes.iter().enumerate().filter(|(_, node)| memory.contains(&node.id));
        // A node without CPUs may be slow CXL memory, so it loses a tie unless the user narrowed the choice.
        let is_narrowed = memory != self.memory_nodes();
        let distances = allowed.map(|(index, node)| {
            let loses_ties = !is_narrowed && node.socket.is_none();
            ((node.id != home.id, home.distances.get(index), loses_ties), node.id)
        });
        let least = distances.clone().map(|(distance, _)| distance).min();
        let nearest = distances.filter(|&(distance, _)| Some(distance) == least);
        NodePart { node: home.id, cpus: cpus.to_vec(), nearest_memory: nearest.map(|(_, id)| id).collect() }
    }
}

impl CpuShare {
    /// Only shares of the same host compete for its nodes.
    pub fn on_host(self, host: &str) -> Self {
        Self { host: host.into(), ..self }
    }

    fn cpu_count(&self) -> usize {
        self.parts.iter().map(|part| part.cpus.len()).sum()
    }

    /// The share with one CPU for each of `threads`, and without the nodes that get none.
    fn with_threads(&self, threads: usize) -> Self {
        let cpus: Vec<usize> = self.parts.iter().map(|part| part.cpus.len()).collect();
        let used = self.parts.iter().zip(in_proportion(threads, &cpus)).filter(|&(_, threads)| threads > 0);
        let parts = used.map(|(part, threads)| NodePart {
            cpus: part.cpus.iter().copied().cycle().take(threads).collect(),
            ..part.clone()
        });
        Self { host: self.host.clone(), parts: parts.collect() }
    }
}

/// Binds a worker to each share, with `threads` in all (default: one per CPU) and at least one each.
pub fn bind_shares(shares: &[CpuShare], threads: Option<usize>) -> Vec<WorkerBinding> {
    let homes = shares.iter().flat_map(|share| share.parts.iter().map(move |part| (&share.host, part.node)));
    let emulated = homes.clone().collect::<BTreeSet<_>>().len() < homes.count();
    let cpus: Vec<usize> = shares.iter().map(CpuShare::cpu_count).collect();
    let threads = match threads.map(|total| total.max(shares.len())) {
        None => cpus,
        Some(total) if emulated => evenly(total, &cpus),
        Some(total) => in_proportion(total, &cpus),
    };
    let shares: Vec<_> =
        shares.iter().zip(threads).map(|(share, threads)| share.with_threads(threads)).collect();
    let binding = |(share, memory): (&CpuShare, Vec<u32>)| WorkerBinding {
        cpus: share.parts.iter().flat_map(|part| &part.cpus).copied().collect(),
        cpu_nodes: share.parts.iter().map(|part| part.node).collect(),
        memory_node: memory[0],
        memory_nodes: BTreeSet::from_iter(memory).into_iter().collect(),
        emulated,
    };
    shares.iter().zip(pick_memory(&shares)).map(binding).collect()
}

/// A memory node for each part of each share: of its nearest, the one that the fewest have taken.
fn pick_memory(shares: &[CpuShare]) -> Vec<Vec<u32>> {
    let mut picks: Vec<Vec<u32>> = shares.iter().map(|share| vec![0; share.parts.len()]).collect();
    let mut turns = Vec::new();
    for (share, picks) in shares.iter().zip(&mut picks) {
        turns.extend(share.parts.iter().zip(picks).map(|(part, pick)| (&share.host, part, pick)));
    }
    // Those with the least choice pick first, so that the others can make way for them.
    turns.sort_by_key(|(_, part, _)| part.nearest_memory.len());
    let mut takers = BTreeMap::<(&String, u32), usize>::new();
    for (host, part, pick) in turns {
        let least_taken = part.nearest_memory.iter().min_by_key(|&&node| takers.get(&(host, node)).copied());
        *pick = least_taken.copied().unwrap_or(part.node);
        *takers.entry((host, *pick)).or_default() += 1;
    }
    picks
}

/// The `index`th of `parts` even ranges of `items`. With too few items, neighbours get the same one.
fn cut(items: usize, parts: usize, index: usize) -> Range<usize> {
    if items < parts {
        let item = index * items / parts;
        return item..item + 1;
    }
    let start = |index: usize| index * (items / parts) + index.min(items % parts);
    start(index)..start(index + 1)
}

/// Divides `threads` in proportion to `cpus`. No CPU gets a second thread while another has none.
fn in_proportion(threads: usize, cpus: &[usize]) -> Vec<usize> {
    deal(threads, cpus.len(), |taker, held| held as f64 / cpus[taker] as f64)
}

/// Divides `threads` evenly, except that takers with an idle CPU come first.
fn evenly(threads: usize, cpus: &[usize]) -> Vec<usize> {
    deal(threads, cpus.len(), |taker, held| (held >= cpus[taker], held))
}

/// Gives each thread in turn to the first taker with the least `load`, given the threads that it holds.
fn deal<L: PartialOrd>(threads: usize, takers: usize, load: impl Fn(usize, usize) -> L) -> Vec<usize> {
    let mut held = vec![0; takers];
    for _ in 0..threads {
        let lighter = |a: usize, b: usize| if load(b, held[b]) < load(a, held[a]) { b } else { a };
        let taker = (1..takers).fold(0, lighter);
        held[taker] += 1;
    }
    held
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Limits;

    fn machine(nodes: Vec<Node>) -> Topology {
        Topology { source: "sysfs", nodes, l2_bytes: 1, limits: Limits::default() }
    }

    /// A machine with a node for each socket number and count of CPUs. Its CPUs are numbered in order.
    fn described(nodes: &[(u32, usize)]) -> Topology {
        let mut cpus = 0..;
        let node = |(&(socket, count), id)| Node {
            id,
            socket: Some(socket),
            cpus: cpus.by_ref().take(count).collect(),
            memory_bytes: 1,
            distances: Vec::new(),
        };
        machine(nodes.iter().zip(0..).map(node).collect())
    }

    fn bind(machine: &Topology, workers: Option<usize>, threads: Option<usize>) -> Vec<WorkerBinding> {
        bind_shares(&machine.share_by_node(workers, &machine.memory_nodes()), threads)
    }

    fn thread_counts(bindings: &[WorkerBinding]) -> Vec<usize> {
        bindings.iter().map(|binding| binding.cpus.len()).collect()
    }

    #[test]
    fn a_node_without_memory_borrows_the_nearest() {
        let node = |id, memory_bytes| Node {
            id,
            socket: None,
            cpus: vec![id as usize],
            memory_bytes,
            distances: vec![30, 10, 20],
        };
        let mut machine = machine(vec![node(0, 1), node(2, 0), node(5, 1)]);
        assert!(machine.keep(&[1]).is_err());
        machine.keep(&[0, 2]).unwrap();
        assert_eq!(
            bind(&machine, None, None).iter().map(|binding| binding.memory_node).collect::<Vec<_>>(),
            [0, 5]
        );
    }

    #[test]
    fn memory_without_cpus_is_not_borrowed_unasked_if_other_is_as_near() {
        let mut machine = described(&[(0, 1), (1, 1), (0, 0)]);
        machine.nodes[1].memory_bytes = 0;
        machine.nodes[2].socket = None;
        assert_eq!(bind(&machine, None, None)[1].memory_nodes, [0]);
    }

    #[test]
    fn real_nodes_come_first_and_are_then_split() {
        let node = |id, cpus| Node { id, socket: None, cpus, memory_bytes: 1, distances: vec![] };
        let machine = machine(vec![node(0, vec![0, 1, 2, 3]), node(1, vec![]), node(3, vec![6])]);
        let bindings = |workers, threads| -> Vec<_> {
            bind(&machine, workers, threads)
                .into_iter()
                .map(|s| (s.cpus, s.memory_node, s.emulated))
                .collect()
        };
        assert_eq!(bindings(None, None), [(vec![0, 1, 2, 3], 0, false), (vec![6], 3, false)]);
        assert_eq!(bindings(None, Some(5)), bindings(None, None));
        let split = [(vec![0, 1], 0, true), (vec![6], 3, true), (vec![2, 3], 0, true), (vec![6], 3, true)];
        assert_eq!(bindings(Some(4), None), split);
    }

    #[test]
    fn few_workers_are_spread_over_the_sockets() {
        let homes = |sockets: &[u32], workers| -> Vec<u32> {
            let machine = described(&sockets.iter().map(|&socket| (socket, 2)).collect::<Vec<_>>());
            bind(&machine, Some(workers), None).into_iter().flat_map(|binding| binding.cpu_nodes).collect()
        };
        assert_eq!(homes(&[0, 0, 1, 1], 2), [0, 2]);
        assert_eq!(homes(&[0, 1, 0, 1], 2), [0, 1]);
        assert_eq!(homes(&[0, 0, 0, 1, 1, 1], 4), [0, 1, 3, 4]);
        assert_eq!(homes(&[0, 0, 0, 1, 2, 2], 5), [0, 1, 3, 4, 5]);
    }

    #[test]
    fn threads_follow_the_cpus_of_real_nodes() {
        let unequal = described(&[(0, 12), (1, 4)]);
        for (threads, expected) in [(2, [1, 1]), (8, [6, 2]), (16, [12, 4]), (32, [24, 8])] {
            assert_eq!(thread_counts(&bind(&unequal, None, Some(threads))), expected);
        }
    }

    #[test]
    fn emulated_nodes_share_threads_evenly_whatever_the_number_of_cpus() {
        for cpus in 1..40 {
            assert_eq!(thread_counts(&bind(&described(&[(0, cpus)]), Some(3), Some(7))), [3, 2, 2], "{cpus}");
        }
    }

    #[test]
    fn no_cpu_is_doubled_while_another_idles() {
        for sizes in [[3, 9, 4], [16, 2, 2], [5, 5, 5], [2, 7, 30]] {
            let machine = described(&sizes.map(|cpus| (0, cpus)));
            let all: usize = sizes.iter().sum();
            for workers in 3..=6 {
                for threads in workers..2 * all {
                    let bindings = bind(&machine, Some(workers), Some(threads));
                    let used: BTreeSet<_> = bindings.iter().flat_map(|binding| &binding.cpus).collect();
                    assert_eq!(used.len(), threads.min(all), "{sizes:?}, {workers}, {threads}");
                    assert_eq!(thread_counts(&bindings).iter().sum::<usize>(), threads);
                }
            }
        }
    }

    #[test]
    fn workers_take_the_nearest_allowed_memory_and_spread_over_equals() {
        // Each socket has two nodes with CPUs. Nodes 4 and 5 hang on the first socket, and 6 on the second.
        let mut machine = described(&[(0, 1), (0, 1), (1, 1), (1, 1), (0, 0), (0, 0), (1, 0)]);
        let sockets: Vec<_> = machine.nodes.iter().map(|node| node.socket).collect();
        for node in &mut machine.nodes {
            node.distances =
                sockets.iter().map(|&other| if other == node.socket { 12 } else { 21 }).collect();
        }
        let picks = |memory: &[u32]| -> Vec<u32> {
            let bindings = bind_shares(&machine.share_by_node(None, memory), None);
            bindings.into_iter().flat_map(|binding| binding.memory_nodes).collect()
        };
        assert_eq!(picks(&[0, 1, 2, 3, 4, 5, 6]), [0, 1, 2, 3]);
        assert_eq!(picks(&[4, 5, 6]), [4, 5, 6, 6]);
        assert_eq!(picks(&[4, 5]), [4, 5, 4, 5]);
        assert_eq!(picks(&[1, 4]), [4, 1, 1, 4]);
    }
}
