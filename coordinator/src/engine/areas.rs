//! The workers' areas: how large, where, on which pages, and whether the machine can hold them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use ljcoord_kernels::Tuple;
use ljcoord_protocol::report::Placement;
use ljcoord_protocol::{Area, Order, Reply};
use ljcoord_shm::{PageKind, Pages, Policy, Segment, memory};

use super::{Engine, replies};

/// The bytes of an area that each node needs.
pub type Need = (Area, Vec<usize>);

pub struct Held {
    /// The coordinator's own mapping, where memory is shared.
    pub segment: Option<Segment>,
    bytes: Vec<usize>,
    kind: PageKind,
}

/// Refuses work that would not fit in memory.
pub fn admit(what: &str, bytes: usize) -> Result<()> {
    let (available, limit) = memory::available();
    ensure!(
        bytes as u64 <= available,
        "{what} needs {bytes} bytes, but {available} are available in {limit}; use fewer rows"
    );
    Ok(())
}

impl Engine {
    pub fn need<T>(&self, area: Area, items: impl Fn(usize) -> usize) -> Need {
        (area, self.nodes().map(|node| items(node) * size_of::<T>()).collect())
    }

    pub fn input_needs(&self) -> Vec<Need> {
        (0..2)
            .map(|side| self.need::<Tuple>(Area::INPUTS[side], |node| self.geometry.chunk(side, node).len()))
            .collect()
    }

    /// Makes areas at least this large, placed and faulted. One that has to grow loses its contents.
    pub fn reserve(&mut self, needs: Vec<Need>) -> Result<()> {
        let lacking = self.lacking(needs);
        if !lacking.is_empty() {
            self.admit(&lacking)?;
        }
        lacking.iter().try_for_each(|(area, bytes)| self.allocate(*area, bytes, true))
    }

    /// Between joins: if memory is short of these needs and `later` bytes more, gives up all areas but the
    /// inputs. Fails if the needs cannot be met even so.
    pub fn make_room(&mut self, needs: Vec<Need>, later: usize) -> Result<()> {
        let mut lacking = self.lacking(needs.clone());
        lacking.push(self.need::<u8>(Area::Index, |_| later / self.seats.len()));
        if self.admit(&lacking).is_ok() {
            return Ok(());
        }
        self.release(|area| !Area::INPUTS.contains(&area))?;
        self.admit(&self.lacking(needs))
    }

    pub fn release(&mut self, unwanted: impl Fn(Area) -> bool) -> Result<()> {
        for area in self.areas.keys().copied().filter(|&area| unwanted(area)).collect::<Vec<_>>() {
            self.areas.remove(&area);
            self.crew.ask("setup", None, |_| Order::Unmap(area))?;
        }
        Ok(())
    }

    /// The bytes that these needs come to.
    pub fn total(&self, needs: Vec<Need>) -> usize {
        self.lacking(needs).iter().flat_map(|(_, bytes)| bytes).sum()
    }

    /// One need for each area that is too small, with the most that any asks of a node.
    fn lacking(&self, needs: Vec<Need>) -> Vec<Need> {
        let mut most = BTreeMap::<Area, Vec<usize>>::new();
        for (area, bytes) in needs {
            let most = most.entry(area).or_insert_with(|| vec![0; bytes.len()]);
            most.iter_mut().zip(bytes).for_each(|(most, bytes)| *most = bytes.max(*most));
        }
        let fits = |(area, bytes): &Need| {
            self.areas
                .get(area)
                .is_some_and(|held| held.bytes.iter().zip(bytes).all(|(has, needs)| has >= needs))
        };
        most.into_iter().filter(|need| !fits(need)).collect()
    }

    fn policy(&self, area: Area, node: usize) -> Policy {
        let in_use = || self.seats.iter().map(|seat| seat.memory_node).collect::<BTreeSet<_>>();
        match if area == Area::SpreadIndex { Placement::Interleave } else { self.placement } {
            Placement::Local => Policy::Bind(self.seats[node].memory_node),
            Placement::Interleave => Policy::Interleave(in_use().into_iter().collect()),
            Placement::Single => Policy::Bind(self.seats[0].memory_node),
        }
    }

    /// Refuses areas that the machine, or a node that they are bound to, cannot hold.
    fn admit(&mut self, needs: &[Need]) -> Result<()> {
        if !self.shared() {
            return self.admit_on_hosts(needs);
        }
        let mut by_node = BTreeMap::<u32, usize>::new();
        for (area, bytes) in needs {
            for (worker, &bytes) in bytes.iter().enumerate() {
                // A generous guess at buffers and lists of extents comes on top.
                let (bytes, policy) =
                    (Segment::padded(bytes, self.pages) / 32 * 33, self.policy(*area, worker));
                let nodes = policy.nodes();
                nodes.iter().for_each(|&node| *by_node.entry(node).or_default() += bytes / nodes.len());
            }
        }
        admit("the join", by_node.values().sum())?;
        for (node, bytes) in by_node.into_iter().filter(|_| self.topology.nodes.len() > 1) {
            let available = memory::available_on(node).unwrap_or(u64::MAX);
            ensure!(
                bytes as u64 <= available,
                "the join needs {bytes} bytes on node {node}, but {available} are available; use fewer rows or more nodes"
            );
        }
        Ok(())
    }

