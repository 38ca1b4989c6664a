//! The indexes of the indexed nested-loop joins.
//!
//! A [`Structure`] is one kind of index. A [`Blueprint`] trains it on sorted R and writes an *image*: a
//! slice of words with offsets and no pointers, which any process can map. A [`Prober`] answers probes
//! from the image a batch at a time, in two passes: it *predicts* where each key lies, then *searches*
//! from there. It can also look up one key at a time, as [`Probing`] says.
//!
//! ```
//! use ljcoord_kernels::index::{Blueprint, Prober, Probing};
//! use ljcoord_kernels::index::structures::{GappedRmi, RmiFanout};
//! use ljcoord_kernels::{Tuple, simd::Simd, sink::Tally};
//!
//! let r = [(5, 2), (9, 0), (9, 1)].map(|(key, payload)| Tuple { key, payload });
//! let structure = GappedRmi { gaps: 4, fanout: RmiFanout::Tuned };
//! let blueprint = Blueprint::new(&structure, &r);
//! let mut image = vec![0; blueprint.words()];
//! blueprint.write(&r, &mut image);
//!
//! let mut tally = Tally::default();
//! let mut prober = Prober::new(Simd::detect(), &structure, &image, Probing::PLAIN, 1 << 19, &mut []);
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
mod single;
mod spline;
pub mod structures;

pub use buffers::{Hierarchy, Subtree, buffer_room};
pub use entries::ABSENT;
pub use image::{Blueprint, most_bytes};
pub use prober::{Prober, Profile};
pub use search::Searcher;
use serde::{Deserialize, Serialize};

use crate::Tuple;
use crate::simd::Simd;

/// How probes go through an index. Every index gives the same answers in every way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probing {
    /// Whether probes wait in request buffers, if the index has them.
    pub buffered: bool,
    /// Whether cache lines are requested 32 probes before they are read. Without that, cache misses overlap
    /// only as far as the CPU looks ahead.
    pub prefetching: bool,
    pub grouping: Grouping,
    /// Whether keys are compared, and models evaluated, by the CPU's SIMD path and not by portable code.
    pub uses_simd: bool,
}

impl Probing {
    pub const PLAIN: Self =
        Self { buffered: false, prefetching: false, grouping: Grouping::Batch, uses_simd: true };
    pub const PREFETCHED: Self = Self { prefetching: true, ..Self::PLAIN };

    /// Every way, for tests and benchmarks.
    pub fn all() -> Vec<Self> {
        let ways =
            |grouping| {
                [(false, false), (false, true), (true, false), (true, true)]
                    .map(|(buffered, prefetching)| Self { buffered, prefetching, grouping, ..Self::PLAIN })
            };
        [Grouping::Batch, Grouping::Single].map(ways).concat()
    }
}

/// How many lookups are under way at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Grouping {
    /// A batch of probes goes through the index a level at a time.
    Batch,
    /// Each probe goes from the root to its entry before the next begins.
    Single,
}

pub const DEFAULT_GAPS: u32 = 4;
pub const DEFAULT_SPLINE_ERROR: u32 = 32;

/// The most probes that an [`Index`] sees at a time.
const BATCH: usize = 2048;
/// How many probes ahead a cache line is prefetched.
const AHEAD: usize = 32;

/// A kind of index, with its tuning.
///
/// It indexes *entries*: one tuple for each distinct key, in key order, whose payload is a value that
/// the index hands back and never interprets. So no structure has to deal with repeated keys.
pub trait Structure: std::fmt::Debug + Sync {
    /// Runs on the current rayon pool.
    fn train(&self, entries: &[Tuple]) -> Box<dyn Plan>;

    /// Reads the sections that its [`Plan`] has written.
    fn open<'a>(&self, simd: Simd, sections: &[&'a [u64]]) -> Box<dyn Index + 'a>;

    /// The most that the sections take for each entry, whatever the keys are.
    fn most_bytes_per_key(&self) -> usize;

    /// The most private memory that its [`Plan`] takes for each entry. The default allows for a copy of them all.
    fn training_bytes_per_key(&self) -> usize {
        size_of::<Tuple>()
    }
}

/// A trained index that has yet to be written. `entries` are the same as in training.
pub trait Plan: Send + Sync {
    /// The words of each of its sections of the image, of which there are at most six.
    fn sections(&self) -> Vec<usize>;

    /// Sets every word of the sections.
    fn write(&self, entries: &[Tuple], sections: &mut [&mut [u64]]);
}

/// One thread's view of a written index.
pub trait Index: Send {
    /// For each key, all of which belong to `within`, a hint that only this index understands.
    fn predict(&self, within: Subtree, batch: &[Tuple], hints: &mut [u64], prefetching: bool);

    /// For each key its entry's value, or [`ABSENT`]. Returns the steps taken: cache lines of entries read.
    fn search(&self, searcher: &mut Searcher, batch: &[Tuple], hints: &mut [u64], values: &mut [u64]) -> u64;

    /// Sets `values` as `predict` and `search` do, but ends each key's lookup before it begins the next.
    /// An index overrides this with one loop that does both.
    fn look_up_singly(&self, within: Subtree, searcher: &mut Searcher, probes: &[Tuple], values: &mut [u64]) {
        for (probe, value) in probes.chunks(1).zip(values.chunks_mut(1)) {
            let mut hint = [0];
            self.predict(within, probe, &mut hint, searcher.prefetching);
            self.search(searcher, probe, &mut hint, value);
        }
    }

    /// The tree on which request buffers can hang.
    fn hierarchy(&self) -> Option<&dyn Hierarchy> {
        None
    }
}

/// Consecutive parts of these lengths, for tasks to fill.
fn cut<T>(mut items: &mut [T], lens: impl Iterator<Item = usize>) -> Vec<&mut [T]> {
    lens.map(|len| take(&mut items, len)).collect()
}

/// Splits off the first `len` items.
fn take<'a, T>(items: &mut &'a mut [T], len: usize) -> &'a mut [T] {
    items.split_off_mut(..len).expect("the plan has counted these items")
}
