//! The stages of the partitioned and the non-partitioned hash joins.

use std::cmp::Reverse;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ljcoord_kernels::hash::{Link, LocalTable, Placement, SharedTable};
use ljcoord_kernels::partition::{Part, split};
use ljcoord_kernels::total_len;
use ljcoord_protocol::{Area, Worked, share};

use crate::matches::{Matches, nothing_left};
use crate::sort_join::Task;
use crate::{MORSEL, Worker};

/// A build side with more tuples than this is partitioned again.
const MOST_BUILT: usize = 1 << 20;

impl Worker {
    /// Each task's table is built on its smaller side. Large tasks go first.
    pub(crate) fn hash_join(&self, placement: Placement) -> Worked {
        let mut tasks = self.tasks();
        tasks.sort_by_cached_key(|[r, s]| Reverse(total_len(r) + total_len(s)));
        let join = |table: &mut LocalTable, [r, s]: Task, matches: &mut Matches| {
            let swapped = total_len(&s) < total_len(&r);
            let (build, probe) = if swapped { (s, r) } else { (r, s) };
            let most = if total_len(&build) > MOST_BUILT { MOST_BUILT } else { usize::MAX };
            matches.swap_sides(swapped);
            split(&build, &probe, most, &mut |part| match (part, &mut matches.pairs) {
                (Part::Mixed { r, s }, Some(pairs)) => table.list(placement, r, s, pairs),
                (Part::Mixed { r, s }, None) => matches.worked.tally += table.count(placement, r, s),
                (Part::OneKey { key, r, s }, _) => matches.one_key(key, r, s),
            });
        };
        self.join_tasks(tasks.into_iter(), || LocalTable::new(self.simd), join, nothing_left)
    }

    /// The table's words, and the links that follow them when matches are listed.
    fn table_words(&self) -> (&[AtomicU64], &[Link]) {
        let rows = self.geometry.rows[self.geometry.smaller_side()];
        let (words, rest) = self.areas.segment(Area::Table).atomic_words().split_at(SharedTable::words(rows));
        (words, rest.as_chunks().0)
    }

    pub(crate) fn clear_table(&self) {
        let (words, before) =
            (self.table_words().0, self.geometry.threads[..self.node].iter().sum::<usize>());
        self.pool.each(|thread| {
            let own = share(words.len(), before + thread, self.geometry.all_threads());
            words[own].iter().for_each(|word| word.store(0, Relaxed));
        });
    }

    fn table(&self) -> (SharedTable<'_>, &[Link]) {
        let (words, links) = self.table_words();
        (SharedTable::new(self.simd, words, self.run.spread.as_ref()), links)
    }

    pub(crate) fn build_table(&self) {
        let ((table, links), side) = (self.table(), self.geometry.smaller_side());
        let firsts = self.geometry.chunk(side, self.node).step_by(MORSEL);
        self.pool.stealing(self.chunk(side).chunks(MORSEL).zip(firsts), |morsels| {
            morsels.for_each(|(morsel, first)| match self.outlet {
                Some(_) => table.insert_linked(morsel, links, first),
                None => table.insert(morsel),
            })
        });
    }

    pub(crate) fn probe_table(&self) -> Worked {
        let ((table, links), side) = (self.table(), 1 - self.geometry.smaller_side());
        let probe = |(): &mut (), morsel: &_, matches: &mut Matches| {
            matches.swap_sides(side == 0);
            match &mut matches.pairs {
                Some(pairs) => table.list(morsel, links, pairs),
                None => matches.worked.tally += table.probe(morsel),
            }
        };
        self.join_tasks(self.chunk(side).chunks(MORSEL), || (), probe, nothing_left)
    }
}
