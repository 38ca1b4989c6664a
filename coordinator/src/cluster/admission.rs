//! Refusing work that the memory cannot hold, before the kernel would kill a process for it.
//!
//! A job is admitted as a whole before it is loaded. Whenever it takes an area, that is admitted again,
//! together with the private buffers that the workers have been granted and have not taken yet.

use std::ops::Range;

use anyhow::{Result, bail, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::Need;
use ljcoord_protocol::Sharing;
use ljcoord_shm::memory::{self, Room};
use ljcoord_shm::{Layout, Policy, WorkerBinding};
use ljcoord_worker::upkeep::{ReportPrivateBytes, ReportRoom};

use super::demand::{Demand, Limit, Shortage};
use super::{Cluster, ranks};

/// What a worker takes when it starts, and what each of its threads does, with the kernel's share.
const STARTED_PROCESS_BYTES: usize = 6 << 20;
const STARTED_THREAD_BYTES: usize = 128 << 10;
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
pub fn admit(what: &str, bytes: usize) -> Result<()> {
    admit_or(what, bytes, "use fewer rows")
}

fn admit_or(what: &str, bytes: usize, remedy: &str) -> Result<()> {
    let (available, limit) = memory::available();
    ensure!(
        bytes as u64 <= available,
        Error::resources(format!(
            "{what} needs {bytes} bytes, but {available} are available in {limit}; {remedy}"
        ))
    );
    Ok(())
}

/// Refuses workers that this machine has no memory to start.
pub(super) fn admit_workers(bindings: &[WorkerBinding]) -> Result<()> {
    let threads: usize = bindings.iter().map(|binding| binding.cpus.len()).sum();
    let bytes = bindings.len() * STARTED_PROCESS_BYTES + threads * STARTED_THREAD_BYTES;
    admit_or("starting the workers", bytes, "lower --threads or --numa-nodes")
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

impl Host {
    fn check(&self) -> Result<()> {
        let Some(Shortage { needed, available, limit }) = self.demand.shortage() else { return Ok(()) };
        bail!(Error::resources(match (limit, self.name) {
            (Limit::Host(limit), None) => format!(
                "the join needs {needed} bytes, but {available} are available in {limit}; use fewer rows or threads"
            ),
            (Limit::Host(limit), Some(host)) => format!(
                "the join needs {needed} bytes on {host}, but {available} are available in {limit}; use fewer rows or more hosts"
            ),
            (Limit::Node(node), host) => format!(
                "the join needs {needed} bytes on node {node}{}, but {available} are available; use fewer rows or more nodes",
                host.map_or(String::new(), |host| format!(" of {host}"))
            ),
        }))
    }
}

impl Cluster {
    /// Lets each thread take `thread_bytes` on top of what its worker holds now, in place of any earlier
    /// grant. The next admissions keep that room free.
    pub(super) fn grant_buffers(&mut self, thread_bytes: usize) -> Result<()> {
        let held = self.workers.run("setup", ReportPrivateBytes)?;
        let granted = |(held, binding): (u64, &WorkerBinding)| {
            held + (PROCESS_BYTES + binding.cpus.len() * (THREAD_BYTES + thread_bytes)) as u64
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

    fn admit_with(&mut self, needs: &[Need], pool: Pool, extra: &[usize]) -> Result<Vec<Vec<Pool>>> {
        let held = self.workers.run("setup", ReportPrivateBytes)?;
        let mut pools = vec![vec![Pool::Avoid; self.bindings.len()]; needs.len()];
        for mut host in self.hosts(pool)? {
            for &worker in &host.workers {
                let untaken = self.granted_bytes[worker].saturating_sub(held[worker]);
                host.demand.add(untaken + extra[worker] as u64, Some(self.private_node(worker)));
            }
            if host.workers.contains(&0) {
                // The coordinator runs beside the first worker.
                host.demand.add(PROCESS_BYTES as u64, None);
            }
            for (need, pools) in needs.iter().zip(&mut pools) {
                for owners in self.segment_owners().filter(|owners| host.workers.contains(&owners.start)) {
                    if self.add_segment(&mut host.demand, need, owners.clone()) {
                        pools[owners].fill(pool);
                    }
                }
            }
            host.check()?;
        }
        Ok(pools)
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
        demand.add_segment(&layout, &nodes, readers + usize::from(need.area.is_input()))
    }

    fn hosts(&mut self, pool: Pool) -> Result<Vec<Host>> {
        let demand =
            |room: Room| Demand::new(if pool == Pool::Try { room } else { Room { pool: 0, ..room } });
        if self.environment.shares_memory() {
            let workers = (0..self.bindings.len()).collect();
            return Ok(vec![Host { name: None, workers, demand: demand(Room::read()) }]);
        }
        let rooms = self.workers.run("setup", ReportRoom)?;
        let mut hosts: Vec<Host> = Vec::new();
        for (worker, (rank, room)) in ranks(&self.machine).iter().zip(rooms).enumerate() {
            let name = Some(rank.host.as_str());
            // Hosts of one kernel draw on the same memory.
            match hosts.iter_mut().find(|host| ranks(&self.machine)[host.workers[0]].kernel == rank.kernel) {
                Some(host) => {
                    host.workers.push(worker);
                    host.demand.tighten(&room);
                }
                None => hosts.push(Host { name, workers: vec![worker], demand: demand(room) }),
            }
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
