//! Key generators and SOSD files.
//!
//! Two invariants hold for every [`Source`]. Any stretch of a relation can be made on its own, so the
//! data is the same however it is split among workers and threads. And a seed gives the same data in
//! every release, because published figures name it. A generator therefore keeps no state, and works
//! out each row from its number:
//!
//! ```text
//! row --seeded permutation--> identity --the dataset's rule--> key        payload = row
//! ```
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

mod draft;
mod generate;
mod permutation;
mod probes;
pub mod sosd;
mod sync;

use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
pub use draft::{Draft, descriptor_path, folder_of, is_stream, write_whole};
pub use generate::{Dataset, Generator, mix};
use ljcoord_kernels::{Tuple, parallel};
pub use permutation::Permutation;
pub use probes::{Draw, KeySummary, Probes, gap_between};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
pub use sync::SyncPolicy;

/// Where a relation comes from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Source {
    Generated(Generator),
    /// With `permute`, the rows are shuffled by that seed. The relation is the first `rows` of them.
    File {
        file: sosd::KeyFile,
        rows: usize,
        permute: Option<u64>,
    },
    /// Keys that are already in memory.
    Keys(Vec<u64>),
}

impl Source {
    pub fn rows(&self) -> usize {
        match self {
            Self::Generated(generator) => generator.rows(),
            Self::File { rows, .. } => *rows,
            Self::Keys(keys) => keys.len(),
        }
    }

    /// Writes the rows from `first` on, in parallel.
    pub fn fill(&self, first: usize, out: &mut [Tuple]) -> Result<()> {
        match self {
            Self::Generated(generator) => generator.fill(first, out)?,
            Self::File { file, permute: None, .. } => file.fill(first, out)?,
            Self::File { file, permute: Some(seed), .. } => {
                let shuffle = Permutation::new(file.rows() as u64, *seed);
                // Any row of the file may belong here, so all threads together read all of it.
                let out = parallel::as_atomic(bytemuck::cast_slice_mut(out)).as_chunks().0;
                file.scan_in_parallel(|row, key| {
                    let payload = shuffle.at(row as u64);
                    if let Some([own_key, own_payload]) = out.get((payload as usize).wrapping_sub(first)) {
                        own_key.store(key, Relaxed);
                        own_payload.store(payload, Relaxed);
                    }
                })?;
            }
            Self::Keys(keys) => fill_by(first, out, |row| keys[row as usize]),
        }
        Ok(())
    }

    /// Whether it is known, without reading a row, that no key repeats.
    pub fn has_distinct_keys(&self) -> bool {
        matches!(self, Self::Generated(generator) if generator.has_distinct_keys())
    }

    /// The first row of each key, in the same order, in this process. Takes 24 bytes a row while it works.
    pub fn deduplicated(&self) -> Result<Self> {
        let mut tuples = vec![Tuple::default(); self.rows()];
        self.fill(0, &mut tuples)?;
        tuples.par_sort_unstable();
        tuples.dedup_by_key(|tuple| tuple.key);
        tuples.par_sort_unstable_by_key(|tuple| tuple.payload);
        Ok(Self::Keys(tuples.iter().map(|tuple| tuple.key).collect()))
    }
}

fn fill_by(first: usize, out: &mut [Tuple], key_of: impl Fn(u64) -> u64 + Sync) {
    out.par_iter_mut().enumerate().with_min_len(4096).for_each(|(index, tuple)| {
        let payload = (first + index) as u64;
        *tuple = Tuple { key: key_of(payload), payload };
    });
}
