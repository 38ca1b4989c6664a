//! The one way in which a stage reaches another worker's data.

use ljcoord_protocol::Area;

use crate::areas::Areas;

pub trait Exchange: Sync {
    /// Copies bytes that `node` wrote to its region of `area` in an earlier stage.
    fn fetch(&self, node: usize, area: Area, offset: usize, out: &mut [u8]);
}

/// Shared memory: every region is mapped here.
impl Exchange for Areas {
    fn fetch(&self, node: usize, area: Area, offset: usize, out: &mut [u8]) {
        out.copy_from_slice(&self.segment(area).region(node)[offset..][..out.len()]);
    }
}
