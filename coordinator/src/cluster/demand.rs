//! What a job asks of one host's memory, and whether the host can give it.

use std::collections::BTreeMap;

use ljcoord_shm::Layout;
use ljcoord_shm::memory::Room;

/// Segments and private memory that are yet to be taken on one host.
pub struct Demand {
    /// The room before any of it is taken.
    room: Room,
    all: u64,
    /// The part of `all` that the hugetlb pool can give.
    pooled: u64,
    nodes: BTreeMap<u32, NodeDemand>,
}

#[derive(Clone, Copy, Default)]
struct NodeDemand {
    ordinary: u64,
    pooled: u64,
}

/// A limit that a demand exceeds.
#[derive(Debug, PartialEq)]
pub struct Shortage {
    pub needed: u64,
    pub available: u64,
    pub limit: Limit,
}

#[derive(Debug, PartialEq)]
pub enum Limit {
    /// A limit on the whole host, by its name.
    Host(&'static str),
    Node(u32),
}

impl Demand {
    pub fn new(room: Room) -> Self {
        Self { room, all: 0, pooled: 0, nodes: BTreeMap::new() }
    }

    /// Also keeps within the limits of another process on the same host.
    pub fn tighten(&mut self, other: &Room) {
        self.room.cgroup = self.room.cgroup.min(other.cgroup);
        self.room.addresses = self.room.addresses.min(other.addresses);
        self.room.pool = self.room.pool.min(other.pool);
    }

    /// Adds ordinary memory, on a node or wherever the kernel finds some.
    pub fn add(&mut self, bytes: u64, node: Option<u32>) {
        self.all += bytes;
        if let Some(node) = node {
            self.nodes.entry(node).or_default().ordinary += bytes;
        }
    }

    /// Adds a segment that `processes` map. `nodes` are those over which each region is spread.
    ///
    /// Returns whether to ask for hugetlb pages. A segment has only those or none, so the pool counts only
    /// if it holds the segment's share on every node.
    pub fn add_segment(&mut self, layout: &Layout, nodes: &[&[u32]], processes: usize) -> bool {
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
        if layout.wants_huge_pages()
            && self.pooled + bytes <= self.room.pool
            && shares.iter().all(fits_pool_of)
        {
            self.all += bytes;
            self.pooled += bytes;
            shares.into_iter().for_each(|(node, share)| self.nodes.entry(node).or_default().pooled += share);
            return true;
        }
        // Transparent huge pages are never certain. A page of 4 KiB takes 8 bytes in the page tables of
        // each process, and less than twice that in the kernel's index of the segment.
        self.all += bytes + bytes / 512 * (processes as u64 + 2);
        for (node, share) in shares {
            self.nodes.entry(node).or_default().ordinary += share + share / 512 * (processes as u64 + 2);
        }
        // Without a pool, `nr_overcommit_hugepages` may still make hugetlb pages out of ordinary memory.
        self.room.pool == 0
    }

    pub fn shortage(&self) -> Option<Shortage> {
        let (available, name) = self.room.tightest(self.pooled);
        let on_host = Shortage { needed: self.all, available, limit: Limit::Host(name) };
        let on_nodes = self.nodes.iter().filter_map(|(&node, demand)| {
            let available = self.room.nodes.get(&node)?.free + demand.pooled;
            Some(Shortage { needed: demand.ordinary + demand.pooled, available, limit: Limit::Node(node) })
        });
        std::iter::once(on_host).chain(on_nodes).find(|shortage| shortage.needed > shortage.available)
    }
}

#[cfg(test)]
mod tests {
    use ljcoord_shm::Pages;
    use ljcoord_shm::memory::NodeRoom;

    use super::*;

    const MIB: u64 = 1 << 20;

    /// Two nodes with 30 MiB free each, of which the cgroup allows 50.
    fn room(pools: [u64; 2]) -> Room {
        Room {
            free: 60 * MIB,
            cgroup: 50 * MIB,
            cgroup_counts_pool: false,
            addresses: u64::MAX,
            pool: pools.iter().sum::<u64>() * MIB,
            nodes: (0..).zip(pools.map(|pool| NodeRoom { free: 30 * MIB, pool: pool * MIB })).collect(),
        }
    }

    /// The limit that refuses segments whose regions on the two nodes have these MiB.
    fn refusal(room: Room, pages: Pages, segments: &[[usize; 2]]) -> Option<Limit> {
        let mut demand = Demand::new(room);
        for regions in segments {
            demand.add_segment(&Layout::new(&regions.map(|size| size << 20), pages), &[&[0], &[1]], 3);
        }
        demand.shortage().map(|shortage| shortage.limit)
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
    fn each_node_must_hold_its_share() {
        assert_eq!(refusal(room([0, 0]), Pages::Auto, &[[2, 28]]), None);
        assert_eq!(refusal(room([0, 0]), Pages::Auto, &[[2, 32]]), Some(Limit::Node(1)));
    }
}
