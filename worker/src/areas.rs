//! The segments that a worker has mapped.

use std::collections::BTreeMap;

use bytemuck::Pod;
use ljcoord_kernels::copy;
use ljcoord_kernels::simd::Simd;
use ljcoord_protocol::report::SegmentAudit;
use ljcoord_protocol::{Area, AreaPart};
use ljcoord_shm::Segment;

use crate::exchange::Stretch;
use crate::upkeep::PageCounts;

/// Asking for an area that the plan has not reserved is a fault of that plan, and panics.
pub struct Areas {
    node: usize,
    nodes: usize,
    /// Whether segments have a region for every node, or only this one's.
    shared: bool,
    simd: Simd,
    segments: BTreeMap<Area, Segment>,
}

impl Areas {
    pub(crate) fn new(node: usize, nodes: usize, shared: bool, simd: Simd) -> Self {
        Self { node, nodes, shared, simd, segments: BTreeMap::new() }
    }

    pub fn nodes(&self) -> usize {
        self.nodes
    }

    /// Whether the other nodes' regions are mapped here.
    pub(crate) fn is_shared(&self) -> bool {
        self.shared
    }

    /// The number of a node's region in each segment.
    fn region(&self, node: usize) -> usize {
        assert!(self.shared || node == self.node, "another rank's memory is reached by messages only");
        if self.shared { node } else { 0 }
    }

    pub fn own_region(&self) -> usize {
        self.region(self.node)
    }

    pub fn insert(&mut self, area: Area, segment: Segment) {
        self.segments.insert(area, segment);
    }

    pub fn release(&mut self, area: Area) -> Option<Segment> {
        self.segments.remove(&area)
    }

    /// Where a sample of this node's pages of each area lies.
    pub(crate) fn sample_pages(&self) -> anyhow::Result<BTreeMap<Area, PageCounts>> {
        let sample = |(&area, segment): (&Area, &Segment)| {
            let mut pages = PageCounts::new();
            for node in segment.page_nodes(self.own_region(), 256)? {
                *pages.entry(node).or_default() += 1;
            }
            Ok((area, pages))
        };
        self.segments.iter().map(sample).collect()
    }

    pub(crate) fn audit(&self) -> anyhow::Result<Vec<SegmentAudit>> {
        let samples = self.sample_pages()?.into_iter();
        Ok(samples.map(|(area, pages)| SegmentAudit { area: area.name(), pages }).collect())
    }

    pub fn segment(&self, area: Area) -> &Segment {
        &self.segments[&area]
    }

    /// This node's region of an area.
    pub fn own<T: Pod>(&self, area: Area) -> &[T] {
        self.of(self.node, area)
    }

    /// Any node's region of an area. Only with shared memory can that be another node.
    pub fn of<T: Pod>(&self, node: usize, area: Area) -> &[T] {
        self.segment(area).region(self.region(node))
    }

    pub fn part<T: Pod>(&self, part: AreaPart) -> &[T] {
        &self.of(part.node, part.area)[part.offset / size_of::<T>()..][..part.bytes / size_of::<T>()]
    }

    /// Fills `out` with stretches of a node.
    pub(crate) fn copy(&self, node: usize, stretches: &[Stretch], mut out: &mut [u8]) {
        for (area, bytes) in stretches {
            let target = out.split_off_mut(..bytes.len()).expect("room for every stretch");
            target.copy_from_slice(&self.of(node, *area)[bytes.clone()]);
        }
    }

    /// As [`copy`](Self::copy), for more bytes than are worth keeping in a cache.
    pub(crate) fn stream(&self, node: usize, stretches: &[Stretch], out: &mut [u8]) {
        copy::stream(
            self.simd,
            stretches.iter().map(|(area, bytes)| &self.of(node, *area)[bytes.clone()]),
            out,
        );
    }

    /// Waits until `parties` threads, over all nodes, have come here. This needs shared memory.
    pub fn barrier(&self, parties: usize) {
        self.segment(Area::Barrier).barrier().wait(parties);
    }

    /// Says that one of `parties` threads will not come to the barrier again in this stage. Once one has
    /// said so, all must.
    pub(crate) fn leave_barrier(&self, parties: usize) {
        self.segment(Area::Barrier).barrier().leave(parties);
    }

    /// Lends this node's region of one area for writing, and all other areas for reading.
    pub fn writing<T: Pod, O>(&mut self, area: Area, work: impl FnOnce(&mut [T], &Self) -> O) -> O {
        let mut segment =
            self.segments.remove(&area).expect("the plan reserves an area before it is written");
        let output = work(segment.region_mut(self.own_region()), self);
        self.insert(area, segment);
        output
    }
}
