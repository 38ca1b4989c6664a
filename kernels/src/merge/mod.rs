//! The merge join of two sorted runs, for 1:1, 1:n and n:m keys.
//!
//! A merge that takes one tuple a step waits for each comparison before it can load again. This one takes
//! a *block* from each side, with a tuple for each lane of a vector. It compares all their pairs at once, and
//! then leaves behind each block that can have no further partner:
//!
//! ```text
//! R   [ 1  3  3  7 ] 8 ...       7 is not below S's next key, so this block stays
//! S   [ 2  3  5  6 ] 7 ...       6 is below R's next key, so this block is done
//! ```
//!
//! # Invariants
//!
//! - Every tuple that has been left behind has met all its partners, and no two blocks meet twice.
//! - Neither block is done only if one key goes on beyond both. Its runs are then joined as a whole, so
//!   that counting never enumerates the pairs of a frequent key.

mod block;

use std::hint::select_unpredictable as select;

use block::{Partners, partners};

use crate::format::Format;
use crate::simd::{Isa, Simd, lanes, sum_of_lanes, with_isa};
use crate::sink::{Pairs, Sink, Tally};

/// Counts the matches.
pub fn count<F: Format>(simd: Simd, format: F, r: &[F::Tuple], s: &[F::Tuple]) -> Tally {
    let mut tally = Tally::default();
    merge(format, simd.lanes(), r, s, &mut tally, |r, s, tally| {
        with_isa!(simd, |isa| count_blocks(isa, format, r, s, tally))
    });
    tally
}

/// Lists the matches, in key order.
pub fn list<F: Format>(simd: Simd, format: F, r: &[F::Tuple], s: &[F::Tuple], pairs: &mut Pairs) {
    merge(format, simd.lanes(), r, s, pairs, |r, s, pairs| {
        with_isa!(simd, |isa| list_blocks(isa, format, r, s, pairs))
    });
}

#[inline(always)]
fn count_blocks<I: Isa, F: Format>(
    isa: I,
    format: F,
    r: &[F::Tuple],
    s: &[F::Tuple],
    tally: &mut Tally,
) -> (usize, usize) {
    let mut matches = isa.splat(0);
    let mut checksums = isa.splat(0);
    let passed = pass_blocks(
        isa,
        format,
        r,
        s,
        #[inline(always)]
        |Partners { s_rows, counts, sums }| {
            matches = isa.add(matches, counts);
            checksums = isa.add(checksums, isa.multiply(sums, s_rows));
            true
        },
    );
    *tally += Tally { matches: sum_of_lanes(matches), checksum: sum_of_lanes(checksums) };
    passed
}

/// Stops where a tuple has several partners. For all others, the sum of its partners' rows is the row to list.
#[inline(always)]
fn list_blocks<I: Isa, F: Format>(
    isa: I,
    format: F,
    r: &[F::Tuple],
    s: &[F::Tuple],
    pairs: &mut Pairs,
) -> (usize, usize) {
    pass_blocks(
        isa,
        format,
        r,
        s,
        #[inline(always)]
        |Partners { s_rows, counts, sums }| {
            let are_single = isa.bits(isa.greater(counts, isa.splat(1))) == 0;
            if are_single {
                pairs.pairs_if(lanes(&counts), lanes(&sums), lanes(&s_rows));
            }
            are_single
        },
    )
}

/// Lets `by_blocks` go as far as it can, and merges what has stopped it key by key.
fn merge<'a, F: Format, S: Sink>(
    format: F,
    block: usize,
    mut r: &'a [F::Tuple],
    mut s: &'a [F::Tuple],
    sink: &mut S,
    by_blocks: impl Fn(&[F::Tuple], &[F::Tuple], &mut S) -> (usize, usize),
) {
    loop {
        let (r_passed, s_passed) = by_blocks(r, s, sink);
        (r, s) = (&r[r_passed..], &s[s_passed..]);
        let (Some(&r_next), Some(&s_next)) = (r.get(block), s.get(block)) else {
            return merge_singly(format, r, s, sink);
        };
        let last_key = format.key(r_next).min(format.key(s_next));
        let end = |side: &[F::Tuple]| side.iter().take_while(|&&tuple| format.key(tuple) <= last_key).count();
        let (r_taken, s_taken);
        (r_taken, r) = r.split_at(end(r));
        (s_taken, s) = s.split_at(end(s));
        merge_singly(format, r_taken, s_taken, sink);
    }
}

