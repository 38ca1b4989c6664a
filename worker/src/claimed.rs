//! The partitions that a node will join, and where their fragments lie after the shuffle.

use ljcoord_kernels::Tuple;
use ljcoord_kernels::partition::Extent;
use ljcoord_protocol::Area;

use crate::areas::Areas;

#[derive(Clone, Copy)]
pub struct Fragment {
    pub node: usize,
    pub area: Area,
    pub extent: Extent,
}

impl Fragment {
    pub fn tuples<'a>(&self, areas: &'a Areas) -> &'a [Tuple] {
        &areas.of(self.node, self.area)[self.extent.range()]
    }
}

/// One relation's.
#[derive(Default)]
pub struct Claimed {
    /// The number of the first.
    pub first: usize,
    /// Each one's fragments; for sorted input, in the order of their rows.
    pub partitions: Vec<Vec<Fragment>>,
}

impl Claimed {
    pub fn fragments<'a>(&self, place: usize, areas: &'a Areas) -> Vec<&'a [Tuple]> {
        self.partitions[place].iter().map(|at| at.tuples(areas)).collect()
    }

    pub fn tuples_in(&self, place: usize) -> usize {
        self.partitions[place].iter().map(|fragment| fragment.extent.len).sum()
    }

    pub fn tuples(&self) -> usize {
        (0..self.partitions.len()).map(|place| self.tuples_in(place)).sum()
    }
}
