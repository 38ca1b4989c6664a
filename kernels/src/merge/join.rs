//! The merge join, for 1:1, 1:n and n:m keys.

use std::hint::select_unpredictable as select;

use crate::sink::{Sink, Tally};
use crate::{Tuple, grown};

/// Feeds `sink` the matches of two sorted slices, in key order.
pub fn join(r: &[Tuple], s: &[Tuple], sink: &mut impl Sink) {
    let mut i = 0;
    let mut j = 0;
    while i < r.len() && j < s.len() {
        let key = r[i].key.min(s[j].key);
        let run = |side: &[Tuple]| side.iter().take_while(|tuple| tuple.key == key).count();
        let (r_run, s_run) = (&r[i..i + run(&r[i..])], &s[j..j + run(&s[j..])]);
        sink.cross(r_run.iter().map(|tuple| tuple.payload), s_run.iter().map(|tuple| tuple.payload));
        (i, j) = (i + r_run.len(), j + s_run.len());
    }
}

/// Counts the matches of sorted slices without a branch on the keys, and keeps its buffers.
///
/// Each side is first folded into one group per key, with a count and a payload sum, so that
/// duplicates are never enumerated and every step of the merge is the same. That is done for one short
/// range of keys after the other, so that the groups stay in the first-level cache.
#[derive(Default)]
pub struct Counter {
    groups: [Vec<Group>; 2],
}

/// A distinct key, with the number and the payload sum of all tuples up to its last. The key's own count
/// and sum are the differences from the group before:
///
/// ```text
/// (key, payload)                   (5, 1) (5, 2)   (8, 4)
/// (key, count, sum)   (_, 0, 0)    (5, 2, 3)       (8, 3, 7)
/// ```
#[derive(Clone, Copy, Default)]
struct Group {
    key: u64,
    count: u64,
    sum: u64,
}

impl Counter {
    /// The most distinct keys of one side that are folded at a time.
    const WINDOW: usize = if cfg!(test) { 16 } else { 512 };

    pub fn count(&mut self, mut r: &[Tuple], mut s: &[Tuple]) -> Tally {
        let mut tally = Tally::default();
        while !r.is_empty() && !s.is_empty() {
            let window_end = |side: &[Tuple]| side[side.len().min(Self::WINDOW) - 1].key;
            let last_key = window_end(r).min(window_end(s));
            tally += self.count_window(take_up_to(&mut r, last_key), take_up_to(&mut s, last_key));
        }
        tally
    }

    fn count_window(&mut self, r: &[Tuple], s: &[Tuple]) -> Tally {
        let [r_groups, s_groups] = &mut self.groups;
        let r = fold(r, r_groups);
        let s = fold(s, s_groups);
        let mut tally = Tally::default();
        // Each step depends on the loads of the step before, so two independent merges are interleaved: one
        // up from the least keys and one down from the greatest. Index 0 holds the totals before any group.
        let mut i = 1;
        let mut j = 1;
        let mut i_top = r.len() - 1;
        let mut j_top = s.len() - 1;
        // Counts the matches of two groups. Returns 1 or 0 for whether R's key is at most S's, and likewise
        // for whether S's is at most R's.
        let mut meet = |i: usize, j: usize| {
            // SAFETY: both loops keep `1 <= i <= i_top < r.len()` and `1 <= j <= j_top < s.len()`.
            let [before_r, r, before_s, s] = unsafe {
                [r.get_unchecked(i - 1), r.get_unchecked(i), s.get_unchecked(j - 1), s.get_unchecked(j)]
            };
            let hit = select(r.key == s.key, u64::MAX, 0);
            let sums = r.sum.wrapping_sub(before_r.sum).wrapping_mul(s.sum.wrapping_sub(before_s.sum));
            tally.matches += ((r.count - before_r.count) * (s.count - before_s.count)) & hit;
            tally.checksum = tally.checksum.wrapping_add(sums & hit);
            (usize::from(r.key <= s.key), usize::from(s.key <= r.key))
        };
        while i < i_top && j < j_top {
            let ((r_low, s_low), (s_high, r_high)) = (meet(i, j), meet(i_top, j_top));
            (i, j, i_top, j_top) = (i + r_low, j + s_low, i_top - r_high, j_top - s_high);
        }
        while i <= i_top && j <= j_top {
            let (r_low, s_low) = meet(i, j);
            (i, j) = (i + r_low, j + s_low);
        }
        tally
    }
}

/// Takes the tuples with keys up to `last_key` from the front of `sorted`.
fn take_up_to<'a>(sorted: &mut &'a [Tuple], last_key: u64) -> &'a [Tuple] {
    // Only repeats of the last key can lie beyond the window.
    let ends_in_window = sorted.get(Counter::WINDOW).is_some_and(|next| next.key > last_key);
    let searched = if ends_in_window { &sorted[..Counter::WINDOW] } else { *sorted };
    let (taken, rest) = sorted.split_at(searched.partition_point(|tuple| tuple.key <= last_key));
    *sorted = rest;
    taken
}

/// Folds a window of sorted tuples into one group for each key, after a first group of zero totals.
fn fold<'a>(sorted: &[Tuple], groups: &'a mut Vec<Group>) -> &'a [Group] {
    let groups = grown(groups, Counter::WINDOW + 1);
    let mut group = Group { key: sorted.first().map_or(0, |first| !first.key), count: 0, sum: 0 };
    let mut last = 0;
    for tuple in sorted {
        last += usize::from(tuple.key != group.key);
        group = Group { key: tuple.key, count: group.count + 1, sum: group.sum.wrapping_add(tuple.payload) };
        groups[last] = group;
    }
    &groups[..=last]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, listed_pairs, reference_pairs, reference_tally, relations};

    proptest! {
        #![proptest_config(config(300))]

        #[test]
        fn equals_the_reference((mut r, mut s) in relations(300)) {
            let expected = reference_pairs(&r, &s);
            let tally = reference_tally(&r, &s);
            let keys = r.clone();
            r.sort_unstable();
            s.sort_unstable();
            let mut pairs = listed_pairs(|sink| join(&r, &s, sink));
            prop_assert!(pairs.is_sorted_by_key(|&[row, _]| keys[row as usize].key));
            pairs.sort_unstable();
            prop_assert_eq!(pairs, expected);
            let mut counter = Counter::default();
            counter.count(&s, &r);
            prop_assert_eq!(counter.count(&r, &s), tally);
        }
    }
}
