//! The workers' areas: how large they are, where they lie, and on which pages.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::Need;
use ljcoord_protocol::{Area, Sharing};
use ljcoord_shm::{PageKind, Pages, Policy, Segment};
use ljcoord_worker::observe::ReportPeak;
use ljcoord_worker::upkeep::{AttachArea, Backing, MapArea, Mapped, UnmapArea};

use super::Cluster;
use super::admission::Footprint;
use crate::events::Event;

pub struct HeldArea {
    /// The coordinator's own mapping, where memory is shared.
    pub segment: Option<Segment>,
    /// The size of each node's region.
    bytes: Vec<usize>,
    pages: PageKind,
}

/// One need for each area, with the most that any of `needs` asks of each node.
fn merged(needs: Vec<Need>) -> Vec<Need> {
    let mut most = BTreeMap::<Area, Vec<usize>>::new();
    for Need { area, bytes } in needs {
        let most = most.entry(area).or_insert_with(|| vec![0; bytes.len()]);
        most.iter_mut().zip(bytes).for_each(|(most, bytes)| *most = bytes.max(*most));
    }
    most.into_iter().map(|(area, bytes)| Need { area, bytes }).collect()
}

/// The bytes that these needs come to, over all nodes.
pub fn total_bytes(needs: Vec<Need>) -> usize {
    merged(needs).iter().flat_map(|need| &need.bytes).sum()
}

impl Cluster {
    pub(super) fn reserve_areas(&mut self, needs: Vec<Need>) -> Result<()> {
        let unmet = self.unmet(needs);
        if !unmet.is_empty() {
            self.admit_areas(&unmet)?;
        }
        unmet.iter().try_for_each(|need| self.allocate(need))
    }

    /// Makes sure that a join fits. If memory is short, all areas but the inputs are given up first.
    pub fn make_room(&mut self, footprint: &Footprint) -> Result<()> {
        let threads = &self.environment.geometry.threads;
        let buffers =
            self.environment.need::<u8>(Area::Scratch, |node| threads[node] * footprint.thread_bytes);
        let index = self.environment.need::<u8>(Area::Scratch, |_| footprint.index_bytes / threads.len());
        if self
            .admit_areas(&[self.unmet(footprint.needs.clone()), vec![buffers.clone(), index]].concat())
            .is_ok()
        {
            return Ok(());
        }
        self.release_where(|area| !area.is_input())?;
        self.admit_areas(&[self.unmet(footprint.needs.clone()), vec![buffers]].concat())
    }

    pub(super) fn release_where(&mut self, unwanted: impl Fn(Area) -> bool) -> Result<()> {
        for area in self.areas.keys().copied().filter(|&area| unwanted(area)).collect::<Vec<_>>() {
            self.areas.remove(&area);
            self.workers.run("setup", UnmapArea(area))?;
        }
        Ok(())
    }

    /// One need for each area that is missing or too small.
    fn unmet(&self, needs: Vec<Need>) -> Vec<Need> {
        let is_met = |need: &Need| {
            let held = self.areas.get(&need.area);
            held.is_some_and(|held| held.bytes.iter().zip(&need.bytes).all(|(has, needs)| has >= needs))
        };
        merged(needs).into_iter().filter(|need| !is_met(need)).collect()
    }

    /// The real nodes on which a worker's region of an area should lie.
    pub(super) fn policy(&self, area: Area, worker: usize) -> Policy {
        super::binding::region_policy(&self.machine, &self.bindings, area.sharing(), worker)
    }

    fn allocate(&mut self, need: &Need) -> Result<()> {
        self.areas.remove(&need.area);
        // A hugetlb pool can be large enough in all, yet short on one node or under a cgroup's limit.
        let held = match self.map(need, true)? {
            Some(held) => held,
            None => self.map(need, false)?.ok_or_else(|| {
                let bytes: usize = need.bytes.iter().sum();
                Error::resources(format!("the kernel has no memory for {bytes} more bytes; use fewer rows"))
            })?,
        };
        ensure!(
            self.machine.pages != Pages::Huge || held.pages != PageKind::Small,
            Error::resources(
                "the kernel gave no huge pages; reserve 2 MiB pages with `sudo sysctl vm.nr_hugepages=N`, or use --pages auto"
            )
        );
        // Attaching costs each worker time for every region, which many workers would not earn back.
        if held.segment.is_some() && need.area.sharing() != Sharing::Owner && self.bindings.len() <= 32 {
            self.workers.run("setup", AttachArea(need.area))?;
        }
        self.areas.insert(need.area, held);
        Ok(())
    }

    /// Has every worker map, place and fault its region of a new segment. Returns `None` if the kernel had
    /// no memory for one of them.
    fn map(&mut self, need: &Need, try_pool: bool) -> Result<Option<HeldArea>> {
        let pages = self.machine.pages;
        let shared = self.environment.shares_memory().then(|| Segment::create(&need.bytes, pages, try_pool));
        let (descriptor, segment) = shared.transpose()?.unzip();
        let stage = |node: usize| MapArea {
            area: need.area,
            policy: self.policy(need.area, node),
            backing: match &segment {
                Some(segment) => Backing::Shared(segment.layout().clone()),
                None => Backing::Private { bytes: need.bytes[node], pages, try_pool },
            },
        };
        let stages = self.environment.geometry.nodes().map(stage).collect();
        let mapped = self.workers.run_each("setup", descriptor.as_ref(), stages)?;
        if mapped.iter().any(|region| !region.placed) {
            self.warn_of_placement();
        }
        let bytes = mapped.iter().map(|region| region.bytes).collect();
        Ok(worst_pages(need, &mapped).map(|pages| HeldArea { segment, bytes, pages }))
    }

    fn warn_of_placement(&mut self) {
        if self.topology.nodes.len() > 1 && !std::mem::replace(&mut self.has_warned_of_placement, true) {
            self.events.send(Event::Warning(
                "memory could not be bound to every node (containers need CAP_SYS_NICE); it goes where first touched".into(),
            ));
        }
    }

    /// The worst kind of page under any area that holds a tenth of the workers' memory or more.
    pub fn page_kind(&self) -> PageKind {
        let size = |held: &HeldArea| held.bytes.iter().sum::<usize>();
        let all: usize = self.areas.values().map(size).sum();
        let large = self.areas.values().filter(|held| size(held) * 10 >= all);
        large.map(|held| held.pages).min().unwrap_or(PageKind::Small)
    }

    /// For each worker, its regions and the peak of its private memory.
    pub fn peak_bytes(&mut self) -> Result<Vec<u64>> {
        let private = self.workers.run("report", ReportPeak)?;
        let regions = |node: usize| self.areas.values().map(|held| held.bytes[node] as u64).sum::<u64>();
        Ok(private.into_iter().enumerate().map(|(node, private)| regions(node) + private).collect())
    }
}

/// The worst pages under an area, or `None` if a region got no memory at all.
fn worst_pages(need: &Need, mapped: &[Mapped]) -> Option<PageKind> {
    // A node that needs next to nothing says nothing about the pages under the area.
    let largest = need.bytes.iter().copied().max().unwrap_or(0);
    let telling = mapped
        .iter()
        .zip(&need.bytes)
        .filter(|&(region, &bytes)| region.pages.is_none() || bytes >= largest / 16);
    telling.map(|(region, _)| region.pages).min().flatten()
}
