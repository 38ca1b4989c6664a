//! The stages that read a node's own chunks: sampling and partitioning.

use ljcoord_kernels::partition::{Buckets, Stores, cut_sorted, scatter};
use ljcoord_kernels::{Tuple, sample};
use ljcoord_protocol::{Area, Sample, share};
use rayon::prelude::*;

use crate::areas::Areas;
use crate::{Worker, directory};

impl Worker {
    pub(crate) fn chunk_lens(&self) -> [usize; 2] {
        [0, 1].map(|side| self.geometry.chunk(side, self.node).len())
    }

    /// This node's tuples of a relation.
    pub(crate) fn chunk(&self, side: usize) -> &[Tuple] {
        &self.areas.own(Area::INPUTS[side])[..self.chunk_lens()[side]]
    }

    pub(crate) fn sample(&self, side: usize, count: usize, seed: u64) -> Sample {
        let chunk = self.chunk(side);
        let threads = self.pool.threads();
        let parts = self.pool.each(|thread| {
            let rows = share(chunk.len(), thread, threads);
            let stream = seed ^ ((self.node as u64) << 40 | (thread as u64) << 20 | (side as u64) << 19);
            // On unsorted input this stops within a few tuples.
            let sorted = chunk[rows.start.saturating_sub(1)..rows.end].is_sorted_by_key(|tuple| tuple.key);
            (sample::keys(&[&chunk[rows]], share(count, thread, threads).len(), stream), sorted)
        });
        let ends = || chunk.first().into_iter().chain(chunk.last()).map(|tuple| tuple.key).collect();
        let sorted_ends = parts.iter().all(|(_, sorted)| *sorted).then(ends);
        let mut keys: Vec<u64> = parts.into_iter().flat_map(|(keys, _)| keys).collect();
        self.pool.install(|| keys.par_sort_unstable());
        Sample { keys, sorted_ends }
    }

    /// Each thread partitions its rows and publishes its directories. Returns the node's histograms.
    pub(crate) fn partition(&mut self, stores: Stores) -> [Vec<usize>; 2] {
        let (lens, threads, fanout) = (self.chunk_lens(), self.pool.threads(), self.run.fanout());
        let room = self.geometry.scratch_tuples(fanout);
        let partition = |areas: &Areas, thread: usize, scratch: &mut [Tuple]| {
            [0, 1].map(|side| {
                if self.run.unpartitioned == Some(side) {
                    return vec![Vec::new(); fanout as usize];
                }
                let rows = share(lens[side], thread, threads);
                let input = &areas.own(Area::INPUTS[side])[rows.clone()];
                let (mut buckets, base) = if self.run.presorted[side] {
                    (cut_sorted(input, fanout, |key| self.run.model(side).partition(key)), rows.start)
                } else {
                    let (shape, skip) =
                        (self.geometry.shape(side, fanout), side * self.geometry.shape(0, fanout).capacity());
                    let classify = |batch: &[Tuple], out: &mut [u32]| match &self.run.rule {
                        Some(rule) => rule.buckets_of(self.simd, batch, out),
                        None => self.run.model(side).partitions_of(self.simd, batch, out),
                    };
                    (
                        scatter(self.simd, stores, shape, input, &mut scratch[skip..], &classify),
                        thread * room + skip,
                    )
                };
                buckets.iter_mut().flatten().for_each(|extent| extent.start += base);
                buckets
            })
        };
        let by_thread = if self.run.presorted == [true; 2] {
            self.pool.each(|thread| partition(&self.areas, thread, &mut []))
        } else {
            self.areas.writing(Area::Scratch, |scratch: &mut [Tuple], areas| {
                self.pool
                    .each_with(scratch.chunks_mut(room), |thread, scratch| partition(areas, thread, scratch))
            })
        };
        self.publish(by_thread)
    }

    /// Writes each thread's directories, and returns the node's histograms.
    pub(crate) fn publish(&mut self, by_thread: Vec<[Buckets; 2]>) -> [Vec<usize>; 2] {
        let (fanout, words) = (self.run.fanout(), self.geometry.directory_words(self.run.fanout()));
        self.areas.writing(Area::Directory, |directories: &mut [usize], _| {
            self.pool.each_with(directories.chunks_mut(2 * words), |thread, both| {
                by_thread[thread]
                    .iter()
                    .zip(both.chunks_mut(words))
                    .for_each(|(buckets, words)| directory::write(buckets, words));
            })
        });
        let tuples = |side: usize, bucket: usize| {
            by_thread.iter().flat_map(|sides| &sides[side][bucket]).map(|e| e.len).sum()
        };
        let histograms = [0, 1].map(|side| (0..fanout as usize).map(|bucket| tuples(side, bucket)).collect());
        self.run.buckets = by_thread;
        histograms
    }

    pub(crate) fn copy(&mut self) {
        let (lens, threads) = (self.chunk_lens(), self.pool.threads());
        self.areas.writing(Area::Scratch, |scratch: &mut [Tuple], areas: &Areas| {
            self.pool.each_with(scratch.chunks_mut(self.geometry.scratch_tuples(1)), |thread, scratch| {
                let [r, s] =
                    [0, 1].map(|side| &areas.own(Area::INPUTS[side])[share(lens[side], thread, threads)]);
                scratch[..r.len()].copy_from_slice(r);
                scratch[r.len()..][..s.len()].copy_from_slice(s);
            })
        });
    }
}
