//! The first pass over a partition, which brings its fragments into the cache.

use crate::format::Format;
use crate::model::KeyRange;
use crate::simd::prefetch_if;

/// Gives `visit` all tuples in their order, a few at a time.
#[inline(always)]
pub(crate) fn scan<T>(prefetching: bool, fragments: &[&[T]], mut visit: impl FnMut(&[T])) {
    const GROUP: usize = 8;
    const AHEAD_BYTES: usize = 2048;
    let ahead = AHEAD_BYTES / size_of::<T>();
    for (number, &fragment) in fragments.iter().enumerate() {
        // The hardware cannot guess where the next fragment lies, so the end of this one prefetches its start.
        let next = fragments.get(number + 1).copied().unwrap_or(fragment);
        let (groups, rest) = fragment.as_chunks::<GROUP>();
        for (group, start) in groups.iter().zip((0..).step_by(GROUP)) {
            let beyond = (start + ahead).checked_sub(fragment.len());
            let (coming, index) = beyond.map_or((fragment, start + ahead), |index| (next, index));
            for line in (0..GROUP).step_by(64 / size_of::<T>()) {
                prefetch_if(prefetching, coming, index + line);
            }
            visit(group);
        }
        prefetch_if(prefetching, next, 0);
        visit(rest);
    }
}

/// A [`scan`] that finds the least and the greatest key. Of no tuples, the former is the greater.
#[inline(always)]
pub(crate) fn key_range<F: Format>(
    prefetching: bool,
    format: F,
    fragments: &[&[F::Tuple]],
    mut visit: impl FnMut(&[F::Tuple]),
) -> KeyRange {
    let mut low = u64::MAX;
    let mut high = 0;
    scan(
        prefetching,
        fragments,
        #[inline(always)]
        |tuples| {
            for &tuple in tuples {
                (low, high) = (low.min(format.key(tuple)), high.max(format.key(tuple)));
            }
            visit(tuples);
        },
    );
    KeyRange { low, high }
}
