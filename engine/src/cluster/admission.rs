//! Refusing work that the memory cannot hold, before the kernel would kill a process for it.
//!
//! A job is admitted as a whole before it is loaded. Whenever it takes an area, that is admitted again,
//! together with the private buffers that the workers have been granted and have not taken yet.

use std::ops::Range;

use anyhow::{Result, bail, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::Need;
use ljcoord_protocol::{Sharing, stage};
use ljcoord_shm::memory::{ADDRESS_LIMIT, COMMIT_LIMIT, Room};
use ljcoord_shm::{Layout, Policy, WorkerBinding};
use ljcoord_worker::upkeep::{OwnMemory, ReportOwnMemory, ReportRoom};

use super::demand::{Bound, Demand, Limit};
use super::{Cluster, ranks};
use crate::job::Admission;

/// What a worker takes when it starts, and what each of its threads does, with the kernel's share.
const STARTED_PROCESS_BYTES: usize = 6 << 20;
const STARTED_THREAD_BYTES: usize = 128 << 10;
/// The addresses of a thread's stack. Few of them get memory, but strict overcommit counts them all.
const STACK_BYTES: usize = 2 << 20;
/// What a process takes in any join, for its messages and small allocations.
const PROCESS_BYTES: usize = 2 << 20;
/// What a thread takes in any join: a deeper stack, its heap's slack and, while an index is built, a
/// second thread on its CPU.
const THREAD_BYTES: usize = 192 << 10;

/// The memory that a join takes in the workers.
pub struct Footprint {
    /// The inputs, and the areas that are faulted before the clock starts.
    pub needs: Vec<Need>,
    /// The most that the join's index can take.
    pub index_bytes: usize,
    /// The most private memory that each thread takes.
    pub thread_bytes: usize,
}

/// Whether a segment may take its pages from the hugetlb pool.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pool {
    Try,
    Avoid,
}

/// Refuses `what` if this process cannot have `bytes` more.
pub fn admit(admission: Admission, what: &str, bytes: usize) -> Result<()> {
    admit_within(admission.available(), what, bytes, "use fewer rows")
}

fn admit_within((available, limit): (u64, &str), what: &str, bytes: usize, remedy: &str) -> Result<()> {
    ensure!(bytes as u64 <= available, refusal(what, bytes as u64, available, limit, remedy));
    Ok(())
}

const IF_WRONG: &str = "or give --no-admission if this estimate is wrong";

/// The error for `what`, which needs more than a limit leaves.
pub fn refusal(what: &str, needed: u64, available: u64, limit: &str, remedy: &str) -> Error {
    Error::resources(format!(
        "{what} needs {needed} bytes, but {available} are available in {limit}; {remedy}, {IF_WRONG}"
    ))
}

/// Refuses workers that this machine has no memory to start.
pub(super) fn admit_workers(bindings: &[WorkerBinding]) -> Result<()> {
    let admit =
        |room, bytes| admit_within(room, "starting the workers", bytes, "lower --threads or --numa-nodes");
    let threads = || bindings.iter().map(|binding| binding.cpus.len());
    let bytes = bindings.len() * STARTED_PROCESS_BYTES + threads().sum::<usize>() * STARTED_THREAD_BYTES;
    let room = Room::read();
    admit(Room { addresses: u64::MAX, ..room.clone() }.tightest(0), bytes)?;
    admit((room.commit, COMMIT_LIMIT), bytes + threads().sum::<usize>() * STACK_BYTES)?;
    admit((room.addresses, ADDRESS_LIMIT), STARTED_PROCESS_BYTES + threads().max().unwrap_or(0) * STACK_BYTES)
}

/// The bytes of areas, with a guess at their padding and their page tables.
pub fn with_buffers(bytes: usize) -> usize {
    bytes / 32 * 33
}

/// The workers of one host, and what they ask of it.
struct Host {
    /// Only the hosts of an MPI job have a name.
    name: Option<&'static str>,
    workers: Vec<usize>,
    demand: Demand,
}

