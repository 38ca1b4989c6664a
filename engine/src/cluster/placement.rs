//! The nodes on which each region should lie, and the check that its pages do lie there.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;
use ljcoord_protocol::{Area, stage};
use ljcoord_shm::{Layout, Policy};
use ljcoord_worker::upkeep::{PageCounts, SamplePages};

use super::Cluster;
use crate::events::Event;

/// A sample of evenly interleaved pages may seem to have up to this share in the wrong place.
const TOLERATED_SHARE: f64 = 0.05;

/// A region's size, and its sampled pages.
struct Sampled<'a> {
    bytes: usize,
    pages: &'a PageCounts,
}

/// The share of some regions that would have to move for them to follow `policy`. Interleaved pages do
/// not divide evenly, so a node may have one `page` more than its part.
fn misplaced_share(regions: &[Sampled], policy: &Policy, page: usize) -> f64 {
    let mut found = BTreeMap::<i32, f64>::new();
    for Sampled { bytes, pages } in regions {
        let bytes_per_sample = *bytes as f64 / pages.values().sum::<usize>() as f64;
        for (&node, &count) in *pages {
            *found.entry(node).or_default() += count as f64 * bytes_per_sample;
        }
    }
    let all: usize = regions.iter().map(|region| region.bytes).sum();
    let most = all.div_ceil(policy.nodes().len()).next_multiple_of(page) as f64;
    let excess = |(node, bytes): (i32, f64)| {
        let is_meant = u32::try_from(node).is_ok_and(|node| policy.nodes().contains(&node));
        if is_meant { (bytes - most).max(0.0) } else { bytes }
    };
    found.into_iter().map(excess).sum::<f64>() / all as f64
}

impl Cluster {
    /// The real nodes on which a worker's region of an area should lie.
    pub(super) fn policy(&self, area: Area, worker: usize) -> Policy {
        super::binding::region_policy(&self.machine, &self.bindings, area.sharing(), worker)
    }

    fn has_several_nodes(&self) -> bool {
        (0..self.bindings.len()).any(|worker| self.nodes_around(worker).len() > 1)
    }

    /// Warns that the kernel does not let us place pages or look at them. One such warning is enough, and on
    /// one node there is no other place for them.
    fn warn_of_denial(&mut self, warning: &str) {
        if self.has_several_nodes() && !std::mem::replace(&mut self.has_warned_of_placement, true) {
            self.events.send(Event::Warning(warning.into()));
        }
    }

    pub(super) fn warn_of_unbound_memory(&mut self) {
        self.warn_of_denial(
            "memory could not be bound to every node (containers need CAP_SYS_NICE); it goes where first touched",
        );
    }

    /// Samples the pages of all areas, and warns if some lie elsewhere than the placement says. A machine with
    /// one node does so too, so that its tests run what a server runs.
    pub fn check_placement(&mut self) -> Result<()> {
        if self.has_warned_of_placement {
            return Ok(());
        }
        let samples: Option<Vec<_>> = self.workers.run(stage::AUDIT, SamplePages)?.into_iter().collect();
        let Some(samples) = samples else {
            self.warn_of_denial(
                "the kernel will not say where pages lie (containers need CAP_SYS_NICE), so the placement is unchecked",
            );
            return Ok(());
        };
        let misplaced: Vec<String> = (self.areas.keys())
            .map(|&area| (area, self.misplaced_share_of(area, &samples)))
            .filter(|&(_, share)| share > TOLERATED_SHARE)
            .map(|(area, share)| format!("{:.0}% of `{}`", 100.0 * share, area.name()))
            .collect();
        if !misplaced.is_empty() {
            self.events.send(Event::Warning(format!(
                "pages are not where the reported placement puts them ({}); --audit-placement shows where they are; free memory if a node is full or swaps, and otherwise use --pages 4k",
                misplaced.join(", ")
            )));
        }
        Ok(())
    }

    fn misplaced_share_of(&self, area: Area, samples: &[BTreeMap<Area, PageCounts>]) -> f64 {
        let bytes = &self.areas[&area].bytes;
        let misplaced_bytes = |workers: Range<usize>| {
            let layout = Layout::new(&bytes[workers.clone()], self.machine.pages);
            let policy = self.policy(area, workers.start);
            let sampled = |worker: usize| Sampled { bytes: bytes[worker], pages: &samples[worker][&area] };
            let regions: Vec<Sampled> = workers.map(sampled).collect();
            misplaced_share(&regions, &policy, layout.unit()) * layout.bytes() as f64
        };
        let by_region: f64 = (0..bytes.len()).map(|worker| misplaced_bytes(worker..worker + 1)).sum();
        let misplaced = match self.policy(area, 0) {
            Policy::Bind(_) => by_region,
            // The pages take turns over a whole segment, and one region may have too few to show that.
            Policy::Interleave(_) => by_region.max(self.segment_owners().map(misplaced_bytes).sum()),
        };
        misplaced / bytes.iter().sum::<usize>() as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each region is its number of pages, and the samples on each node.
    fn share(policy: &Policy, regions: &[(usize, &[(i32, usize)])]) -> f64 {
        let counts: Vec<PageCounts> = regions.iter().map(|(_, on)| on.iter().copied().collect()).collect();
        let sampled = regions.iter().zip(&counts).map(|(&(bytes, _), pages)| Sampled { bytes, pages });
        misplaced_share(&sampled.collect::<Vec<_>>(), policy, 1)
    }

    #[test]
    fn pages_on_other_nodes_or_in_swap_are_misplaced() {
        assert_eq!(share(&Policy::Bind(2), &[(8, &[(2, 256)])]), 0.0);
        assert_eq!(share(&Policy::Bind(2), &[(8, &[(2, 128), (0, 64), (-2, 64)])]), 0.5);
    }

    #[test]
    fn interleaved_pages_are_as_even_as_their_number_allows() {
        let policy = Policy::Interleave(vec![0, 1, 2, 3]);
        assert_eq!(share(&policy, &[(4, &[(1, 256)]), (4, &[(1, 256)])]), 0.75);
        assert_eq!(share(&policy, &[(1, &[(1, 256)]), (1, &[(2, 256)])]), 0.0);
        assert_eq!(share(&policy, &[(4, &[(0, 64), (1, 64), (2, 64), (3, 64)]), (1, &[(0, 256)])]), 0.0);
    }
}
