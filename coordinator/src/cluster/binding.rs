//! Which CPUs and memory each worker gets, on this machine or on the hosts of an MPI job.

use anyhow::{Result, bail, ensure};
use ljcoord_errors::Error;
use ljcoord_protocol::Introduction;
use ljcoord_protocol::report::Transport;
use ljcoord_shm::{Topology, WorkerBinding};

use crate::job::Machine;

/// Who the ranks are. With shared memory there are none.
pub fn ranks(machine: &Machine) -> &'static [Introduction] {
    match machine.transport {
        #[cfg(feature = "mpi")]
        Transport::Mpi => super::workers::ranks::introductions(),
        _ => &[],
    }
}

pub fn bind_workers(machine: &Machine, topology: &Topology) -> Result<Vec<WorkerBinding>> {
    let bindings = match machine.transport {
        Transport::Mpi => bind_ranks(machine, topology, ranks(machine))?,
        Transport::Shm => {
            let mut chosen = topology.clone();
            if !machine.nodes.is_empty() {
                chosen.keep(&machine.nodes).map_err(|error| Error::usage(format!("--nodes: {error}")))?;
            }
            chosen.bind_workers(machine.numa_nodes, machine.threads)
        }
    };
    if let Some(threads) = machine.threads.filter(|&threads| threads < bindings.len()) {
        bail!(Error::usage(format!(
            "--threads {threads} leaves some of the {} nodes without one; raise it or lower --numa-nodes",
            bindings.len()
        )));
    }
    Ok(bindings)
}

/// A rank keeps the CPUs that its launcher gave it. Ranks that were given the same ones divide them.
fn bind_ranks(machine: &Machine, topology: &Topology, ranks: &[Introduction]) -> Result<Vec<WorkerBinding>> {
    ensure!(
        machine.nodes.is_empty() && machine.numa_nodes.is_none_or(|count| count == ranks.len()),
        Error::usage(format!(
            "the {} ranks are the nodes; choose them with mpirun, not --numa-nodes or --nodes",
            ranks.len()
        ))
    );
    let place = |rank: &Introduction| {
        (rank.host.clone(), rank.nodes.iter().flat_map(|node| node.cpus.clone()).collect::<Vec<_>>())
    };
    let places: Vec<_> = ranks.iter().map(place).collect();
    let binding = |(number, rank): (usize, &Introduction)| {
        let alike = |places: &[_]| places.iter().filter(|&other| *other == place(rank)).count();
        let own = Topology { nodes: rank.nodes.clone(), ..topology.clone() };
        let mut binding = own.bind_workers(Some(alike(&places)), None).swap_remove(alike(&places[..number]));
        if let Some(total) = machine.threads {
            let threads = (total + ranks.len() - 1 - number) / ranks.len();
            binding.cpus = binding.cpus.into_iter().cycle().take(threads.max(1)).collect();
        }
        binding
    };
    let bindings: Vec<WorkerBinding> = ranks.iter().enumerate().map(binding).collect();
    let homes: std::collections::BTreeSet<_> =
        ranks.iter().zip(&bindings).map(|(rank, binding)| (&rank.host, binding.memory_node)).collect();
    let emulated = homes.len() < bindings.len();
    Ok(bindings.into_iter().map(|binding| WorkerBinding { emulated, ..binding }).collect())
}

#[cfg(test)]
mod tests {
    use ljcoord_shm::Node;

    use super::*;

    #[test]
    fn ranks_divide_shared_cpus_and_are_emulated_only_if_they_share_a_node() {
        let rank = |host: &str, cpus: [Vec<usize>; 2]| {
            let node = |(cpus, id)| Node { id, cpus, memory_bytes: 1, distances: Vec::new() };
            let nodes = cpus.into_iter().zip(0..).map(node).collect();
            Introduction { version: String::new(), host: host.into(), pid: 1, nodes, available_bytes: 1 }
        };
        let machine = Machine::default();
        let bound = |ranks: &[Introduction]| -> Vec<_> {
            let bindings = bind_ranks(&machine, &Topology::discover().unwrap(), ranks).unwrap();
            bindings
                .into_iter()
                .map(|binding| (binding.cpus, binding.memory_node, binding.emulated))
                .collect()
        };
        let low = |host| rank(host, [vec![0, 1], vec![]]);
        let high = |host| rank(host, [vec![], vec![2, 3]]);
        let real = [(vec![0, 1], 0, false), (vec![2, 3], 1, false), (vec![0, 1], 0, false)];
        assert_eq!(bound(&[low("a"), high("a"), low("b")]), real);
        assert_eq!(bound(&[low("a"), low("a")]), [(vec![0], 0, true), (vec![1], 0, true)]);
    }
}
