//! Which CPUs and which node's memory each worker gets.

use serde::{Deserialize, Serialize};

use crate::{Node, Topology};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WorkerBinding {
    /// The CPU of each thread.
    pub cpus: Vec<usize>,
    /// The node for its segments: its own, or else the nearest that has memory.
    pub memory_node: u32,
    /// Whether there are more workers than real nodes.
    pub emulated: bool,
}

impl Topology {
    fn nearest_memory(&self, home: &Node) -> u32 {
        let with_memory = self.nodes.iter().enumerate().filter(|(_, node)| node.memory_bytes > 0);
        let nearest =
            with_memory.min_by_key(|&(index, node)| (node.id != home.id, home.distances.get(index)));
        nearest.map_or(home.id, |(_, node)| node.id)
    }

    /// Binds `workers` (default: one per node with allowed CPUs) with `threads` in all (default: one
    /// per CPU). Every worker has at least one thread, and none straddles two real nodes.
    pub fn bind_workers(&self, workers: Option<usize>, threads: Option<usize>) -> Vec<WorkerBinding> {
        let nodes: Vec<_> = self.nodes.iter().filter(|node| !node.cpus.is_empty()).collect();
        let workers = workers.unwrap_or(nodes.len());
        let share = |total: usize, parts: usize, index: usize| (total + parts - 1 - index) / parts;
        let binding = |worker: usize| {
            let (home, rank) = (worker % nodes.len(), worker / nodes.len());
            let (node, tenants) = (nodes[home], share(workers, nodes.len(), home));
            let start = rank * node.cpus.len() / tenants;
            let own = &node.cpus[start..((rank + 1) * node.cpus.len() / tenants).max(start + 1)];
            let threads = threads.map_or(own.len(), |total| share(total, workers, worker).max(1));
            WorkerBinding {
                cpus: own.iter().copied().cycle().take(threads).collect(),
                memory_node: self.nearest_memory(node),
                emulated: workers > nodes.len(),
            }
        };
        (0..workers).map(binding).collect()
    }
}

#[cfg(test)]
mod tests {
    use crate::{Node, Topology};

    #[test]
    fn a_node_without_memory_borrows_the_nearest() {
        let node = |id, memory_bytes| Node {
            id,
            cpus: vec![id as usize],
            memory_bytes,
            distances: vec![30, 10, 20],
        };
        let mut machine =
            Topology { source: "sysfs", nodes: vec![node(0, 1), node(2, 0), node(5, 1)], l2_bytes: 1 };
        assert!(machine.keep(&[1]).is_err());
        machine.keep(&[0, 2]).unwrap();
        assert_eq!(
            machine.bind_workers(None, None).iter().map(|binding| binding.memory_node).collect::<Vec<_>>(),
            [0, 5]
        );
    }

    #[test]
    fn real_nodes_come_first_and_are_then_split() {
        let node = |id, cpus| Node { id, cpus, memory_bytes: 1, distances: vec![] };
        let nodes = vec![node(0, vec![0, 1, 2, 3]), node(1, vec![]), node(3, vec![6])];
        let machine = Topology { source: "sysfs", nodes, l2_bytes: 1 };
        let bindings = |workers, threads| -> Vec<_> {
            machine
                .bind_workers(workers, threads)
                .into_iter()
                .map(|s| (s.cpus, s.memory_node, s.emulated))
                .collect()
        };
        assert_eq!(bindings(None, None), [(vec![0, 1, 2, 3], 0, false), (vec![6], 3, false)]);
        assert_eq!(bindings(None, Some(5)), [(vec![0, 1, 2], 0, false), (vec![6, 6], 3, false)]);
        let split = [(vec![0, 1], 0, true), (vec![6], 3, true), (vec![2, 3], 0, true), (vec![6], 3, true)];
        assert_eq!(bindings(Some(4), None), split);
    }
}
