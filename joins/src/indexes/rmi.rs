//! The joins on a recursive model index, plain or gapped.

use ljcoord_kernels::index::DEFAULT_GAPS;
use ljcoord_kernels::index::structures::{GappedRmi, Rmi};

use crate::indexed::{Buffered, IndexType, Plain, Prefetched, join};
use crate::{Join, NumberParameter, Parameter, Settings};

pub const RMI: Join = join::<Rmi, Plain>("rmi-inlj", "recursive model index with bounded binary search");
pub const BRMI: Join = join::<Rmi, Buffered>("brmi-inlj", "RMI behind request buffers");
pub const PRMI: Join = join::<Rmi, Prefetched>("prmi-inlj", "RMI with lookups interleaved by prefetching");
pub const GRMI: Join = join::<GappedRmi, Plain>("grmi-inlj", "gapped RMI with exponential search");
pub const BGRMI: Join =
    join::<GappedRmi, Buffered>("bgrmi-inlj", "gapped RMI behind hierarchical request buffers");
pub const PGRMI: Join =
    join::<GappedRmi, Prefetched>("pgrmi-inlj", "gapped RMI with lookups interleaved by prefetching");

pub const GAPS: NumberParameter = NumberParameter {
    flag: "gaps",
    help: "Room for each key in a gapped RMI",
    range: 0..=64,
    default: DEFAULT_GAPS,
};

impl IndexType for Rmi {
    fn new(_: &Settings) -> Self {
        Self
    }
}

impl IndexType for GappedRmi {
    const PARAMETERS: &[&dyn Parameter] = &[&GAPS];

    fn new(settings: &Settings) -> Self {
        Self { gaps: GAPS.get(settings) }
    }
}
