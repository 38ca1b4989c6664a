//! The kinds of index that the paper compares.

use serde::{Deserialize, Serialize};

use super::{Index, Plan, Structure, alex, art, css, cuckoo, hash, rmi, spline};
use crate::Tuple;
use crate::simd::Simd;

/// The bytes of an entry in a sorted array: its key and its value.
const ENTRY: usize = size_of::<Tuple>();

/// One of each kind, for tests and benchmarks.
pub fn all(gaps: u32, spline_error: u32) -> Vec<Box<dyn Structure>> {
    vec![
        Box::new(Rmi { fanout: RmiFanout::Tuned }),
        Box::new(GappedRmi { gaps, fanout: RmiFanout::Tuned }),
        Box::new(GappedRmi { gaps, fanout: RmiFanout::Thousand }),
        Box::new(RadixSpline { error: spline_error }),
        Box::new(SplineHash { error: spline_error }),
        Box::new(Alex),
        Box::new(Art),
        Box::new(CssTree),
        Box::new(ChainedHash::ADAPTIVE),
        Box::new(ChainedHash(Hashing::Murmur)),
        Box::new(CuckooHash),
    ]
}

/// How many subtrees the root of an RMI has, on which the request buffers hang.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RmiFanout {
    /// As many as suit the keys and the cache.
    Tuned,
    /// 1,000, as in the paper, with a buffer for each.
    #[serde(rename = "1000")]
    Thousand,
}

/// A recursive model index with error bounds, over a sorted array.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Rmi {
    pub fanout: RmiFanout,
}

impl Structure for Rmi {
    fn train(&self, entries: &[Tuple]) -> Box<dyn Plan> {
        Box::new(rmi::RmiPlan::new(entries, None, self.fanout))
    }

    fn open<'a>(&self, simd: Simd, sections: &[&'a [u64]]) -> Box<dyn Index + 'a> {
        Box::new(rmi::Rmi::open(simd, sections, self.fanout))
    }

    fn most_bytes_per_key(&self) -> usize {
        ENTRY + 13
    }

    fn training_bytes_per_key(&self) -> usize {
        1
    }
}

/// A recursive model index over an array with `gaps` free slots for each key.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct GappedRmi {
    pub gaps: u32,
    pub fanout: RmiFanout,
}

impl Structure for GappedRmi {
    fn train(&self, entries: &[Tuple]) -> Box<dyn Plan> {
        Box::new(rmi::RmiPlan::new(entries, Some(self.gaps), self.fanout))
    }

    fn open<'a>(&self, simd: Simd, sections: &[&'a [u64]]) -> Box<dyn Index + 'a> {
        Rmi { fanout: self.fanout }.open(simd, sections)
    }

    fn most_bytes_per_key(&self) -> usize {
        (129 * (1 + self.gaps as usize)).div_ceil(8) + 13
    }

    fn training_bytes_per_key(&self) -> usize {
        Rmi { fanout: self.fanout }.training_bytes_per_key()
    }
}

/// The most bytes for each key that the knots of a spline with this error take.
fn knot_bytes(error: u32) -> usize {
    56usize.div_ceil(error as usize + 1) + 1
}

/// A RadixSpline over a sorted array, which misses a key's position by at most `error`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RadixSpline {
    pub error: u32,
}

impl Structure for RadixSpline {
    fn train(&self, entries: &[Tuple]) -> Box<dyn Plan> {
        Box::new(spline::SplinePlan::sorted(entries, self.error))
    }

    fn open<'a>(&self, simd: Simd, sections: &[&'a [u64]]) -> Box<dyn Index + 'a> {
        Box::new(spline::open_sorted(simd, sections))
    }

    fn most_bytes_per_key(&self) -> usize {
        ENTRY + knot_bytes(self.error)
    }
}

/// A chained table whose hash function is a RadixSpline.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SplineHash {
    pub error: u32,
}

impl Structure for SplineHash {
    fn train(&self, entries: &[Tuple]) -> Box<dyn Plan> {
        Box::new(spline::SplinePlan::chained(entries, self.error))
    }

    fn open<'a>(&self, simd: Simd, sections: &[&'a [u64]]) -> Box<dyn Index + 'a> {
        Box::new(spline::open_chained(simd, sections))
    }

    fn most_bytes_per_key(&self) -> usize {
        ChainedHash::ADAPTIVE.most_bytes_per_key() + knot_bytes(self.error)
    }

    fn training_bytes_per_key(&self) -> usize {
        3 * knot_bytes(self.error)
    }
}

/// A bulk-loaded ALEX.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Alex;

impl Structure for Alex {
    fn train(&self, entries: &[Tuple]) -> Box<dyn Plan> {
        Box::new(alex::AlexPlan::new(entries))
    }

    fn open<'a>(&self, simd: Simd, sections: &[&'a [u64]]) -> Box<dyn Index + 'a> {
        Box::new(alex::Alex::open(simd, sections))
    }

    fn most_bytes_per_key(&self) -> usize {
        80
    }
}

/// An adaptive radix tree.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Art;

impl Structure for Art {
    fn train(&self, entries: &[Tuple]) -> Box<dyn Plan> {
        Box::new(art::ArtPlan::new(entries))
    }

    fn open<'a>(&self, _: Simd, sections: &[&'a [u64]]) -> Box<dyn Index + 'a> {
        Box::new(art::Art::open(sections))
    }

    fn most_bytes_per_key(&self) -> usize {
        ENTRY + 43
    }
}

/// A cache-sensitive search tree.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CssTree;

impl Structure for CssTree {
    fn train(&self, entries: &[Tuple]) -> Box<dyn Plan> {
        Box::new(css::CssPlan::new(entries))
    }

    fn open<'a>(&self, simd: Simd, sections: &[&'a [u64]]) -> Box<dyn Index + 'a> {
        Box::new(css::Css::open(simd, sections))
    }

    fn most_bytes_per_key(&self) -> usize {
        ENTRY + 3
    }
}

/// The hash function of a hash index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Hashing {
    /// One multiplication if the keys are dense, which then seldom collide, and otherwise a mixing function.
    Adaptive,
    /// The 64-bit finaliser of MurmurHash3, whatever the keys are.
    Murmur,
}

/// A hash table with chained buckets of four.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ChainedHash(pub Hashing);

impl ChainedHash {
    pub const ADAPTIVE: Self = Self(Hashing::Adaptive);
}

impl Structure for ChainedHash {
    fn train(&self, entries: &[Tuple]) -> Box<dyn Plan> {
        Box::new(hash::HashPlan::new(entries, self.0))
    }

    fn open<'a>(&self, _: Simd, sections: &[&'a [u64]]) -> Box<dyn Index + 'a> {
        Box::new(hash::Hash::open(sections))
    }

    fn most_bytes_per_key(&self) -> usize {
        86
    }
}

/// Two cuckoo tables, each a quarter full.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CuckooHash;

impl Structure for CuckooHash {
    fn train(&self, entries: &[Tuple]) -> Box<dyn Plan> {
        Box::new(cuckoo::CuckooPlan::new(entries))
    }

    fn open<'a>(&self, _: Simd, sections: &[&'a [u64]]) -> Box<dyn Index + 'a> {
        Box::new(cuckoo::Cuckoo::open(sections))
    }

    fn most_bytes_per_key(&self) -> usize {
        4 * ENTRY
    }
}
