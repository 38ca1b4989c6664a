//! What a job asks of one host's memory, and whether the host can give it.

use std::collections::BTreeMap;

use ljcoord_shm::Layout;
use ljcoord_shm::memory::{COMMIT_LIMIT, CgroupRoom, FREE_MEMORY, Room};

/// Segments and private memory that are yet to be taken on one host.
///
/// The host's workers share its free memory and its nodes. A cgroup is shared only by the workers in it, and
/// an MPI launcher may give each rank its own. `ulimit -v` is not here, as it holds for each process alone.
pub struct Demand {
    /// The host's room before any of it is taken.
    room: Room,
    workers: BTreeMap<usize, WorkerDemand>,
    nodes: BTreeMap<u32, NodeDemand>,
}

#[derive(Default)]
struct WorkerDemand {
    cgroups: Vec<CgroupRoom>,
    all: u64,
    /// The part of `all` that the hugetlb pool can give.
    pooled: u64,
}

#[derive(Clone, Copy, Default)]
struct NodeDemand {
    ordinary: u64,
    pooled: u64,
}

/// What is asked under one limit, and what that leaves.
#[derive(Debug, PartialEq)]
pub struct Bound {
    pub needed: u64,
    pub available: u64,
    pub limit: Limit,
    /// The number of workers that share the limit.
    pub workers: usize,
}

#[derive(Debug, PartialEq)]
pub enum Limit {
    /// A limit on the whole host or on some of its processes, by its name.
    Host(&'static str),
    Node(u32),
}

impl Demand {
    pub fn new(room: Room) -> Self {
        Self { room, workers: BTreeMap::new(), nodes: BTreeMap::new() }
    }

    /// Adds a worker, whose process has the room `own`.
    pub fn add_worker(&mut self, worker: usize, own: &Room) {
        self.room.pool = self.room.pool.min(own.pool);
        self.workers.insert(worker, WorkerDemand { cgroups: own.cgroups.clone(), ..WorkerDemand::default() });
    }

    fn of_worker(&mut self, worker: usize) -> &mut WorkerDemand {
        self.workers.get_mut(&worker).expect("the worker was added")
    }

    /// Adds ordinary memory of a worker, on a node or wherever the kernel finds some.
    pub fn add(&mut self, worker: usize, bytes: u64, node: Option<u32>) {
        self.of_worker(worker).all += bytes;
        if let Some(node) = node {
            self.nodes.entry(node).or_default().ordinary += bytes;
        }
    }

    /// Adds a segment that `processes` map, and for which the cgroups of `worker` pay. `nodes` are those over
    /// which each region is spread.
    ///
    /// Returns whether to ask for hugetlb pages. A segment has only those or none, so the pool counts only
    /// if it holds the segment's share on every node.
    pub fn add_segment(
        &mut self,
        worker: usize,
        layout: &Layout,
        nodes: &[&[u32]],
        processes: usize,
    ) -> bool {
        let mut shares = BTreeMap::<u32, u64>::new();
        for (region, nodes) in nodes.iter().enumerate() {
            let share = layout.region(region).len().div_ceil(nodes.len()) as u64;
            nodes.iter().for_each(|&node| *shares.entry(node).or_default() += share);
        }
        shares.values_mut().for_each(|share| *share = share.next_multiple_of(layout.unit() as u64));
        let bytes = layout.bytes() as u64;
        let fits_pool_of = |(node, share): (&u32, &u64)| {
            let taken = self.nodes.get(node).map_or(0, |demand| demand.pooled);
            self.room.nodes.get(node).is_none_or(|room| taken + share <= room.pool)
        };
        let pooled: u64 = self.workers.values().map(|worker| worker.pooled).sum();
        if layout.wants_huge_pages() && pooled + bytes <= self.room.pool && shares.iter().all(fits_pool_of) {
            self.of_worker(worker).all += bytes;
            self.of_worker(worker).pooled += bytes;
            shares.into_iter().for_each(|(node, share)| self.nodes.entry(node).or_default().pooled += share);
            return true;
        }
        // Transparent huge pages are never certain. A page of 4 KiB takes 8 bytes in the page tables of
        // each process, and less than twice that in the kernel's index of the segment.
        self.of_worker(worker).all += bytes + bytes / 512 * (processes as u64 + 2);
        for (node, share) in shares {
            self.nodes.entry(node).or_default().ordinary += share + share / 512 * (processes as u64 + 2);
        }
        // Without a pool, `nr_overcommit_hugepages` may still make hugetlb pages out of ordinary memory.
        self.room.pool == 0
    }

