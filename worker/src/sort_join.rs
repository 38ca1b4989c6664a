//! The sort and join stages of a learned sort join.

use std::time::Instant;

use ljcoord_kernels::merge::Counter;
use ljcoord_kernels::partition::{Extent, Part, slice, split};
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::sink::Sink;
use ljcoord_kernels::sort::{ModelSorter, bitonic};
use ljcoord_kernels::{Tuple, grown, total_len};
use ljcoord_protocol::{Area, Sorter, Worked, share};

use crate::Worker;
use crate::claimed::Fragment;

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

pub(crate) fn rows_with<'a>(key: u64, fragments: &'a [&[Tuple]]) -> impl Iterator<Item = u64> + Clone + 'a {
    fragments.iter().copied().flatten().filter(move |tuple| tuple.key == key).map(|tuple| tuple.payload)
}

/// The fragments of R and of S that one thread joins at a time.
type Task<'a> = [Vec<&'a [Tuple]>; 2];

impl Worker {
    /// A task for each partition. One that would hold up the node, a hot key above all, is divided on
    /// its larger side.
    pub(crate) fn tasks(&self) -> Vec<Task<'_>> {
        let (sides, threads) = (&self.run.claimed, self.pool.threads());
        let fair = (sides[0].tuples() + sides[1].tuples()) / threads / 8 + 1;
        let mut tasks = Vec::new();
        for place in 0..sides[0].partitions.len() {
            let lens = sides.each_ref().map(|side| side.tuples_in(place));
            let larger = usize::from(lens[1] >= lens[0]);
            let parts = (lens[larger] / fair).clamp(1, threads);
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
        let by_thread = self.pool.stealing(self.tasks().into_iter(), |tasks| {
            let (started, mut worked) = (Instant::now(), Worked::default());
            let (mut sorting, mut counter) = (Sorting::new(self.simd, sorter), Counter::default());
            let (mut r_buffer, mut s_buffer) = (Vec::new(), Vec::new());
            let mut visit = |part: Part| {
                let joining = match part {
                    Part::Mixed { r, s } => {
                        let (r_sorted, s_sorted) =
                            (grown(&mut r_buffer, total_len(r)), grown(&mut s_buffer, total_len(s)));
                        sorting.sort(r, self.run.presorted[0], r_sorted);
                        sorting.sort(s, self.run.presorted[1], s_sorted);
                        let joining = Instant::now();
                        worked.tally += counter.count(r_sorted, s_sorted);
                        joining
                    }
                    Part::OneKey { key, r, s } => {
                        let joining = Instant::now();
                        worked.tally.cross(rows_with(key, r), rows_with(key, s));
                        joining
                    }
                };
                worked.join_seconds += joining.elapsed().as_secs_f64();
            };
            tasks.for_each(|[r, s]| split(&r, &s, MOST_TUPLES, &mut visit));
            Worked { sort_seconds: started.elapsed().as_secs_f64() - worked.join_seconds, ..worked }
        });
        by_thread.into_iter().sum()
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
        let by_thread = self.pool.stealing(0..r.partitions.len(), |places| {
            let (started, mut worked, mut counter) = (Instant::now(), Worked::default(), Counter::default());
            for place in places {
                let chunk = r.fragments(place, &self.areas)[0];
                let (Some(first), Some(last)) = (chunk.first(), chunk.last()) else { continue };
                for partition in model.partition(first.key)..=model.partition(last.key) {
                    let other = overlap(s.fragments(partition as usize - s.first, &self.areas)[0], chunk);
                    worked.tally += counter.count(overlap(chunk, other), other);
                }
            }
            Worked { join_seconds: started.elapsed().as_secs_f64(), ..worked }
        });
        by_thread.into_iter().sum()
    }
}

/// The part of `sorted` that lies within the key range of `other`.
fn overlap<'a>(sorted: &'a [Tuple], other: &[Tuple]) -> &'a [Tuple] {
    let (Some(first), Some(last)) = (other.first(), other.last()) else { return &[] };
    &sorted[sorted.partition_point(|tuple| tuple.key < first.key)
        ..sorted.partition_point(|tuple| tuple.key <= last.key)]
}
