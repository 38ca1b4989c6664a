//! The joins on a classical hash index.

use ljcoord_kernels::index::structures::{ChainedHash, CuckooHash};

use crate::indexed::{IndexType, ProbeMode, join};
use crate::prefetch::Prefetch;
use crate::{Join, Settings};

pub const HASH: Join =
    join::<ChainedHash, PrefetchedByDefault>("hash-inlj", "hash index with chained buckets of four");
pub const CUCKOO: Join =
    join::<CuckooHash, PrefetchedByDefault>("cuckoo-inlj", "two-table cuckoo hash index");

struct PrefetchedByDefault;

impl ProbeMode for PrefetchedByDefault {
    const PREFETCH: Prefetch = Prefetch::ByDefault;
}

impl IndexType for ChainedHash {
    fn new(_: &Settings) -> Self {
        Self
    }
}

impl IndexType for CuckooHash {
    fn new(_: &Settings) -> Self {
        Self
    }
}
