//! The stages of MWAY and MPSM, which sort before the shuffle and so move sorted runs.

use ljcoord_kernels::merge::FoldedRange;
use ljcoord_kernels::partition::{Buckets, Extent, Rule};

use ljcoord_kernels::sort::{Method, RunSorter};
use ljcoord_kernels::{Tuple, grown, total_len};
use ljcoord_protocol::{Area, Worked, share};

use crate::Worker;
use crate::matches::nothing_left;
use crate::sort_join::overlap;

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
        self.sort_and_merge(
            || RunSorter::new(self.simd, Method::Merge),
            |merger, _, runs, out| merger.sort(runs, out),
        )
    }

    /// MPSM's end: sorts each range of the smaller relation, and joins it with every run of the other.
    /// For matches in key order, the runs are merged first.
    pub(crate) fn range_join(&self, method: Method) -> Worked {
        let private = self.geometry.smaller_side();
        let start = || (RunSorter::new(self.simd, method), Vec::new(), FoldedRange::default());
        self.join_tasks(
            self.tasks().into_iter(),
            start,
            |(sorter, buffer, folded), sides, matches| {
                let (sorted, runs) = (grown(buffer, total_len(&sides[private])), &sides[1 - private]);
                sorter.sort(&sides[private], sorted);
                matches.swap_sides(private == 1);
                if self.lists_in_order() {
                    let mut merged = vec![Tuple::default(); total_len(runs)];
                    RunSorter::new(self.simd, Method::Merge).sort(runs, &mut merged);
                    matches.merge(sorted, &merged);
                } else if matches.pairs.is_some() {
                    runs.iter().for_each(|run| matches.merge(overlap(sorted, run), run));
                } else {
                    matches.joining(|matches| {
                        folded.fold(sorted);
                        runs.iter().for_each(|run| matches.worked.tally += folded.count(run));
                    });
                }
            },
            nothing_left,
        )
    }
}
