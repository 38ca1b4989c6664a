//! Which CPUs and memory each worker gets, on this machine or on the hosts of an MPI job.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use ljcoord_errors::Error;
use ljcoord_protocol::report::{Placement, Transport};
use ljcoord_protocol::{Introduction, Sharing};
use ljcoord_shm::{CpuShare, Policy, Topology, WorkerBinding, bind_shares};

use crate::job::Machine;

/// Who the ranks are. With shared memory there are none.
pub fn ranks(machine: &Machine) -> &'static [Introduction] {
    match machine.transport {
        #[cfg(feature = "mpi")]
        Transport::Mpi => super::workers::ranks::introductions(),
        _ => &[],
    }
}

/// Whether a rank's host is one of several that run on one kernel.
pub fn shares_kernel(machine: &Machine, rank: usize) -> bool {
    let ranks = ranks(machine);
    ranks
        .get(rank)
        .is_some_and(|own| ranks.iter().any(|other| other.kernel == own.kernel && other.host != own.host))
}

pub fn bind_workers(machine: &Machine, topology: &Topology) -> Result<Vec<WorkerBinding>> {
    let bindings = match machine.transport {
        Transport::Mpi => bind_ranks(machine, topology, ranks(machine))?,
        Transport::Shm => bind_forked(machine, topology)?,
    };
    if let Some(threads) = machine.threads.filter(|&threads| threads < bindings.len()) {
        bail!(Error::usage(format!(
            "--threads {threads} leaves some of the {} nodes without one; raise it or lower --numa-nodes",
            bindings.len()
        )));
    }
    Ok(bindings)
}

/// The nodes of this machine on which segments may lie.
pub fn allowed_memory(machine: &Machine, topology: &Topology) -> Result<Vec<u32>> {
    let allowed = topology.allowed_memory(&machine.memory_nodes);
    Ok(allowed.map_err(|error| Error::usage(format!("--memory-nodes: {error}")))?)
}

fn bind_forked(machine: &Machine, topology: &Topology) -> Result<Vec<WorkerBinding>> {
    let mut chosen = topology.clone();
    if !machine.nodes.is_empty() {
        chosen.keep(&machine.nodes).map_err(|error| Error::usage(format!("--nodes: {error}")))?;
    }
    // A command line with few threads then works on any machine, and a note names the nodes that it leaves out.
    let one_a_thread = machine.threads.filter(|&threads| threads < chosen.cpu_nodes().count());
    let shares =
        chosen.share_by_node(machine.numa_nodes.or(one_a_thread), &allowed_memory(machine, topology)?);
    let bindings = bind_shares(&shares, machine.threads);
    let common = match machine.placement {
        Placement::Local => return Ok(bindings),
        Placement::Interleave => interleaved_nodes(machine, &bindings),
        Placement::Single => vec![bindings[0].memory_node],
    };
    Ok(bindings
        .into_iter()
        .map(|binding| WorkerBinding { memory_nodes: common.clone(), ..binding })
        .collect())
}

/// All nodes that the user has named for memory, or else those that are nearest to some worker.
fn interleaved_nodes(machine: &Machine, bindings: &[WorkerBinding]) -> Vec<u32> {
    let nearest = bindings.iter().map(|binding| binding.memory_node);
    nearest.chain(machine.memory_nodes.iter().copied()).collect::<BTreeSet<_>>().into_iter().collect()
}

/// The real nodes on which a worker's region of an area should lie.
pub fn region_policy(
    machine: &Machine,
    bindings: &[WorkerBinding],
    sharing: Sharing,
    worker: usize,
) -> Policy {
    let is_spread = sharing == Sharing::Interleaved || machine.placement == Placement::Interleave;
    match &bindings[worker].memory_nodes[..] {
        // A rank's regions are private, and other ranks' nodes may be those of other hosts.
        _ if is_spread && machine.transport == Transport::Shm => {
            Policy::Interleave(interleaved_nodes(machine, bindings))
        }
        &[node] => Policy::Bind(node),
        nodes => Policy::Interleave(nodes.to_vec()),
    }
}

