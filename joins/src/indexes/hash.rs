//! The joins on a classical hash index.

use ljcoord_kernels::index::Probing;
use ljcoord_kernels::index::structures::{ChainedHash, CuckooHash};

use crate::indexed::{IndexType, ProbeMode, join};
use crate::{ChoiceParameter, Join, Parameter, Settings};

pub const HASH: Join =
    join::<ChainedHash, AsFlagSays>("hash-inlj", "hash index with chained buckets of four");
pub const CUCKOO: Join = join::<CuckooHash, AsFlagSays>("cuckoo-inlj", "two-table cuckoo hash index");

pub const PREFETCH: ChoiceParameter<bool> = ChoiceParameter {
    flag: "prefetch",
    field: "prefetch",
    help: "Prefetching in `hash-inlj` and `cuckoo-inlj` [default: on]",
    choices: &[("on", true), ("off", false)],
    default: |_| true,
    shared_memory_only: &[],
};

/// Prefetches unless [`PREFETCH`] is off.
struct AsFlagSays;

impl ProbeMode for AsFlagSays {
    fn probing(settings: &Settings) -> Probing {
        if PREFETCH.get(settings) { Probing::Prefetched } else { Probing::Plain }
    }
}

impl IndexType for ChainedHash {
    const PARAMETERS: &[&dyn Parameter] = &[&PREFETCH];

    fn new(_: &Settings) -> Self {
        Self
    }
}

impl IndexType for CuckooHash {
    const PARAMETERS: &[&dyn Parameter] = &[&PREFETCH];

    fn new(_: &Settings) -> Self {
        Self
    }
}
