//! The segments that a worker has mapped.

use std::collections::BTreeMap;

use bytemuck::Pod;
use ljcoord_protocol::{Area, SegmentAudit};
use ljcoord_shm::Segment;

pub struct Areas {
    node: usize,
    segments: BTreeMap<Area, Segment>,
}

impl Areas {
    pub fn new(node: usize) -> Self {
        Self { node, segments: BTreeMap::new() }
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
                .page_nodes(self.node, 256)?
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
        self.segment(area).region(self.node)
    }

    /// Lends this node's region of one area for writing, and all other areas for reading.
    pub fn writing<T: Pod, O>(&mut self, area: Area, work: impl FnOnce(&mut [T], &Self) -> O) -> O {
        let mut segment =
            self.segments.remove(&area).expect("the plan reserves an area before it is written");
        let output = work(segment.region_mut(self.node), self);
        self.insert(area, segment);
        output
    }
}
