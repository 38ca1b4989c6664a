//! The segments that a worker has mapped.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytemuck::Pod;
use ljcoord_kernels::copy;
use ljcoord_kernels::simd::Simd;
use ljcoord_protocol::report::SegmentAudit;
use ljcoord_protocol::{Area, AreaPart};
use ljcoord_shm::{AtomicSegment, Barrier, Mapping, Segment, SyncSegment};

/// A range of bytes in a node's region of an area.
pub type Stretch = (Area, Range<usize>);

/// Sampled pages by their node. A negative number stands for pages that are not in memory.
pub type PageCounts = BTreeMap<i32, usize>;

/// The view that all processes take of an area.
enum View {
    Plain(Arc<Segment>),
    Atomic(Arc<AtomicSegment>),
    Barrier(SyncSegment),
}

impl View {
    fn mapping(&self) -> &Mapping {
        match self {
            Self::Plain(segment) => segment.mapping(),
            Self::Atomic(segment) => segment.mapping(),
            Self::Barrier(segment) => segment.mapping(),
        }
    }
}

/// An area stays here until the coordinator gives it up, so that both always know the same areas.
///
/// Asking for an area that the plan has not reserved, or for another view than it has, is a fault of that
/// plan, and panics.
pub struct Areas {
    node: usize,
    nodes: usize,
    /// Whether segments have a region for every node, or only this one's.
    shared: bool,
    simd: Simd,
    segments: BTreeMap<Area, View>,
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

    pub fn insert(&mut self, area: Area, mapping: Mapping) {
        let view = match area {
            Area::Barrier => View::Barrier(mapping.into()),
            Area::Named { is_atomic: true, .. } => View::Atomic(Arc::new(mapping.into())),
            _ => View::Plain(Arc::new(mapping.into())),
        };
        self.segments.insert(area, view);
    }

    pub fn release(&mut self, area: Area) {
        self.segments.remove(&area);
    }

    /// As [`release`](Self::release), and returns the mapping of a plain area that no reader has kept.
    pub(crate) fn take(&mut self, area: Area) -> Option<Mapping> {
        let View::Plain(segment) = self.segments.remove(&area)? else { return None };
        Arc::into_inner(segment).map(Segment::into_mapping)
    }

    pub(crate) fn mapping(&self, area: Area) -> &Mapping {
        self.segments[&area].mapping()
    }

    /// Where a sample of this node's pages of each area lies.
    pub(crate) fn sample_pages(&self) -> anyhow::Result<BTreeMap<Area, PageCounts>> {
        let sample = |(&area, view): (&Area, &View)| {
            let mut pages = PageCounts::new();
            for node in view.mapping().page_nodes(self.own_region(), 256)? {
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

    /// A reader that outlasts the present stage may keep a clone. Until it drops that, the area cannot be written.
    pub fn segment(&self, area: Area) -> &Arc<Segment> {
        let View::Plain(segment) = &self.segments[&area] else {
            panic!("`{}` has no plain slices", area.name())
        };
        segment
    }

    /// An area that was declared with [`Area::atomic`].
    pub fn atomic(&self, area: Area) -> &Arc<AtomicSegment> {
        let View::Atomic(segment) = &self.segments[&area] else { panic!("`{}` is not atomic", area.name()) };
        segment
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
        self.shared_barrier().wait(parties);
    }

    /// Says that one of `parties` threads will not come to the barrier again in this stage. Once one has
    /// said so, all must.
    pub(crate) fn leave_barrier(&self, parties: usize) {
        self.shared_barrier().leave(parties);
    }

    fn shared_barrier(&self) -> &Barrier {
        let View::Barrier(segment) = &self.segments[&Area::Barrier] else {
            unreachable!("`insert` gives it this view")
        };
        segment.barrier()
    }

    /// Lends this node's region of one area for writing, and all other areas for reading.
    pub fn writing<T: Pod, O>(&mut self, area: Area, work: impl FnOnce(&mut [T], &Self) -> O) -> O {
        self.writing_anywhere(area, |segment, areas| work(segment.region_mut(areas.own_region()), areas))
    }

    /// As [`writing`](Self::writing), for nodes that have agreed on who writes which stretches of all regions.
    /// `work` can go on to write another area.
    pub fn writing_anywhere<O>(&mut self, area: Area, work: impl FnOnce(&mut Segment, &mut Self) -> O) -> O {
        let Some(View::Plain(mut segment)) = self.segments.remove(&area) else {
            panic!("`{}` is not reserved for writing", area.name())
        };
        let output = work(Arc::get_mut(&mut segment).expect("no reader has kept the area"), self);
        self.segments.insert(area, View::Plain(segment));
        output
    }

    /// As [`writing`](Self::writing), with no bytes if the plan has not reserved the area.
    pub fn writing_if_reserved<O>(&mut self, area: Area, work: impl FnOnce(&mut [u8], &mut Self) -> O) -> O {
        if !self.segments.contains_key(&area) {
            return work(&mut [], self);
        }
        self.writing_anywhere(area, |segment, areas| work(segment.region_mut(areas.own_region()), areas))
    }
}