/// A rank keeps the CPUs that its launcher gave it. Ranks that were given the same ones divide them,
/// also if they are on two hosts of one kernel.
fn bind_ranks(machine: &Machine, topology: &Topology, ranks: &[Introduction]) -> Result<Vec<WorkerBinding>> {
    ensure!(
        machine.nodes.is_empty() && machine.numa_nodes.is_none_or(|count| count == ranks.len()),
        Error::usage(format!(
            "the {} ranks are the nodes; choose them with mpirun, not --numa-nodes or --nodes",
            ranks.len()
        ))
    );
    let place = |rank: &Introduction| {
        (rank.kernel.clone(), rank.nodes.iter().flat_map(|node| node.cpus.clone()).collect::<Vec<_>>())
    };
    let places: Vec<_> = ranks.iter().map(place).collect();
    let share = |(number, rank): (usize, &Introduction)| -> Result<CpuShare> {
        let alike = |others: &[_]| others.iter().filter(|&other| *other == places[number]).count();
        let own = Topology { nodes: rank.nodes.clone(), limits: rank.limits.clone(), ..topology.clone() };
        let memory = own.allowed_memory(&machine.memory_nodes).map_err(|error| {
            Error::usage(format!("--memory-nodes: rank {number} on {}: {error}", rank.host))
        })?;
        Ok(own.share_all(alike(&places), &memory).swap_remove(alike(&places[..number])).on_host(&rank.kernel))
    };
    let shares: Vec<CpuShare> = ranks.iter().enumerate().map(share).collect::<Result<_>>()?;
    Ok(bind_shares(&shares, machine.threads))
}

#[cfg(test)]
pub(super) mod tests {
    use ljcoord_shm::{Limits, MemoryPolicy, Node};

    use super::*;

    /// Two sockets, each with two nodes of two CPUs. Node 4 has only memory, and node 5 has nothing.
    pub fn server() -> Topology {
        let node = |id: u32| Node {
            id,
            socket: (id < 4).then_some(id / 2),
            cpus: (0..8).filter(|cpu| cpu / 2 == id as usize).collect(),
            memory_bytes: u64::from(id < 5),
            distances: (0..6).map(|other| if other / 2 == id / 2 { 12 } else { 21 }).collect(),
        };
        Topology {
            source: "sysfs",
            nodes: (0..6).map(node).collect(),
            l2_bytes: 1,
            limits: Limits::default(),
        }
    }

    pub fn under_policy(memory_policy: MemoryPolicy, nodes: &[u32]) -> Topology {
        let limits = Limits { memory_policy, policy_nodes: nodes.to_vec(), ..Limits::default() };
        Topology { limits, ..server() }
    }

    /// A rank on a [`server`], with the CPUs of these nodes.
    pub fn rank(host: &str, nodes: &[u32]) -> Introduction {
        let mut own = server();
        own.keep(nodes).unwrap();
        Introduction {
            build: String::new(),
            host: host.into(),
            kernel: host.into(),
            pid: 1,
            nodes: own.nodes,
            limits: own.limits,
            available_bytes: 1,
        }
    }

    pub fn bound_ranks(threads: Option<usize>, ranks: &[Introduction]) -> Vec<WorkerBinding> {
        bind_ranks(&Machine { threads, ..Machine::default() }, &server(), ranks).unwrap()
    }

    fn policies(machine: &Machine, bindings: &[WorkerBinding], sharing: Sharing) -> Vec<Policy> {
        (0..bindings.len()).map(|worker| region_policy(machine, bindings, sharing, worker)).collect()
    }

    #[test]
    fn ranks_divide_shared_cpus_and_are_emulated_only_if_they_share_a_node() {
        let bound = |ranks: &[Introduction]| -> Vec<_> {
            bound_ranks(None, ranks)
                .into_iter()
                .map(|binding| (binding.cpus, binding.memory_node, binding.emulated))
                .collect()
        };
        let low = |host| rank(host, &[0]);
        let high = |host| rank(host, &[1]);
        let real = [(vec![0, 1], 0, false), (vec![2, 3], 1, false), (vec![0, 1], 0, false)];
        assert_eq!(bound(&[low("a"), high("a"), low("b")]), real);
        assert_eq!(bound(&[low("a"), low("a")]), [(vec![0], 0, true), (vec![1], 0, true)]);
        let container = Introduction { kernel: "a".into(), ..low("b") };
        assert_eq!(bound(&[low("a"), container]), [(vec![0], 0, true), (vec![1], 0, true)]);
    }

