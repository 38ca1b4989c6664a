//! The sort and join stages of a learned sort join.

use ljcoord_kernels::partition::{Extent, Part, slice, split};
use ljcoord_kernels::simd::Simd;

use ljcoord_kernels::sort::{ModelSorter, bitonic};
use ljcoord_kernels::{Tuple, grown, total_len};
use ljcoord_protocol::{Area, Sorter, Worked, share};

use crate::Worker;
use crate::claimed::Fragment;
use crate::matches::nothing_left;

/// A partition with more tuples than this is split again.
const MOST_TUPLES: usize = 1 << 18;

/// One thread's sort, with the buffers that it keeps between partitions.
struct Sorting {
    simd: Simd,
    sorter: Sorter,
    by_model: ModelSorter,
    spare: Vec<Tuple>,
}

impl Sorting {
    fn new(simd: Simd, sorter: Sorter) -> Self {
        Self { simd, sorter, by_model: ModelSorter::new(simd), spare: Vec::new() }
    }

    fn sort(&mut self, fragments: &[&[Tuple]], presorted: bool, out: &mut [Tuple]) {
        if !presorted && self.sorter == Sorter::Model {
            return self.by_model.sort(fragments, out);
        }
        let mut filled = 0;
        for fragment in fragments {
            out[filled..][..fragment.len()].copy_from_slice(fragment);
            filled += fragment.len();
        }
        if !presorted {
            bitonic::sort(self.simd, out, grown(&mut self.spare, filled));
        }
    }
}

/// The fragments of R and of S that one thread joins at a time.
pub(crate) type Task<'a> = [Vec<&'a [Tuple]>; 2];

impl Worker {
    /// A task for each partition. One that would hold up the node, a hot key above all, is divided on
    /// its larger side, unless its matches are wanted in key order.
    pub(crate) fn tasks(&self) -> Vec<Task<'_>> {
        let (sides, threads) = (&self.run.claimed, self.pool.threads());
        let fair = (sides[0].tuples() + sides[1].tuples()) / threads / 8 + 1;
        let mut tasks = Vec::new();
        for place in 0..sides[0].partitions.len() {
            let lens = sides.each_ref().map(|side| side.tuples_in(place));
            let larger = usize::from(lens[1] >= lens[0]);
            let parts = if self.lists_in_order() { 1 } else { (lens[larger] / fair).clamp(1, threads) };
            for part in 0..parts {
                let mut task = sides.each_ref().map(|side| side.fragments(place, &self.areas));
                let (wanted, mut passed) = (share(lens[larger], part, parts), 0);
                for fragment in &mut task[larger] {
                    let own = wanted.start.saturating_sub(passed)..wanted.end.saturating_sub(passed);
                    passed += fragment.len();
                    let kept = slice(std::iter::once(Extent { start: 0, len: fragment.len() }), own).next();
                    *fragment = kept.map_or(&[], |extent| &fragment[extent.range()]);
                }
                task[larger].retain(|fragment| !fragment.is_empty());
                tasks.push(task);
            }
        }
        tasks
    }

    pub(crate) fn sort_join(&self, sorter: Sorter) -> Worked {
        self.sort_and_merge(
            || Sorting::new(self.simd, sorter),
            |sorting, side, fragments, out| sorting.sort(fragments, self.run.presorted[side], out),
        )
    }

    /// Sorts both sides of each task, with each thread's own sorter, and joins them while they are in the cache.
    pub(crate) fn sort_and_merge<S>(
        &self,
        sorter: impl Fn() -> S + Sync,
        sort: impl Fn(&mut S, usize, &[&[Tuple]], &mut [Tuple]) + Sync,
    ) -> Worked {
        self.join_tasks(
            self.tasks().into_iter(),
            || (sorter(), Vec::new(), Vec::new()),
            |(sorter, r_buffer, s_buffer), [r, s], matches| {
                split(&r, &s, MOST_TUPLES, &mut |part| match part {
                    Part::Mixed { r, s } => {
                        let (r_sorted, s_sorted) =
                            (grown(r_buffer, total_len(r)), grown(s_buffer, total_len(s)));
                        sort(sorter, 0, r, r_sorted);
                        sort(sorter, 1, s, s_sorted);
                        matches.merge(r_sorted, s_sorted);
                    }
                    Part::OneKey { key, r, s } => matches.one_key(key, r, s),
                })
            },
            nothing_left,
        )
    }

    /// Afterwards each partition is one sorted fragment, and a relation's follow each other.
    pub(crate) fn sort(&mut self, sorter: Sorter) {
        let mut extents = Vec::new();
        self.areas.writing(Area::Sorted, |mut free: &mut [Tuple], areas| {
            let (mut tasks, mut start) = (Vec::new(), 0);
            for (claimed, presorted) in self.run.claimed.iter().zip(self.run.presorted) {
                for place in 0..claimed.partitions.len() {
                    let fragments = claimed.fragments(place, areas);
                    let len = total_len(&fragments);
                    tasks.push((
                        fragments,
                        presorted,
                        free.split_off_mut(..len).expect("the plan reserves room"),
                    ));
                    extents.push(Extent { start, len });
                    start += len;
                }
            }
            self.pool.stealing(tasks.into_iter(), |tasks| {
                let mut sorting = Sorting::new(self.simd, sorter);
                tasks.for_each(|(fragments, presorted, out)| sorting.sort(&fragments, presorted, out));
            });
        });
        let partitions = self.run.claimed.iter_mut().flat_map(|claimed| &mut claimed.partitions);
        partitions.zip(extents).for_each(|(fragments, extent)| {
            *fragments = vec![Fragment { node: self.node, area: Area::Sorted, extent }]
        });
    }

    /// S's model, asked for the first and last key of a partition of R, names the partitions to join.
    pub(crate) fn chunked_join(&self) -> Worked {
        let ([r, s], model) = (&self.run.claimed, self.run.model(1));
        self.join_tasks(
            0..r.partitions.len(),
            || (),
            |(), place, matches| {
                let chunk = r.fragments(place, &self.areas)[0];
                let (Some(first), Some(last)) = (chunk.first(), chunk.last()) else { return };
                for partition in model.partition(first.key)..=model.partition(last.key) {
                    let other = overlap(s.fragments(partition as usize - s.first, &self.areas)[0], chunk);
                    matches.merge(overlap(chunk, other), other);
                }
            },
            nothing_left,
        )
    }
}

/// The part of `sorted` that lies within the key range of `other`.
pub(crate) fn overlap<'a>(sorted: &'a [Tuple], other: &[Tuple]) -> &'a [Tuple] {
    let (Some(first), Some(last)) = (other.first(), other.last()) else { return &[] };
    &sorted[sorted.partition_point(|tuple| tuple.key < first.key)
        ..sorted.partition_point(|tuple| tuple.key <= last.key)]
}
