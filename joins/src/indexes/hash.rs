//! The joins on a classical hash index.

use ljcoord_kernels::index::structures::{ChainedHash, CuckooHash, Hashing};

use crate::indexed::{IndexType, ProbeMode, join};
use crate::prefetch::Prefetch;
use crate::{ChoiceParameter, Join, Parameter, Preset, Settings};

pub const HASH: Join =
    join::<ChainedHash, PrefetchedByDefault>("hash-inlj", "hash index with chained buckets of four");
pub const CUCKOO: Join =
    join::<CuckooHash, PrefetchedByDefault>("cuckoo-inlj", "two-table cuckoo hash index");

const HASH_FUNCTION: ChoiceParameter<Hashing> = ChoiceParameter {
    flag: "hash-function",
    field: "hash_function",
    help: "The hash of `hash-inlj`: one that is picked for the keys, or Murmur [default: adaptive]",
    choices: &[("adaptive", Hashing::Adaptive), ("murmur", Hashing::Murmur)],
    default: |settings| match settings.preset {
        Preset::Default => Hashing::Adaptive,
        Preset::Paper => Hashing::Murmur,
    },
    shared_memory_only: &[],
};

struct PrefetchedByDefault;

impl ProbeMode for PrefetchedByDefault {
    const PREFETCH: Prefetch = Prefetch::ByDefault;
}

impl IndexType for ChainedHash {
    const PARAMETERS: &[&dyn Parameter] = &[&HASH_FUNCTION];

    fn new(settings: &Settings) -> Self {
        Self(HASH_FUNCTION.get(settings))
    }
}

impl IndexType for CuckooHash {
    fn new(_: &Settings) -> Self {
        Self
    }
}
