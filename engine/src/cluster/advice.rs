//! What a user should know about the workers' CPUs and memory before trusting a time.

use std::collections::BTreeMap;

use ljcoord_protocol::Introduction;
use ljcoord_shm::{Limits, MemoryPolicy, Topology, WorkerBinding};

use super::ranks;
use crate::events::Event;
use crate::job::Machine;

const ONE_RANK_A_NODE: &str =
    "start one rank for each node with `mpirun --map-by numa --bind-to numa` or `srun --cpu-bind=ldoms`";

/// A worker, and what its process has inherited.
struct Worker<'a> {
    binding: &'a WorkerBinding,
    /// The host, if the worker is a rank.
    host: Option<&'a str>,
    limits: &'a Limits,
}

/// The nodes of this host that have allowed CPUs, but no thread.
pub fn unused_nodes(machine: &Machine, topology: &Topology, bindings: &[WorkerBinding]) -> Vec<u32> {
    let workers = workers(topology, bindings, ranks(machine));
    let here = workers.iter().filter(|worker| worker.host == workers[0].host);
    let used: Vec<u32> = here.flat_map(|worker| &worker.binding.cpu_nodes).copied().collect();
    topology.cpu_nodes().map(|node| node.id).filter(|id| !used.contains(id)).collect()
}

/// The notes and warnings that these bindings call for.
pub fn advice(machine: &Machine, topology: &Topology, bindings: &[WorkerBinding]) -> Vec<Event> {
    let workers = workers(topology, bindings, ranks(machine));
    let notes = [
        idle_nodes(machine, unused_nodes(machine, topology, bindings)),
        inherited_binding(machine, &workers),
        shared_kernel(machine, bindings.len()),
    ];
    let notes = notes.into_iter().flatten().map(Event::Note);
    notes.chain(warnings(&workers).into_iter().map(Event::Warning)).collect()
}

fn workers<'a>(
    topology: &'a Topology,
    bindings: &'a [WorkerBinding],
    ranks: &'a [Introduction],
) -> Vec<Worker<'a>> {
    let worker = |(number, binding)| match ranks.get(number) {
        Some(Introduction { host, limits, .. }) => Worker { binding, host: Some(host), limits },
        None => Worker { binding, host: None, limits: &topology.limits },
    };
    bindings.iter().enumerate().map(worker).collect()
}

fn warnings(workers: &[Worker]) -> Vec<String> {
    [overridden_policy, spanning_rank, rank_on_one_core, short_quota]
        .iter()
        .filter_map(|check| check(workers))
        .collect()
}

/// The nodes that `--nodes` leaves out need no mention.
fn idle_nodes(machine: &Machine, mut unused: Vec<u32>) -> Option<String> {
    unused.retain(|id| machine.nodes.is_empty() || machine.nodes.contains(id));
    let remedy = match ranks(machine) {
        [] if machine.numa_nodes.is_some() => "raise --numa-nodes to use them, or choose nodes with --nodes",
        _ => "raise --threads to use them",
    };
    (!unused.is_empty()).then(|| format!("the CPUs of real nodes {unused:?} are unused; {remedy}"))
}

fn shared_kernel(machine: &Machine, ranks: usize) -> Option<String> {
    let sharing = (0..ranks).filter(|&rank| super::shares_kernel(machine, rank)).count();
    (sharing > 0)
        .then(|| format!("the hosts of {sharing} ranks run on one kernel, and divide its CPUs and memory"))
}

fn inherited_binding(machine: &Machine, workers: &[Worker]) -> Option<String> {
    let is_displaced =
        |worker: &&Worker| worker.binding.cpu_nodes.iter().any(|&node| !worker.limits.allows_memory_on(node));
    let worker = workers.iter().find(is_displaced).filter(|_| machine.memory_nodes.is_empty())?;
    Some(format!(
        "the inherited memory binding keeps segments on real nodes {:?}, also those of the worker on {:?}",
        worker.limits.policy_nodes, worker.binding.cpu_nodes
    ))
}

fn overridden_policy(workers: &[Worker]) -> Option<String> {
    workers.iter().filter(|worker| worker.binding.memory_nodes != worker.limits.policy_nodes).find_map(
        |worker| {
            let (flag, remedy) = match (worker.limits.memory_policy, worker.host) {
                (MemoryPolicy::Local | MemoryPolicy::Bind, _) => return None,
                (MemoryPolicy::Preferred, _) => ("--preferred", "--memory-nodes"),
                (MemoryPolicy::Interleave, None) => {
                    ("--interleave", "--memory-nodes and --placement interleave")
                }
                (MemoryPolicy::Interleave, Some(_)) => ("--interleave", "--memory-nodes"),
            };
            Some(format!(
                "the inherited `numactl {flag}` holds for private buffers only; place segments with {remedy}"
            ))
        },
    )
}

fn spanning_rank(workers: &[Worker]) -> Option<String> {
    let (rank, worker) = workers.iter().enumerate().find(|(_, worker)| worker.binding.cpu_nodes.len() > 1)?;
    Some(format!(
        "rank {rank} has threads on real nodes {:?} and memory on {:?}, and its traffic between them is not \
         counted as shuffled; {ONE_RANK_A_NODE}",
        worker.binding.cpu_nodes, worker.binding.memory_nodes
    ))
}

fn rank_on_one_core(workers: &[Worker]) -> Option<String> {
    let bound =
        workers.iter().filter(|worker| worker.host.is_some() && worker.limits.bound_to_one_core).count();
    (bound > 0).then(|| {
        format!(
            "the launcher bound {bound} of {} ranks to a single core; {ONE_RANK_A_NODE} and --cpus-per-task",
            workers.len()
        )
    })
}

