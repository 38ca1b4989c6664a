//! The indexes of the indexed nested-loop joins.
//!
//! A [`Blueprint`] trains on sorted R and writes an *image*: a slice of words with offsets and no
//! pointers, which any process can map. A [`Prober`] answers probes from the image a batch at a time,
//! in two passes: it *predicts* where each key lies, then *searches* from there.
//!
//! ```
//! use ljcoord_kernels::index::{Blueprint, DEFAULT_SPLINE_ERROR, Kind, Prober, Probing, Spec};
//! use ljcoord_kernels::{Tuple, simd::Simd, sink::Tally};
//!
//! let r = [(5, 2), (9, 0), (9, 1)].map(|(key, payload)| Tuple { key, payload });
//! let spec = Spec { kind: Kind::Grmi, gaps: 4, spline_error: DEFAULT_SPLINE_ERROR };
//! let blueprint = Blueprint::new(Simd::detect(), spec, &r);
//! let mut image = vec![0; blueprint.words()];
//! blueprint.write(&r, &mut image);
//!
//! let mut tally = Tally::default();
//! let mut prober = Prober::new(Simd::detect(), &image, Probing::Buffered, 1 << 19, 1);
//! prober.probe(&[Tuple { key: 9, payload: 0 }], &mut tally);
//! prober.finish(&mut tally);
//! assert_eq!(tally.matches, 2);
//! ```

mod alex;
mod art;
mod block;
mod bounded;
mod buffers;
mod chains;
#[cfg(test)]
mod conformance;
mod css;
mod cuckoo;
mod directory;
mod entries;
mod gapped;
mod hash;
mod image;
mod linear;
mod prober;
mod rmi;
mod search;
mod spline;

pub use image::{Blueprint, most_bytes};
pub use prober::{Prober, Profile, profile};
use serde::{Deserialize, Serialize};

use crate::Tuple;
use buffers::{Hierarchy, Subtree};
use search::Searcher;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// Recursive model index with error bounds.
    Rmi,
    /// Recursive model index over a gapped array.
    Grmi,
    /// RadixSpline as the hash function of a chained table.
    RsHash,
    /// Bulk-loaded ALEX.
    Alex,
    /// Adaptive radix tree.
    Art,
    /// Cache-sensitive search tree.
    Css,
    /// Chained buckets of four.
    Hash,
    /// Two cuckoo tables at 25% load.
    Cuckoo,
    /// RadixSpline over a sorted array.
    Rs,
}

impl Kind {
    /// In the order of declaration, which numbers the kinds in an image.
    pub const ALL: [Self; 9] = [
        Self::Rmi,
        Self::Grmi,
        Self::RsHash,
        Self::Alex,
        Self::Art,
        Self::Css,
        Self::Hash,
        Self::Cuckoo,
        Self::Rs,
    ];
}

/// How probes go through an index. Every index gives the same answers in every way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Probing {
    /// Nothing is prefetched: cache misses overlap only as far as the CPU looks ahead.
    Plain,
    /// Probes wait in request buffers, if the index has them, and leave as in `Prefetched`.
    Buffered,
    /// Each cache line is requested 32 probes before it is read.
    Prefetched,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spec {
    pub kind: Kind,
    /// Free slots for each key of a gapped RMI.
    pub gaps: u32,
    /// How many positions a RadixSpline may be off.
    pub spline_error: u32,
}

pub const DEFAULT_GAPS: u32 = 4;
pub const DEFAULT_SPLINE_ERROR: u32 = 32;

/// The most probes that an [`Index`] sees at a time.
const BATCH: usize = 2048;
/// How many probes ahead a cache line is prefetched.
const AHEAD: usize = 32;

/// A trained index that has yet to be written. `entries` are the same as in training.
trait Plan: Send + Sync {
    /// The words of each of its sections of the image.
    fn sections(&self) -> Vec<usize>;

    /// Sets every word of the sections.
    fn write(&self, entries: &[Tuple], sections: &mut [&mut [u64]]);
}

/// One thread's view of a written index.
trait Index: Send {
    /// For each key, all of which belong to `within`, a hint that only this index understands.
    fn predict(&self, within: Subtree, batch: &[Tuple], hints: &mut [u64], prefetching: bool);

    /// For each key its entry's value, or `ABSENT`. Returns the steps taken: cache lines of entries read.
    fn search(&self, searcher: &mut Searcher, batch: &[Tuple], hints: &mut [u64], values: &mut [u64]) -> u64;

    /// The tree on which request buffers can hang.
    fn hierarchy(&self) -> Option<&dyn Hierarchy> {
        None
    }
}