    /// The bounds of the host and of its cgroups, from the tightest on, and then those of its nodes.
    pub fn bounds(&self) -> Vec<Bound> {
        let bound = |name, free: u64, counts_pool: bool, is_under: &dyn Fn(&WorkerDemand) -> bool| {
            let workers = || self.workers.values().filter(|worker| is_under(worker));
            let uncounted = if counts_pool { 0 } else { workers().map(|worker| worker.pooled).sum() };
            Bound {
                needed: workers().map(|worker| worker.all).sum(),
                available: free.saturating_add(uncounted),
                limit: Limit::Host(name),
                workers: workers().count(),
            }
        };
        let of_host = [(FREE_MEMORY, self.room.free), (COMMIT_LIMIT, self.room.commit)];
        let mut bounds = Vec::from(of_host.map(|(name, free)| bound(name, free, false, &|_| true)));
        let cgroups = self.workers.values().flat_map(|worker| &worker.cgroups);
        let cgroups: BTreeMap<_, _> = cgroups.map(|room| ((room.cgroup, room.kind), room.free)).collect();
        bounds.extend(cgroups.into_iter().map(|((cgroup, kind), free)| {
            let is_member = |worker: &WorkerDemand| worker.cgroups.iter().any(|own| own.cgroup == cgroup);
            bound(kind.name(), free, self.room.cgroup_counts_pool, &is_member)
        }));
        bounds.sort_by_key(|bound| i128::from(bound.available) - i128::from(bound.needed));
        bounds.extend(self.nodes.iter().filter_map(|(&node, demand)| {
            Some(Bound {
                needed: demand.ordinary + demand.pooled,
                available: self.room.nodes.get(&node)?.free + demand.pooled,
                limit: Limit::Node(node),
                workers: self.workers.len(),
            })
        }));
        bounds
    }
}

#[cfg(test)]
mod tests {
    use ljcoord_shm::Pages;
    use ljcoord_shm::memory::{CgroupLimit, NodeRoom};

    use super::*;

    const MIB: u64 = 1 << 20;

    fn cgroup(cgroup: u64, kind: CgroupLimit, free: u64) -> CgroupRoom {
        CgroupRoom { cgroup, kind, limit: free * MIB, free: free * MIB }
    }

    fn exceeded(demand: &Demand) -> Option<Limit> {
        demand.bounds().into_iter().find(|bound| bound.needed > bound.available).map(|bound| bound.limit)
    }

    /// Two nodes with 30 MiB free each, of which the cgroup allows 50.
    fn room(pools: [u64; 2]) -> Room {
        Room {
            free: 60 * MIB,
            commit: u64::MAX,
            cgroups: vec![cgroup(1, CgroupLimit::Max, 50)],
            cgroup_counts_pool: false,
            addresses: u64::MAX,
            pool: pools.iter().sum::<u64>() * MIB,
            nodes: (0..).zip(pools.map(|pool| NodeRoom { free: 30 * MIB, pool: pool * MIB })).collect(),
        }
    }

    /// The limit that refuses segments whose regions on the two nodes have these MiB.
    fn refusal(room: Room, pages: Pages, segments: &[[usize; 2]]) -> Option<Limit> {
        let mut demand = Demand::new(room.clone());
        demand.add_worker(0, &room);
        for regions in segments {
            demand.add_segment(0, &Layout::new(&regions.map(|size| size << 20), pages), &[&[0], &[1]], 3);
        }
        exceeded(&demand)
    }

    #[test]
    fn the_pool_counts_only_for_segments_that_it_can_hold() {
        let cgroup = Some(Limit::Host("the cgroup's memory limit"));
        assert_eq!(refusal(room([40, 40]), Pages::Auto, &[[40, 40]]), None);
        assert_eq!(refusal(room([40, 40]), Pages::Auto, &[[40, 40], [20, 20]]), None);
        assert_eq!(refusal(room([40, 40]), Pages::Auto, &[[40, 40], [26, 26]]), cgroup);
        assert_eq!(refusal(room([40, 40]), Pages::Small, &[[40, 40]]), cgroup);
        assert_eq!(refusal(room([38, 38]), Pages::Auto, &[[40, 40]]), cgroup);
        assert_eq!(refusal(room([70, 10]), Pages::Auto, &[[40, 40]]), cgroup);
        assert_eq!(refusal(Room { pool: 0, ..room([40, 40]) }, Pages::Auto, &[[40, 40]]), cgroup);
        let counted = Room { cgroup_counts_pool: true, ..room([40, 40]) };
        assert_eq!(refusal(counted, Pages::Auto, &[[40, 40]]), cgroup);
    }

    #[test]
    fn a_cgroup_pays_only_for_the_ranks_in_it() {
        let refusal = |cgroups: [&[CgroupRoom]; 2]| {
            let mut demand = Demand::new(room([0, 0]));
            for (rank, own) in cgroups.into_iter().enumerate() {
                demand.add_worker(rank, &Room { cgroups: own.to_vec(), ..room([0, 0]) });
                demand.add(rank, 20 * MIB, None);
            }
            exceeded(&demand)
        };
        let [one, other] = [1, 2].map(|number| cgroup(number, CgroupLimit::Max, 25));
        let job = cgroup(3, CgroupLimit::High, 39);
        assert_eq!(refusal([&[one], &[other]]), None);
        assert_eq!(refusal([&[one], &[one]]), Some(Limit::Host(CgroupLimit::Max.name())));
        assert_eq!(refusal([&[one, job], &[other, job]]), Some(Limit::Host(CgroupLimit::High.name())));
    }

    #[test]
    fn each_node_must_hold_its_share() {
        assert_eq!(refusal(room([0, 0]), Pages::Auto, &[[2, 28]]), None);
        assert_eq!(refusal(room([0, 0]), Pages::Auto, &[[2, 32]]), Some(Limit::Node(1)));
    }
}
