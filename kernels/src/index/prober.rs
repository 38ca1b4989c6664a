//! Probing an image: for the join, and for the split of its time.

use std::hint::black_box;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::buffers::{Buffers, Subtree};
use super::search::Searcher;
use super::{BATCH, Grouping, Index, Probing, Structure, entries, image};
use crate::Tuple;
use crate::simd::Simd;
use crate::sink::Sink;

/// One thread's probes of an image that [`Blueprint::write`](super::Blueprint::write) has set.
pub struct Prober<'a> {
    index: Box<dyn Index + 'a>,
    buffers: Option<Buffers>,
    lookups: Lookups<'a>,
}

/// What it takes to answer probes that leave the buffers, or never enter them.
struct Lookups<'a> {
    repeats: &'a [u64],
    grouping: Grouping,
    searcher: Searcher,
    hints: Vec<u64>,
    values: Vec<u64>,
    repeated: Box<[u16; BATCH]>,
}

impl Lookups<'_> {
    fn answer(&mut self, index: &dyn Index, within: Subtree, probes: &[Tuple], sink: &mut impl Sink) {
        for batch in probes.chunks(BATCH) {
            let (hints, values) = (&mut self.hints[..batch.len()], &mut self.values[..batch.len()]);
            match self.grouping {
                Grouping::Batch => {
                    index.predict(within, batch, hints, self.searcher.prefetching);
                    index.search(&mut self.searcher, batch, hints, values);
                }
                Grouping::Single => index.look_up_singly(within, &mut self.searcher, batch, values),
            }
            entries::emit(self.repeats, batch, values, &mut self.repeated, sink);
        }
    }
}

impl<'a> Prober<'a> {
    /// `cache_bytes`, the thread's own cache, and `expected_probes` only size the request buffers.
    pub fn new(
        simd: Simd,
        structure: &dyn Structure,
        image: &'a [u64],
        probing: Probing,
        cache_bytes: usize,
        expected_probes: usize,
    ) -> Self {
        let (index, repeats) = image::open(simd, structure, image);
        let tree = index.hierarchy().filter(|_| probing.buffered);
        let buffers = tree.map(|tree| Buffers::new(tree, probing, cache_bytes, expected_probes));
        let searcher = Searcher::new(simd, probing.prefetching);
        Self {
            index,
            buffers,
            lookups: Lookups {
                repeats,
                grouping: probing.grouping,
                searcher,
                hints: vec![0; BATCH],
                values: vec![0; BATCH],
                repeated: Box::new([0; BATCH]),
            },
        }
    }

    /// Joins any number of probes. Some may wait in request buffers until a later call.
    pub fn probe(&mut self, s: &[Tuple], sink: &mut impl Sink) {
        let mut answer = |within, probes: &[Tuple]| self.lookups.answer(&*self.index, within, probes, sink);
        match self.buffers.as_mut().zip(self.index.hierarchy()) {
            Some((buffers, tree)) => buffers.push(tree, s, &mut answer),
            None => answer(Subtree::ALL, s),
        }
    }

    /// Joins the probes that still wait.
    pub fn finish(mut self, sink: &mut impl Sink) {
        if let Some((buffers, tree)) = self.buffers.as_mut().zip(self.index.hierarchy()) {
            buffers
                .flush(tree, &mut |within, probes| self.lookups.answer(&*self.index, within, probes, sink));
        }
    }
}

/// Where the time of plain probing goes. A sum over threads adds up their seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub probes: u64,
    /// In models, hash functions or inner nodes.
    pub predict_seconds: f64,
    pub search_seconds: f64,
    /// The cache lines of entries that the searches read.
    pub steps: u64,
}

impl std::iter::Sum for Profile {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |all, part| Self {
            probes: all.probes + part.probes,
            predict_seconds: all.predict_seconds + part.predict_seconds,
            search_seconds: all.search_seconds + part.search_seconds,
            steps: all.steps + part.steps,
        })
    }
}

/// Looks up `s` as [`Probing::PLAIN`] does, and times both passes over each batch.
pub fn profile(simd: Simd, structure: &dyn Structure, image: &[u64], s: &[Tuple]) -> Profile {
    let (index, _) = image::open(simd, structure, image);
    let mut searcher = Searcher::new(simd, false);
    let mut hints = [0; BATCH];
    let mut values = [0; BATCH];
    let time = |batch: &[Tuple]| {
        let (hints, values) = (&mut hints[..batch.len()], &mut values[..batch.len()]);
        let start = Instant::now();
        index.predict(Subtree::ALL, batch, hints, false);
        let predicted = Instant::now();
        let steps = index.search(&mut searcher, batch, hints, values);
        black_box(values);
        let search_seconds = predicted.elapsed().as_secs_f64();
        Profile {
            probes: batch.len() as u64,
            predict_seconds: (predicted - start).as_secs_f64(),
            search_seconds,
            steps,
        }
    };
    s.chunks(BATCH).map(time).sum()
}
