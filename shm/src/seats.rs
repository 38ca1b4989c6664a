//! Which CPUs and which node's memory each worker gets.

use serde::{Deserialize, Serialize};

use crate::Topology;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Seat {
    /// The CPU of each thread.
    pub cpus: Vec<usize>,
    /// The node for its segments; none if its CPUs' node has no memory.
    pub memory_node: Option<u32>,
    /// Whether there are more workers than real nodes.
    pub emulated: bool,
}

impl Topology {
    /// Seats `workers` (default: one per node with allowed CPUs) with `threads` in all (default: one
    /// per CPU). Every worker has at least one thread, and none straddles two real nodes.
    pub fn seats(&self, workers: Option<usize>, threads: Option<usize>) -> Vec<Seat> {
        let nodes: Vec<_> = self.nodes.iter().filter(|node| !node.cpus.is_empty()).collect();
        let workers = workers.unwrap_or(nodes.len());
        let share = |total: usize, parts: usize, index: usize| (total + parts - 1 - index) / parts;
        let seat = |worker: usize| {
            let (home, rank) = (worker % nodes.len(), worker / nodes.len());
            let (node, tenants) = (nodes[home], share(workers, nodes.len(), home));
            let start = rank * node.cpus.len() / tenants;
            let own = &node.cpus[start..((rank + 1) * node.cpus.len() / tenants).max(start + 1)];
            let threads = threads.map_or(own.len(), |total| share(total, workers, worker).max(1));
            Seat {
                cpus: own.iter().copied().cycle().take(threads).collect(),
                memory_node: (node.memory_bytes > 0).then_some(node.id),
                emulated: workers > nodes.len(),
            }
        };
        (0..workers).map(seat).collect()
    }
}

#[cfg(test)]
mod tests {
    use crate::{Node, Topology};

    #[test]
    fn real_nodes_come_first_and_are_then_split() {
        let node = |id, cpus| Node { id, cpus, memory_bytes: 1 };
        let nodes = vec![node(0, vec![0, 1, 2, 3]), node(1, vec![]), node(3, vec![6])];
        let machine = Topology { source: "sysfs", nodes, l2_bytes: 1 };
        let seats = |workers, threads| -> Vec<_> {
            machine
                .seats(workers, threads)
                .into_iter()
                .map(|s| (s.cpus, s.memory_node.unwrap(), s.emulated))
                .collect()
        };
        assert_eq!(seats(None, None), [(vec![0, 1, 2, 3], 0, false), (vec![6], 3, false)]);
        assert_eq!(seats(None, Some(5)), [(vec![0, 1, 2], 0, false), (vec![6, 6], 3, false)]);
        let split = [(vec![0, 1], 0, true), (vec![6], 3, true), (vec![2, 3], 0, true), (vec![6], 3, true)];
        assert_eq!(seats(Some(4), None), split);
    }
}
