//! The segments that a worker has mapped.

use std::collections::BTreeMap;

use bytemuck::Pod;

use ljcoord_protocol::{Area, Part, SegmentAudit};
use ljcoord_shm::Segment;

use crate::exchange::Stretch;

pub struct Areas {
    node: usize,
    nodes: usize,
    /// Whether segments have a region for every node, or only this one's.
    shared: bool,
    segments: BTreeMap<Area, Segment>,
}

impl Areas {
    pub fn new(node: usize, nodes: usize, shared: bool) -> Self {
        Self { node, nodes, shared, segments: BTreeMap::new() }
    }

    pub fn nodes(&self) -> usize {
        self.nodes
    }

    /// The number of a node's region in each segment.
    pub fn region(&self, node: usize) -> usize {
        assert!(self.shared || node == self.node, "another rank's memory is reached by messages only");
        if self.shared { node } else { 0 }
    }

    pub fn insert(&mut self, area: Area, segment: Segment) {
        self.segments.insert(area, segment);
    }

    pub fn release(&mut self, area: Area) -> Option<Segment> {
        self.segments.remove(&area)
    }

    /// Where a sample of this node's pages of each area lies.
    pub fn audit(&self) -> anyhow::Result<Vec<SegmentAudit>> {
        let audit = |(&area, segment): (&Area, &Segment)| {
            let mut pages = BTreeMap::new();
            segment
                .page_nodes(self.region(self.node), 256)?
                .into_iter()
                .for_each(|node| *pages.entry(node).or_default() += 1);
            Ok(SegmentAudit { area, pages })
        };
        self.segments.iter().map(audit).collect()
    }

    pub fn segment(&self, area: Area) -> &Segment {
        &self.segments[&area]
    }

    /// This node's region of an area.
    pub fn own<T: Pod>(&self, area: Area) -> &[T] {
        self.of(self.node, area)
    }

    pub fn of<T: Pod>(&self, node: usize, area: Area) -> &[T] {
        self.segment(area).region(self.region(node))
    }

    pub fn part<T: Pod>(&self, part: Part) -> &[T] {
        &self.of(part.node, part.area)[..part.bytes / size_of::<T>()]
    }

    /// Fills `out` with stretches of a node.
    pub fn copy(&self, node: usize, stretches: &[Stretch], mut out: &mut [u8]) {
        for (area, bytes) in stretches {
            let target = out.split_off_mut(..bytes.len()).expect("room for every stretch");
            target.copy_from_slice(&self.of(node, *area)[bytes.clone()]);
        }
    }

    /// Waits until `parties` threads, over all nodes, have come here. Needs shared memory.
    pub fn barrier(&self, parties: usize) {
        self.segment(Area::Barrier).barrier(parties);
    }

    /// Lends this node's region of one area for writing, and all other areas for reading.
    pub fn writing<T: Pod, O>(&mut self, area: Area, work: impl FnOnce(&mut [T], &Self) -> O) -> O {
        let mut segment =
            self.segments.remove(&area).expect("the plan reserves an area before it is written");
        let output = work(segment.region_mut(self.region(self.node)), self);
        self.insert(area, segment);
        output
    }
}