    #[test]
    fn a_rank_uses_all_its_nodes_and_interleaves_over_them() {
        let unbound = |host| rank(host, &[0, 1, 2, 3]);
        let ranks = [unbound("a"), unbound("a"), unbound("b"), rank("c", &[3])];
        let cpus = |threads| -> Vec<_> {
            bound_ranks(threads, &ranks).into_iter().map(|binding| binding.cpus).collect()
        };
        assert_eq!(cpus(None), [vec![0, 1, 2, 3], vec![4, 5, 6, 7], (0..8).collect(), vec![6, 7]]);
        assert_eq!(cpus(Some(9)), [vec![0, 2], vec![4, 6], vec![0, 2, 4, 6], vec![6]]);

        let bindings = bound_ranks(None, &ranks);
        assert!(!bindings[0].emulated);
        let machine = Machine { transport: Transport::Mpi, ..Machine::default() };
        let spread = |nodes: &[u32]| Policy::Interleave(nodes.to_vec());
        for sharing in [Sharing::Owner, Sharing::Interleaved] {
            let expected = [spread(&[0, 1]), spread(&[2, 3]), spread(&[0, 1, 2, 3]), Policy::Bind(3)];
            assert_eq!(policies(&machine, &bindings, sharing), expected);
        }
    }

    #[test]
    fn fewer_threads_than_nodes_give_a_worker_each_on_different_sockets() {
        let bindings = bind_workers(&Machine { threads: Some(2), ..Machine::default() }, &server()).unwrap();
        assert_eq!(bindings.iter().map(|binding| binding.memory_node).collect::<Vec<_>>(), [0, 2]);
    }

    #[test]
    fn each_rank_keeps_to_its_own_memory_binding() {
        let bound = Introduction { limits: under_policy(MemoryPolicy::Bind, &[4]).limits, ..rank("b", &[0]) };
        let ranks = [rank("a", &[0]), bound];
        let memory: Vec<_> = bound_ranks(None, &ranks).into_iter().map(|rank| rank.memory_nodes).collect();
        assert_eq!(memory, [[0], [4]]);
        let machine = Machine { memory_nodes: vec![0], ..Machine::default() };
        let error = bind_ranks(&machine, &server(), &ranks).unwrap_err().to_string();
        assert!(error.contains("rank 1 on b: node 0 lies outside"), "{error}");
    }

    #[test]
    fn every_placement_stays_on_the_allowed_memory() {
        let named = (server(), vec![1, 3, 3]);
        let inherited = (under_policy(MemoryPolicy::Bind, &[1, 3]), vec![]);
        let both = (under_policy(MemoryPolicy::Bind, &[0, 1, 3]), vec![3, 1]);
        let spread = vec![Policy::Interleave(vec![1, 3]); 4];
        for (topology, memory_nodes) in [named, inherited, both] {
            for (placement, expected) in [
                (Placement::Local, [1, 1, 3, 3].map(Policy::Bind).to_vec()),
                (Placement::Single, vec![Policy::Bind(1); 4]),
                (Placement::Interleave, spread.clone()),
            ] {
                let machine = Machine { placement, memory_nodes: memory_nodes.clone(), ..Machine::default() };
                let bindings = bind_workers(&machine, &topology).unwrap();
                assert_eq!(policies(&machine, &bindings, Sharing::Owner), expected);
                assert_eq!(policies(&machine, &bindings, Sharing::Interleaved), spread);
                let shown = bindings.iter().map(|binding| &binding.memory_nodes[..]);
                assert!(shown.eq(expected.iter().map(Policy::nodes)));
            }
        }
    }

    #[test]
    fn interleaving_covers_named_nodes_that_are_nearest_to_no_worker() {
        let machine = Machine {
            nodes: vec![0],
            memory_nodes: vec![4, 0],
            placement: Placement::Interleave,
            ..Machine::default()
        };
        assert_eq!(bind_workers(&machine, &server()).unwrap()[0].memory_nodes, [0, 4]);
    }

    #[test]
    fn memory_that_cannot_be_had_is_refused() {
        let denied = Topology { limits: Limits { mbind_denied: true, ..Limits::default() }, ..server() };
        for (topology, node, cause) in [
            (server(), 6, "node 6 does not exist; choose from [0, 1, 2, 3, 4]"),
            (server(), 5, "node 5 has no memory"),
            (under_policy(MemoryPolicy::Bind, &[0, 1]), 4, "inherited memory binding; choose from [0, 1] or"),
            (denied, 4, "CAP_SYS_NICE"),
        ] {
            let machine = Machine { memory_nodes: vec![0, node], ..Machine::default() };
            let error = bind_workers(&machine, &topology).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
