//! The stages of the partitioned and the non-partitioned hash joins.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use ljcoord_kernels::hash::{LocalTable, Placement, SharedTable};
use ljcoord_kernels::partition::{Part, split};
use ljcoord_kernels::sink::{Sink, Tally};
use ljcoord_kernels::{Tuple, total_len};
use ljcoord_protocol::{Area, share};

use crate::Worker;
use crate::sort_join::rows_with;

/// A build side with more tuples than this is partitioned again.
const MOST_BUILT: usize = 1 << 20;
/// Tuples that a thread takes at a time from a node's chunk.
const MORSEL: usize = 1 << 16;

impl Worker {
    /// Each partition's table is built on its smaller side. Large tasks go first, and a probe side
    /// that dwarfs its table is shared among threads, which each build their own.
    pub(crate) fn hash_join(&self, placement: Placement) -> Tally {
        let partitions = 0..self.run.claimed[0].partitions.len();
        let mut pairs: Vec<_> = partitions
            .map(|place| self.run.claimed.each_ref().map(|side| side.fragments(place, &self.areas)))
            .collect();
        pairs.iter_mut().for_each(|pair| pair.sort_by_key(|side| total_len(side)));
        pairs.sort_by_cached_key(|[_, probe]| Reverse(total_len(probe)));
        let tasks = pairs.iter().flat_map(|[build, probe]| {
            let parts = (total_len(probe) / (8 * total_len(build)).max(MORSEL)).clamp(1, self.pool.threads());
            (0..parts).map(move |part| (build, &probe[share(probe.len(), part, parts)]))
        });
        let by_thread = self.pool.stealing(tasks, |tasks| {
            let (mut table, mut tally) = (LocalTable::new(self.simd), Tally::default());
            for (build, probe) in tasks {
                let most = if total_len(build) > MOST_BUILT { MOST_BUILT } else { usize::MAX };
                split(build, probe, most, &mut |part| match part {
                    Part::Mixed { r, s } => tally += table.count(placement, r, s),
                    Part::OneKey { key, r, s } => tally.cross(rows_with(key, r), rows_with(key, s)),
                });
            }
            tally
        });
        by_thread.into_iter().sum()
    }

    fn table_words(&self) -> &[std::sync::atomic::AtomicU64] {
        let rows = self.geometry.rows[self.geometry.smaller_side()];
        &self.areas.segment(Area::Table).atomic_words()[..SharedTable::words(rows)]
    }

    pub(crate) fn clear_table(&self) {
        let (words, before) = (self.table_words(), self.geometry.threads[..self.node].iter().sum::<usize>());
        self.pool.each(|thread| {
            let own = share(words.len(), before + thread, self.geometry.all_threads());
            words[own].iter().for_each(|word| word.store(0, Relaxed));
        });
    }

    /// Runs `work` on the shared table and every morsel of this node's chunk of a relation.
    fn with_table(&self, side: usize, work: impl Fn(&SharedTable, &[Tuple]) -> Tally + Sync) -> Tally {
        let table = SharedTable::new(self.simd, self.table_words(), self.run.spread.as_ref());
        let chunk = &self.areas.own(Area::INPUTS[side])[..self.geometry.chunk(side, self.node).len()];
        let by_thread = self.pool.stealing(chunk.chunks(MORSEL), |morsels| {
            morsels.map(|morsel| work(&table, morsel)).sum::<Tally>()
        });
        by_thread.into_iter().sum()
    }

    pub(crate) fn build_table(&self) {
        self.with_table(self.geometry.smaller_side(), |table, morsel| {
            table.insert(morsel);
            Tally::default()
        });
    }

    pub(crate) fn probe_table(&self) -> Tally {
        self.with_table(1 - self.geometry.smaller_side(), |table, morsel| table.probe(morsel))
    }
}
