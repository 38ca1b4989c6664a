//! The chained table.
//!
//! ```text
//! heads                 entries   key  sum  count  next
//! slot 0:  0            0          0    0     0     0      ends every chain
//! slot 1:  3            1         17    4     1     0
//! slot 2:  2            2         40    9     2     0      two rows have the key 40
//! slot 3:  0            3         23    5     1     1      slot 1 has the chain 23, 17
//! ...
//! ```

use std::hint::select_unpredictable as select;

use super::rows::Rows;
use super::{BATCH, Head, Sides, batches, prefetch_batch};
use crate::format::Format;
use crate::simd::prefetch_if;
use crate::sink::Summary;

#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    key: u64,
    /// The word that [`Rows`] keeps.
    sum: u64,
    count: u32,
    /// The next entry of the chain, or 0.
    next: u32,
}

/// Writes the slot of each tuple of a batch.
pub(super) type Place<'a, T> = &'a dyn Fn(&[T], &mut [u32]);

pub(super) struct Chained<'a, F: Format, H> {
    pub sides: Sides<'a, F>,
    pub place: Place<'a, F::Tuple>,
    /// At first, all are 0.
    pub heads: &'a mut [H],
    /// One more than there are tuples to build on.
    pub entries: &'a mut [Entry],
}

impl<F: Format, H: Head> Chained<'_, F, H> {
    /// Gives up and returns false as soon as an insertion passes more than `longest` entries.
    #[inline(always)]
    pub fn build(&mut self, longest: usize, rows: &mut impl Rows) -> bool {
        let Sides { format, prefetching, .. } = self.sides;
        let (heads, entries) = (&mut *self.heads, &mut *self.entries);
        let entry = |tuple, next: usize| Entry {
            key: format.key(tuple),
            sum: format.row(tuple),
            count: 1,
            next: next as u32,
        };
        let mut places = [0; BATCH];
        let mut used = 0;
        for (batch, coming) in batches(self.sides.build) {
            (self.place)(batch, &mut places[..batch.len()]);
            // A tuple that finds its chain empty is entered without a branch; the others wait.
            let (mut waiting, mut left) = ([0u8; BATCH], 0);
            for (index, (&tuple, &slot)) in batch.iter().zip(&places).enumerate() {
                prefetch_if(prefetching, coming, index);
                let head = &mut heads[slot as usize];
                let empty = head.get() == 0;
                entries[used + 1] = entry(tuple, 0);
                used += usize::from(empty);
                *head = H::new(select(empty, used, head.get()));
                waiting[left % BATCH] = index as u8;
                left += usize::from(!empty);
            }
            for &index in &waiting[..left] {
                let tuple = batch[usize::from(index)];
                let head = &mut heads[places[usize::from(index)] as usize];
                let (mut at, mut steps) = (head.get(), 0);
                while at != 0 && entries[at].key != format.key(tuple) {
                    (at, steps) = (entries[at].next as usize, steps + 1);
                    if steps > longest {
                        return false;
                    }
                }
                if at == 0 {
                    used += 1;
                    entries[used] = entry(tuple, head.get());
                    *head = H::new(used);
                } else {
                    let Entry { sum, count, .. } = &mut entries[at];
                    *sum = rows.add(Summary { count: u64::from(*count), sum: *sum }, format.row(tuple));
                    *count += 1;
                }
            }
        }
        true
    }

    #[inline(always)]
    pub fn probe<R: Rows>(&self, mut rows: R) -> R {
        let Sides { format, prefetching, .. } = self.sides;
        let (heads, entries) = (&*self.heads, &*self.entries);
        let mut places = [0; BATCH];
        // Each round takes every unfinished probe one step down its chain, with no branch on a key.
        // `open` lists those probes, each as its index in the batch and its next entry.
        let mut open = [(0u32, 0u32); BATCH];
        for (batch, coming) in batches(self.sides.probe) {
            (self.place)(batch, &mut places[..batch.len()]);
            for slot in &mut places[..batch.len()] {
                *slot = heads[*slot as usize].get() as u32;
                prefetch_if(prefetching, entries, *slot as usize);
            }
            prefetch_batch(prefetching, coming);
            let mut left = 0;
            rows.meet(batch.iter().zip(&places).enumerate().map(|(index, (&tuple, &first))| {
                let (found, next) = step(format.key(tuple), &entries[first as usize]);
                open[left % BATCH] = (index as u32, next);
                left += usize::from(next != 0);
                (found, format.row(tuple))
            }));
            while left > 0 {
                rows.meet((0..std::mem::take(&mut left)).map(|turn| {
                    let (index, at) = open[turn];
                    let tuple = batch[index as usize];
                    let (found, next) = step(format.key(tuple), &entries[at as usize]);
                    open[left % BATCH] = (index, next);
                    left += usize::from(next != 0);
                    (found, format.row(tuple))
                }));
            }
        }
        rows
    }
}

/// The rows that an entry has for `key`, and the entry to try next, or 0.
#[inline(always)]
fn step(key: u64, entry: &Entry) -> (Summary, u32) {
    let hit = select(entry.key == key, u64::MAX, 0);
    (Summary { count: u64::from(entry.count) & hit, sum: entry.sum & hit }, entry.next & !hit as u32)
}