    fn admit_on_hosts(&mut self, needs: &[Need]) -> Result<()> {
        let ranks =
            replies!(self.crew.ask("setup", None, |_| Order::Introduce)?, Reply::Introduction(rank) => rank)?;
        let mut by_host = BTreeMap::<&str, u64>::new();
        for (number, rank) in ranks.iter().enumerate() {
            let bytes = by_host.entry(&rank.host).or_default();
            *bytes += needs
                .iter()
                .map(|(_, bytes)| Segment::padded(bytes[number], self.pages) as u64 / 32 * 33)
                .sum::<u64>();
            ensure!(
                *bytes <= rank.available_bytes,
                "the join needs at least {bytes} bytes on {}, but {} are available; use fewer rows or more hosts",
                rank.host,
                rank.available_bytes
            );
        }
        Ok(())
    }

    fn allocate(&mut self, area: Area, bytes: &[usize], try_pool: bool) -> Result<()> {
        self.areas.remove(&area);
        let (pages, policies): (_, Vec<_>) =
            (self.pages, self.nodes().map(|node| self.policy(area, node)).collect());
        let (fd, segment) =
            self.shared().then(|| Segment::create(bytes, pages, try_pool)).transpose()?.unzip();
        let mapped = self.crew.ask("setup", fd.as_ref(), |node| {
            let policy = policies[node].clone();
            match &segment {
                Some(segment) => Order::Map { area, layout: segment.layout().clone(), policy },
                None => Order::Allocate { area, bytes: bytes[node], pages, try_pool, policy },
            }
        })?;
        let mapped = replies!(mapped, Reply::Mapped { pages, placed, bytes } => (pages, placed, bytes))?;
        // A node that needs next to nothing says nothing about the pages under the area.
        let largest = bytes.iter().copied().max().unwrap_or(0);
        let counts = |&(kind, bytes): &(Option<PageKind>, usize)| kind.is_none() || bytes >= largest / 16;
        let kinds = mapped.iter().zip(bytes).map(|(&(kind, ..), &bytes)| (kind, bytes)).filter(counts);
        let Some(kind) = kinds.map(|(kind, _)| kind).min().flatten() else {
            // A pool can be large enough in all, yet short on one node or under a cgroup's limit.
            let all: usize = bytes.iter().sum();
            ensure!(try_pool, "the kernel has no memory for {all} more bytes; use fewer rows");
            drop((fd, segment));
            return self.allocate(area, bytes, false);
        };
        ensure!(
            pages != Pages::Huge || kind != PageKind::Small,
            "the kernel gave no huge pages; reserve 2 MiB pages with `sudo sysctl vm.nr_hugepages=N`, or use --pages auto"
        );
        if self.topology.nodes.len() > 1
            && mapped.iter().any(|&(_, placed, _)| !placed)
            && !self.warned_of_placement
        {
            eprintln!(
                "warning: memory could not be bound to every node (containers need CAP_SYS_NICE); it goes where first touched"
            );
            self.warned_of_placement = true;
        }
        // Attaching costs each worker time for every region, which many workers would not earn back.
        if self.shared() && area != Area::Sorted && self.seats.len() <= 32 {
            self.crew.ask("setup", None, |_| Order::Attach(area))?;
        }
        self.areas
            .insert(area, Held { segment, bytes: mapped.iter().map(|&(.., bytes)| bytes).collect(), kind });
        Ok(())
    }

    /// The worst kind of page under any area that holds a tenth of the workers' memory or more.
    pub fn page_kind(&self) -> PageKind {
        let size = |held: &Held| held.bytes.iter().sum::<usize>();
        let all: usize = self.areas.values().map(size).sum();
        let large = self.areas.values().filter(|held| size(held) * 10 >= all);
        large.map(|held| held.kind).min().unwrap_or(PageKind::Small)
    }

    /// Each worker's regions and private peak.
    pub fn peak_bytes(&mut self) -> Result<Vec<u64>> {
        let private = replies!(self.crew.ask("report", None, |_| Order::Memory)?, Reply::Memory { private_peak } => private_peak)?;
        let regions = |node: usize| self.areas.values().map(|held| held.bytes[node] as u64).sum::<u64>();
        Ok(self.nodes().map(|node| regions(node) + private[node]).collect())
    }
}
