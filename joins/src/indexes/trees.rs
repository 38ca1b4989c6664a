//! The joins on a tree: ALEX, the adaptive radix tree and the cache-sensitive search tree.

use ljcoord_kernels::index::structures::{Alex, Art, CssTree};

use crate::indexed::{Buffered, IndexType, Plain, join};
use crate::{Join, Settings};

pub const ALEX: Join = join::<Alex, Plain>("alex-inlj", "bulk-loaded ALEX: linear models over gapped leaves");
pub const ART: Join = join::<Art, Plain>("art-inlj", "adaptive radix tree");
pub const CSS: Join = join::<CssTree, Plain>("css-inlj", "cache-sensitive search tree");
pub const BCSS: Join = join::<CssTree, Buffered>("bcss-inlj", "CSS tree behind request buffers");

impl IndexType for Alex {
    fn new(_: &Settings) -> Self {
        Self
    }
}

impl IndexType for Art {
    fn new(_: &Settings) -> Self {
        Self
    }
}

impl IndexType for CssTree {
    fn new(_: &Settings) -> Self {
        Self
    }
}
