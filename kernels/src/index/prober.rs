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
    buffers: Option<Buffers<'a>>,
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
    /// The request buffers, if there are any, lie in `room` and suit `cache_bytes`, which is the thread's own cache.
    pub fn new(
        simd: Simd,
        structure: &dyn Structure,
        image: &'a [u64],
        probing: Probing,
        cache_bytes: usize,
        room: &'a mut [Tuple],
    ) -> Self {
        let simd = if probing.uses_simd { simd } else { Simd::PORTABLE };
        let (index, repeats) = image::open(simd, structure, image);
        let tree = index.hierarchy().filter(|_| probing.buffered);
        let buffers = tree.map(|tree| Buffers::new(tree, probing, cache_bytes, room));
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

    /// Looks up all `morsels` in batches, whatever the grouping is, because one lookup is too short to time.
    pub fn profile<'b>(mut self, morsels: impl Iterator<Item = &'b [Tuple]>) -> Profile {
        let started = Instant::now();
        let mut profile = Profile::default();
        let Lookups { searcher, hints, values, .. } = &mut self.lookups;
        let mut answer = |within, probes: &[Tuple]| {
            for batch in probes.chunks(BATCH) {
                let (hints, values) = (&mut hints[..batch.len()], &mut values[..batch.len()]);
                self.index.predict(within, batch, hints, searcher.prefetching);
                let predicted = Instant::now();
                profile.steps += self.index.search(searcher, batch, hints, values);
                black_box(values);
                profile.search_seconds += predicted.elapsed().as_secs_f64();
                profile.probes += batch.len() as u64;
            }
        };
        match self.buffers.as_mut().zip(self.index.hierarchy()) {
            Some((buffers, tree)) => {
                morsels.for_each(|morsel| buffers.push(tree, morsel, &mut answer));
                buffers.flush(tree, &mut answer);
            }
            None => morsels.for_each(|morsel| answer(Subtree::ALL, morsel)),
        }
        Profile { predict_seconds: started.elapsed().as_secs_f64() - profile.search_seconds, ..profile }
    }
}

/// Where the time of probing goes. A sum over threads adds up their seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub probes: u64,
    /// In models, hash functions or inner nodes, and in request buffers.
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