/// A bound, and the name of its host in an MPI job.
type HostBound = (Option<&'static str>, Bound);

fn check((host, Bound { needed, available, limit, .. }): HostBound) -> Result<()> {
    bail!(match (limit, host) {
        _ if needed <= available => return Ok(()),
        (Limit::Host(limit), None) =>
            refusal("the join", needed, available, limit, "use fewer rows or threads"),
        (Limit::Host(limit), Some(host)) => Error::resources(format!(
            "the join needs {needed} bytes on {host}, but {available} are available in {limit}; use fewer rows or more hosts, {IF_WRONG}"
        )),
        (Limit::Node(node), host) => Error::resources(format!(
            "the join needs {needed} bytes on node {node}{}, but {available} are available; use fewer rows or more nodes, {IF_WRONG}",
            host.map_or(String::new(), |host| format!(" of {host}"))
        )),
    })
}

impl Cluster {
    /// Lets each thread take `thread_bytes` on top of what its worker holds now, in place of any earlier
    /// grant. The next admissions keep that room free.
    pub(super) fn grant_buffers(&mut self, thread_bytes: usize) -> Result<()> {
        let held = self.workers.run(stage::SETUP, ReportOwnMemory)?;
        let granted = |(held, binding): (OwnMemory, &WorkerBinding)| {
            held.private_bytes + (PROCESS_BYTES + binding.cpus.len() * (THREAD_BYTES + thread_bytes)) as u64
        };
        self.granted_bytes = held.into_iter().zip(&self.bindings).map(granted).collect();
        Ok(())
    }

    /// Refuses to go on unless each worker can take this much more private memory than it was granted.
    pub(super) fn admit_buffers(&mut self, bytes: &[usize]) -> Result<()> {
        self.admit_with(&[], Pool::Avoid, bytes).map(drop)
    }

    /// Refuses areas that a host, or a node that they are bound to, cannot hold. Returns for each area
    /// and worker whether to try the hugetlb pool.
    pub(super) fn admit_areas(&mut self, needs: &[Need], pool: Pool) -> Result<Vec<Vec<Pool>>> {
        self.admit_with(needs, pool, &vec![0; self.bindings.len()])
    }

    /// The private memory that each worker could take beyond its grant, if all took as much, and the name of
    /// the limit. A full node does not count, because private memory then comes from another one.
    pub fn spare_bytes(&mut self) -> Result<(u64, &'static str)> {
        let (bounds, _) = self.weigh(&[], Pool::Avoid, &vec![0; self.bindings.len()])?;
        let spare = |(_, bound): HostBound| match bound.limit {
            Limit::Host(name) => {
                Some((bound.available.saturating_sub(bound.needed) / bound.workers as u64, name))
            }
            Limit::Node(_) => None,
        };
        Ok(bounds.into_iter().filter_map(spare).min().expect("every host has free memory"))
    }

    fn admit_with(&mut self, needs: &[Need], pool: Pool, extra: &[usize]) -> Result<Vec<Vec<Pool>>> {
        let (bounds, pools) = self.weigh(needs, pool, extra)?;
        if self.machine.admission == Admission::On {
            bounds.into_iter().try_for_each(check)?;
        }
        Ok(pools)
    }

    /// Sets new areas and `extra` private memory against every limit, and chooses the areas' pools.
    fn weigh(
        &mut self,
        needs: &[Need],
        pool: Pool,
        extra: &[usize],
    ) -> Result<(Vec<HostBound>, Vec<Vec<Pool>>)> {
        let own = self.workers.run(stage::SETUP, ReportOwnMemory)?;
        let mut pools = vec![vec![Pool::Avoid; self.bindings.len()]; needs.len()];
        let mut bounds = Vec::new();
        for mut host in self.hosts(pool)? {
            let mut address_bounds = Vec::new();
            for &worker in &host.workers {
                let private = self.granted_bytes[worker].saturating_sub(own[worker].private_bytes)
                    + extra[worker] as u64;
                host.demand.add(worker, private, Some(self.private_node(worker)));
                address_bounds.push(Bound {
                    needed: private + needs.iter().map(|need| self.addresses_of(need, worker)).sum::<u64>(),
                    available: own[worker].free_addresses,
                    limit: Limit::Host(ADDRESS_LIMIT),
                    workers: 1,
                });
            }
            if host.workers.contains(&0) {
                // The coordinator runs beside the first worker.
                host.demand.add(0, PROCESS_BYTES as u64, None);
            }
            for (need, pools) in needs.iter().zip(&mut pools) {
                for owners in self.segment_owners().filter(|owners| host.workers.contains(&owners.start)) {
                    if self.add_segment(&mut host.demand, need, owners.clone()) {
                        pools[owners].fill(pool);
                    }
                }
            }
            bounds.extend(
                address_bounds.into_iter().chain(host.demand.bounds()).map(|bound| (host.name, bound)),
            );
        }
        Ok((bounds, pools))
    }

    /// The addresses that an area takes in a worker, which maps the whole segment and aligns it to a huge page.
    fn addresses_of(&self, need: &Need, worker: usize) -> u64 {
        let owners = self.segment_owners().find(|owners| owners.contains(&worker)).expect("it has a region");
        let layout = Layout::new(&need.bytes[owners], self.machine.pages);
        (layout.bytes() + layout.alignment()) as u64
    }

    /// For each segment of an area, the workers that have a region in it.
    pub(super) fn segment_owners(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let workers = self.bindings.len();
        let regions = if self.environment.shares_memory() { workers } else { 1 };
        (0..workers).step_by(regions).map(move |first| first..first + regions)
    }

    fn add_segment(&self, demand: &mut Demand, need: &Need, owners: Range<usize>) -> bool {
        let layout = Layout::new(&need.bytes[owners.clone()], self.machine.pages);
        let policies: Vec<Policy> = owners.clone().map(|worker| self.policy(need.area, worker)).collect();
        let nodes: Vec<&[u32]> = policies.iter().map(Policy::nodes).collect();
        let readers = if need.area.sharing() == Sharing::Owner { 1 } else { owners.len() };
        demand.add_segment(owners.start, &layout, &nodes, readers + usize::from(need.area.is_input()))
    }

    fn hosts(&mut self, pool: Pool) -> Result<Vec<Host>> {
        let rooms = match self.environment.shares_memory() {
            true => vec![Room::read(); self.bindings.len()],
            false => self.workers.run(stage::SETUP, ReportRoom)?,
        };
        let ranks = ranks(&self.machine);
        let kernel = |worker: usize| ranks.get(worker).map(|rank| &rank.kernel);
        let mut hosts: Vec<Host> = Vec::new();
        for (worker, room) in rooms.into_iter().enumerate() {
            let room = if pool == Pool::Try { room } else { Room { pool: 0, ..room } };
            // Hosts of one kernel draw on the same memory.
            let known = hosts.iter().position(|host| kernel(host.workers[0]) == kernel(worker));
            let number = known.unwrap_or_else(|| {
                let name = ranks.get(worker).map(|rank| rank.host.as_str());
                hosts.push(Host { name, workers: Vec::new(), demand: Demand::new(room.clone()) });
                hosts.len() - 1
            });
            hosts[number].workers.push(worker);
            hosts[number].demand.add_worker(worker, &room);
        }
        Ok(hosts)
    }

    /// The real nodes of a worker's host.
    pub(super) fn nodes_around(&self, worker: usize) -> &[ljcoord_shm::Node] {
        ranks(&self.machine).get(worker).map_or(&self.topology.nodes, |rank| &rank.nodes)
    }

    /// The node on which a worker's private memory lands: that of its CPUs, if it has memory.
    fn private_node(&self, worker: usize) -> u32 {
        let binding = &self.bindings[worker];
        let mut with_memory = self.nodes_around(worker).iter().filter(|node| node.memory_bytes > 0);
        let home = with_memory.find(|node| node.cpus.contains(&binding.cpus[0]));
        home.map_or(binding.memory_node, |node| node.id)
    }
}
