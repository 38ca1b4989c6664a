//! The stages of MWAY and MPSM, which sort before the shuffle and so move sorted runs.

use std::time::Instant;

use ljcoord_kernels::merge::{Counter, FoldedRange};
use ljcoord_kernels::partition::{Buckets, Extent, Part, Rule, split};
use ljcoord_kernels::sink::{Sink, Tally};
use ljcoord_kernels::sort::{Method, RunSorter};
use ljcoord_kernels::{Tuple, grown, total_len};
use ljcoord_protocol::{Area, Worked, share};

use crate::Worker;
use crate::sort_join::rows_with;

/// A merge task with more tuples than this is split again.
const MOST_MERGED: usize = 1 << 18;

/// Sorts each bucket where it lies. `own` is the stretch of the scratch area that starts at `base`.
fn sort_in_place(sorter: &mut RunSorter, buckets: &Buckets, own: &mut [Tuple], base: usize) {
    let mut buffer = Vec::new();
    for extents in buckets {
        let fragments: Vec<_> =
            extents.iter().map(|extent| &own[extent.start - base..][..extent.len]).collect();
        let sorted = grown(&mut buffer, total_len(&fragments));
        sorter.sort(&fragments, sorted);
        let mut rest = &*sorted;
        for extent in extents {
            own[extent.start - base..][..extent.len].copy_from_slice(&rest[..extent.len]);
            rest = &rest[extent.len..];
        }
    }
}

/// Cuts a sorted run, which lies in `extents`, into the buckets of `ranges`.
fn cut(ranges: &Rule, extents: &[Extent], own: &[Tuple], base: usize) -> Buckets {
    let mut buckets = vec![Vec::new(); ranges.buckets() as usize];
    for &Extent { mut start, len } in extents {
        let mut rest = &own[start - base..][..len];
        while let [first, .., last] | [first @ last] = rest {
            let bucket = ranges.bucket(first.key);
            let within = |tuple: &Tuple| ranges.bucket(tuple.key) == bucket;
            let len = if within(last) { rest.len() } else { rest.partition_point(within) };
            buckets[bucket as usize].push(Extent { start, len });
            (start, rest) = (start + len, &rest[len..]);
        }
    }
    buckets
}

impl Worker {
    /// Runs `work` on each thread with its scratch, where that starts and its buckets, which are then
    /// published anew.
    fn rework(
        &mut self,
        work: impl Fn([&[Tuple]; 2], &mut [Tuple], usize, &mut [Buckets; 2]) + Sync,
    ) -> [Vec<usize>; 2] {
        let (room, mut by_thread) =
            (self.geometry.scratch_tuples(self.run.fanout()), std::mem::take(&mut self.run.buckets));
        self.areas.writing(Area::Scratch, |scratch: &mut [Tuple], areas| {
            self.pool.each_with(scratch.chunks_mut(room).zip(&mut by_thread), |thread, (own, buckets)| {
                let rows =
                    |side| share(self.geometry.chunk(side, self.node).len(), thread, self.pool.threads());
                work(
                    [0, 1].map(|side| &areas.own(Area::INPUTS[side])[rows(side)]),
                    own,
                    thread * room,
                    buckets,
                );
            })
        });
        self.publish(by_thread)
    }

    /// Sorts each thread's partitions of `sides` into one run a side, and cuts it anew by `ranges`.
    pub(crate) fn sort_partitions(
        &mut self,
        method: Method,
        sides: &[usize],
        ranges: Option<&Rule>,
    ) -> [Vec<usize>; 2] {
        let simd = self.simd;
        self.rework(|_, own, base, buckets| {
            let mut sorter = RunSorter::new(simd, method);
            for &side in sides {
                sort_in_place(&mut sorter, &buckets[side], own, base);
                if let Some(ranges) = ranges {
                    buckets[side] = cut(ranges, &buckets[side].concat(), own, base);
                }
            }
        })
    }

    /// Sorts each thread's rows of the relation that was not partitioned, in one call.
    pub(crate) fn sort_unpartitioned(&mut self, method: Method) -> [Vec<usize>; 2] {
        let (Some(side), Some(ranges)) = (self.run.unpartitioned, self.run.rule.clone()) else {
            unreachable!("the plan leaves a relation out of its range partitioning");
        };
        let (simd, skip) = (self.simd, side * self.geometry.shape(0, ranges.buckets()).capacity());
        self.rework(|inputs, own, base, buckets| {
            let len = inputs[side].len();
            RunSorter::new(simd, method).sort(&[inputs[side]], &mut own[skip..][..len]);
            buckets[side] = cut(&ranges, &[Extent { start: base + skip, len }], own, base);
        })
    }

    /// MWAY's end: merges each range's runs while they are in the cache, and joins the two results.
    pub(crate) fn merge_join(&self) -> Worked {
        self.each_range(|ranges, worked| {
            let (mut merger, mut counter) = (RunSorter::new(self.simd, Method::Merge), Counter::default());
            let (mut r_buffer, mut s_buffer) = (Vec::new(), Vec::new());
            for [r, s] in ranges {
                split(&r, &s, MOST_MERGED, &mut |part| match part {
                    Part::Mixed { r, s } => {
                        let (r_merged, s_merged) =
                            (grown(&mut r_buffer, total_len(r)), grown(&mut s_buffer, total_len(s)));
                        merger.sort(r, r_merged);
                        merger.sort(s, s_merged);
                        joining(worked, |tally| *tally += counter.count(r_merged, s_merged));
                    }
                    Part::OneKey { key, r, s } => {
                        joining(worked, |tally| tally.cross(rows_with(key, r), rows_with(key, s)))
                    }
                });
            }
        })
    }

    /// MPSM's end: sorts each range of the smaller relation, and joins it with every run of the other.
    pub(crate) fn range_join(&self, method: Method) -> Worked {
        let private = self.geometry.smaller_side();
        self.each_range(|ranges, worked| {
            let (mut sorter, mut buffer) = (RunSorter::new(self.simd, method), Vec::new());
            let mut folded = FoldedRange::default();
            for sides in ranges {
                let sorted = grown(&mut buffer, total_len(&sides[private]));
                sorter.sort(&sides[private], sorted);
                joining(worked, |tally| {
                    folded.fold(sorted);
                    sides[1 - private].iter().for_each(|run| *tally += folded.count(run));
                });
            }
        })
    }

    /// Lets each thread's `work` steal this node's ranges. Time outside `joining` counts as sorting.
    fn each_range(
        &self,
        work: impl Fn(&mut dyn Iterator<Item = [Vec<&[Tuple]>; 2]>, &mut Worked) + Sync,
    ) -> Worked {
        let by_thread = self.pool.stealing(self.tasks().into_iter(), |tasks| {
            let (started, mut worked) = (Instant::now(), Worked::default());
            work(tasks, &mut worked);
            Worked { sort_seconds: started.elapsed().as_secs_f64() - worked.join_seconds, ..worked }
        });
        by_thread.into_iter().sum()
    }
}

fn joining(worked: &mut Worked, join: impl FnOnce(&mut Tally)) {
    let started = Instant::now();
    join(&mut worked.tally);
    worked.join_seconds += started.elapsed().as_secs_f64();
}
