//! The one way in which a stage reaches other workers.

use std::ops::Range;

use ljcoord_kernels::Tuple;
use ljcoord_protocol::Area;

use crate::areas::Areas;

pub trait Exchange: Sync {
    /// Copies bytes that `node` wrote to its region of `area` before the last stage or barrier.
    fn fetch(&self, node: usize, area: Area, offset: usize, out: &mut [u8]);

    /// The same tuples where they lie, for the shuffle that copies nothing.
    fn view(&self, node: usize, area: Area, range: Range<usize>) -> &[Tuple];

    /// Waits until `parties` threads, over all nodes, have come here.
    fn barrier(&self, parties: usize);
}

/// Shared memory: every region is mapped here.
impl Exchange for Areas {
    fn fetch(&self, node: usize, area: Area, offset: usize, out: &mut [u8]) {
        out.copy_from_slice(&self.segment(area).region(node)[offset..][..out.len()]);
    }

    fn view(&self, node: usize, area: Area, range: Range<usize>) -> &[Tuple] {
        &self.segment(area).region(node)[range]
    }

    fn barrier(&self, parties: usize) {
        self.segment(Area::Barrier).barrier(parties);
    }
}