/// The workers of one host share the quota of each cgroup that they have in common.
fn short_quota(workers: &[Worker]) -> Option<String> {
    let mut threads = BTreeMap::<_, usize>::new();
    let mut quotas = Vec::new();
    for worker in workers {
        for quota in &worker.limits.cpu_quotas {
            let group = (worker.host, &quota.cgroup);
            *threads.entry(group).or_default() += worker.binding.cpus.len();
            quotas.push((group, quota.cpus));
        }
    }
    let short = quotas.into_iter().filter(|(group, cpus)| *cpus < threads[group] as f64);
    let (group @ (host, cgroup), cpus) = short.min_by(|a, b| a.1.total_cmp(&b.1))?;
    let on_host = host.map(|host| format!(" on {host}")).unwrap_or_default();
    let fewer_threads = match host {
        None if cpus >= workers.len() as f64 => format!("use --threads {}, or ", cpus.floor()),
        Some(_) if cpus >= 1.0 => "start fewer ranks or threads, or ".into(),
        _ => String::new(),
    };
    Some(format!(
        "the CPU quota of {cgroup}{on_host} is {cpus:.2} CPUs and the thread count is {}, so times include \
         waits for a CPU; {fewer_threads}raise the quota (`docker run --cpus`, systemd's CPUQuota)",
        threads[&group]
    ))
}

#[cfg(test)]
mod tests {
    use ljcoord_shm::CpuQuota;

    use super::super::bind_workers;
    use super::super::binding::tests::{bound_ranks, rank, server, under_policy};
    use super::*;

    /// All that is said, each with its kind.
    fn said(machine: &Machine, topology: &Topology) -> String {
        let line = |event| match event {
            Event::Note(note) => format!("note: {note}\n"),
            Event::Warning(warning) => format!("warning: {warning}\n"),
            _ => unreachable!(),
        };
        advice(machine, topology, &bind_workers(machine, topology).unwrap()).into_iter().map(line).collect()
    }

    fn said_of(ranks: &[Introduction]) -> String {
        warnings(&workers(&server(), &bound_ranks(None, ranks), ranks)).join("\n")
    }

    fn quota(cgroup: &str, cpus: f64) -> Limits {
        Limits { cpu_quotas: vec![CpuQuota { cgroup: cgroup.into(), cpus }], ..Limits::default() }
    }

    #[test]
    fn unused_nodes_are_named_unless_the_user_left_them_out() {
        assert_eq!(said(&Machine::default(), &server()), "");
        let two = Machine { numa_nodes: Some(2), ..Machine::default() };
        assert!(said(&two, &server()).starts_with("note: the CPUs of real nodes [1, 3] are unused"));
        let chosen = Machine { nodes: vec![0, 1], ..two };
        assert_eq!(said(&chosen, &server()), "");
        assert_eq!(unused_nodes(&chosen, &server(), &bind_workers(&chosen, &server()).unwrap()), [2, 3]);
    }

    #[test]
    fn an_inherited_policy_is_mentioned_where_it_matters() {
        let under = |policy, nodes: &[u32]| said(&Machine::default(), &under_policy(policy, nodes));
        assert!(under(MemoryPolicy::Bind, &[4]).contains("keeps segments on real nodes [4]"));
        assert_eq!(under(MemoryPolicy::Bind, &[0, 1, 2, 3]), "");
        assert!(
            under(MemoryPolicy::Interleave, &[0, 1])
                .starts_with("warning: the inherited `numactl --interleave`")
        );
        assert!(
            under(MemoryPolicy::Preferred, &[4]).starts_with("warning: the inherited `numactl --preferred`")
        );
        let mended = Machine { memory_nodes: vec![4], ..Machine::default() };
        assert_eq!(said(&mended, &under_policy(MemoryPolicy::Preferred, &[4])), "");
    }

    #[test]
    fn a_quota_below_the_threads_gets_a_remedy_that_works() {
        let under = |cpus, threads| {
            said(
                &Machine { threads, ..Machine::default() },
                &Topology { limits: quota("/job", cpus), ..server() },
            )
        };
        assert!(under(5.5, None).contains("/job is 5.50 CPUs and the thread count is 8"));
        assert!(under(5.5, None).contains("use --threads 5,"));
        assert_eq!(under(5.5, Some(5)) + &under(8.0, None), "");
        // Four workers cannot do with three threads.
        assert!(under(3.0, None).contains("CPU; raise the quota"));
    }

    #[test]
    fn ranks_share_a_quota_only_in_one_cgroup_of_one_host() {
        let limited = |host, node, cgroup| Introduction { limits: quota(cgroup, 3.0), ..rank(host, &[node]) };
        assert_eq!(said_of(&[limited("a", 0, "/x"), limited("a", 1, "/y"), limited("b", 0, "/x")]), "");
        let shared = said_of(&[limited("a", 0, "/x"), limited("b", 0, "/x"), limited("b", 1, "/x")]);
        assert!(shared.contains("/x on b is 3.00 CPUs and the thread count is 4"), "{shared}");
    }

    #[test]
    fn ranks_with_several_nodes_or_one_core_get_a_warning() {
        assert_eq!(said_of(&[rank("a", &[0, 1]), rank("a", &[0, 1])]), "");
        let spanning = said_of(&[rank("a", &[0]), rank("a", &[2, 3])]);
        assert!(spanning.starts_with("rank 1 has threads on real nodes [2, 3] and memory on [2, 3]"));
        let limits = Limits { bound_to_one_core: true, ..Limits::default() };
        let narrow = said_of(&[rank("a", &[0]), Introduction { limits, ..rank("a", &[1]) }]);
        assert!(narrow.contains("1 of 2 ranks to a single core"), "{narrow}");
    }
}