/// Gives `take` the partners of one pair of blocks after another, until it declines them, neither block is
/// done, or a side has no tuple beyond its block. Returns how many tuples of each side are left behind.
#[inline(always)]
fn pass_blocks<I: Isa, F: Format>(
    isa: I,
    format: F,
    r: &[F::Tuple],
    s: &[F::Tuple],
    mut take: impl FnMut(Partners<I>) -> bool,
) -> (usize, usize) {
    let (mut i, mut j) = (0, 0);
    while i + I::LANES < r.len() && j + I::LANES < s.len() {
        // SAFETY: the condition of the loop keeps both ranges within their slices.
        let (r_here, s_here) =
            unsafe { (r.get_unchecked(i..i + I::LANES + 1), s.get_unchecked(j..j + I::LANES + 1)) };
        let (r_last, r_next) = (format.key(r_here[I::LANES - 1]), format.key(r_here[I::LANES]));
        let (s_last, s_next) = (format.key(s_here[I::LANES - 1]), format.key(s_here[I::LANES]));
        // This sum is 0 if all four keys are equal. Comparing them would take unpredictable branches.
        let differences = (r_next - r_last).wrapping_add(s_next - s_last).wrapping_add(r_last ^ s_last);
        if differences == 0 || !take(partners(isa, format, r_here, s_here)) {
            break;
        }
        i += select(r_last < s_next, I::LANES, 0);
        j += select(s_last < r_next, I::LANES, 0);
    }
    (i, j)
}

/// The plain merge, one key at a time.
fn merge_singly<F: Format>(format: F, mut r: &[F::Tuple], mut s: &[F::Tuple], sink: &mut impl Sink) {
    let row = |&tuple: &F::Tuple| format.row(tuple);
    while let ([r_first, ..], [s_first, ..]) = (r, s) {
        let key = format.key(*r_first).min(format.key(*s_first));
        let run_len = |side: &[F::Tuple]| side.iter().take_while(|&&tuple| format.key(tuple) == key).count();
        let (r_run, s_run);
        (r_run, r) = r.split_at(run_len(r));
        (s_run, s) = s.split_at(run_len(s));
        sink.cross(r_run.iter().map(row), s_run.iter().map(row));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{
        config, in_both_formats, listed_pairs, reference_pairs, reference_tally, relations, unpacked,
    };

    proptest! {
        #![proptest_config(config(300))]

        #[test]
        fn equals_the_reference((r, s) in relations(300), run in 1..200usize) {
            in_both_formats!(r, s; |format| {
                let (r_rows, s_rows) = (unpacked(format, &r), unpacked(format, &s));
                let expected = reference_pairs(&r_rows, &s_rows);
                let tally = reference_tally(&r_rows, &s_rows);
                r.sort_unstable_by_key(|&tuple| format.key(tuple));
                s.chunks_mut(run).for_each(|run| run.sort_unstable_by_key(|&tuple| format.key(tuple)));
                prop_assert_eq!(s.chunks(run).map(|run| count(Simd::detect(), format, &r, run)).sum::<Tally>(), tally);
                s.sort_unstable_by_key(|&tuple| format.key(tuple));
                for simd in Simd::available() {
                    let mut pairs = listed_pairs(|pairs| list(simd, format, &r, &s, pairs));
                    prop_assert!(pairs.is_sorted_by_key(|&[row, _]| r_rows[row as usize].key));
                    pairs.sort_unstable();
                    prop_assert_eq!(&pairs, &expected);
                    prop_assert_eq!([count(simd, format, &r, &s), count(simd, format, &s, &r)], [tally; 2]);
                }
            });
        }
    }
}
