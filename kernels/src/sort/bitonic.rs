//! The SIMD merge sort: a sorting network makes short runs, and bitonic networks merge them.
//!
//! Inputs and remainders that are too short for a network go to a narrower one, and then to scalar code. They
//! are not padded with a sentinel, so every `u64` is a valid key.

use std::hint::select_unpredictable as select;

use super::network::{Columns, halve, sort_bitonic};
use crate::format::Format;
use crate::simd::{Isa, Simd, with_isa};

/// What is left of two runs, and of the room for their merge.
type Unmerged<'a, T> = (&'a [T], &'a [T], &'a mut [T]);

/// Sorts `tuples` by key. `spare` is at least as long, and is overwritten.
pub fn sort<F: Format>(simd: Simd, format: F, tuples: &mut [F::Tuple], spare: &mut [F::Tuple]) {
    sort_to(simd, format, tuples, &mut spare[..tuples.len()], false);
}

/// Sorts `tuples`, and leaves the result in `spare` if `into_spare`, or else in place. The recursion is
/// depth first, so that each level of cache is used for as long as the runs fit it.
fn sort_to<F: Format>(
    simd: Simd,
    format: F,
    tuples: &mut [F::Tuple],
    spare: &mut [F::Tuple],
    into_spare: bool,
) {
    let block = 2 * simd.lanes().pow(2);
    if tuples.len() < block && simd != simd.with_four_lanes() {
        return sort_to(simd.with_four_lanes(), format, tuples, spare, into_spare);
    }
    if tuples.len() < block {
        tuples.sort_unstable_by_key(|&tuple| format.key(tuple));
        if into_spare {
            spare.copy_from_slice(tuples);
        }
        return;
    }
    if tuples.len() == block {
        return with_isa!(simd, |isa| sort_block(isa, format, tuples, spare, into_spare));
    }
    let middle = (tuples.len() / 2).next_multiple_of(block);
    sort_to(simd, format, &mut tuples[..middle], &mut spare[..middle], !into_spare);
    sort_to(simd, format, &mut tuples[middle..], &mut spare[middle..], !into_spare);
    let (from, to) = if into_spare { (tuples, spare) } else { (spare, tuples) };
    merge(simd, format, &from[..middle], &from[middle..], to);
}

/// Merges two sorted runs into `out`, which has just their length.
pub fn merge<F: Format>(simd: Simd, format: F, a: &[F::Tuple], b: &[F::Tuple], out: &mut [F::Tuple]) {
    let (a, b, out) = with_isa!(simd, |isa| merge_long_runs(isa, format, (a, b, out)));
    if simd != simd.with_four_lanes() {
        merge(simd.with_four_lanes(), format, a, b, out)
    } else if a.len() < b.len() {
        merge_few(format, a, b, out)
    } else {
        merge_few(format, b, a, out)
    }
}

/// Sorts one block, into `spare` if `into_spare` and otherwise in place.
#[inline(always)]
fn sort_block<I: Isa, F: Format>(
    isa: I,
    format: F,
    block: &mut [F::Tuple],
    spare: &mut [F::Tuple],
    into_spare: bool,
) {
    let len = 2 * I::LANES * I::LANES;
    let (block, spare) = (&mut block[..len], &mut spare[..len]);
    let columns = Columns::sorted(isa, format, block);
    // Each pass moves the tuples to the other buffer, and the last one has to end in the right one.
    let passes = I::LANES.ilog2();
    let (mut from, mut to) =
        if into_spare == passes.is_multiple_of(2) { (spare, block) } else { (block, spare) };
    columns.store(from);
    for pass in 0..passes {
        let run = (2 * I::LANES) << pass;
        for (runs, out) in from.chunks_exact(2 * run).zip(to.chunks_exact_mut(2 * run)) {
            merge_ends(isa, format, (&runs[..run], &runs[run..], out));
        }
        std::mem::swap(&mut from, &mut to);
    }
}

/// Merges until one run is shorter than a step.
#[inline(always)]
fn merge_long_runs<I: Isa, F: Format>(isa: I, format: F, mut rest: Unmerged<F::Tuple>) -> Unmerged<F::Tuple> {
    while rest.0.len().min(rest.1.len()) >= 2 * I::LANES {
        rest = merge_ends(isa, format, rest);
    }
    rest
}

/// Merges the least tuples into the front of `out` and the greatest into its back, each in as many whole
/// steps as the shorter run has. Returns what is left in the middle of `a`, `b` and `out`.
///
/// Each step depends on the one before it, so working from both ends gives the CPU two independent chains.
/// Both put `a` first among equal keys, and so never take the same tuple.
#[inline(always)]
fn merge_ends<I: Isa, F: Format>(isa: I, format: F, (a, b, out): Unmerged<F::Tuple>) -> Unmerged<F::Tuple> {
    assert_eq!(a.len() + b.len(), out.len());
    let step = 2 * I::LANES;
    let mut i = 0;
    let mut j = 0;
    let mut i_top = a.len();
    let mut j_top = b.len();
    for _ in 0..a.len().min(b.len()) / step {
        // SAFETY: a turn moves each index by at most `step` and each sum of indexes by just that, so all these
        // ranges lie within their slices.
        unsafe {
            let front = halve(isa, format, a.get_unchecked(i..i + step), b.get_unchecked(j..j + step));
            sort_bitonic(front.least, out.get_unchecked_mut(i + j..i + j + step));
            (i, j) = (i + step - front.swapped, j + front.swapped);
            let back = halve(
                isa,
                format,
                a.get_unchecked(i_top - step..i_top),
                b.get_unchecked(j_top - step..j_top),
            );
            sort_bitonic(back.greatest, out.get_unchecked_mut(i_top + j_top - step..i_top + j_top));
            (i_top, j_top) = (i_top - back.swapped, j_top + back.swapped - step);
        }
    }
    (&a[i..i_top], &b[j..j_top], &mut out[i + j..i_top + j_top])
}

/// Merges `few`, which is too short for the network, with `many`. While `many` is long, a binary search
/// finds the place of each tuple of `few`.
#[inline(always)]
fn merge_few<F: Format>(format: F, few: &[F::Tuple], many: &[F::Tuple], out: &mut [F::Tuple]) {
    const LONG: usize = 32;
    let mut i = 0;
    let mut j = 0;
    while i < few.len() && many.len() - j > LONG {
        let below = many[j..].partition_point(|&tuple| format.key(tuple) < format.key(few[i]));
        out[i + j..][..below].copy_from_slice(&many[j..][..below]);
        out[i + j + below] = few[i];
        (i, j) = (i + 1, j + below);
    }
    while i < few.len() && j < many.len() {
        let first = format.key(few[i]) <= format.key(many[j]);
        out[i + j] = *select(first, &few[i], &many[j]);
        (i, j) = (i + usize::from(first), j + usize::from(!first));
    }
    if i + j < out.len() {
        out[i + j..].copy_from_slice(if i < few.len() { &few[i..] } else { &many[j..] });
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Tuple;
    use crate::testing::{assert_sorts, config, in_both_formats, keys, tuples};

    /// Sorts at an address that is `words` times 8 bytes into an allocation.
    fn check(input: &[Tuple], words: usize) {
        for simd in Simd::available() {
            in_both_formats!(input; |format| {
                let mut memory = vec![0u64; words + 4 * input.len()];
                let (sorted, spare) = bytemuck::cast_slice_mut(&mut memory[words..]).split_at_mut(input.len());
                sorted.copy_from_slice(&input);
                sort(simd, format, sorted, spare);
                assert_sorts(format, &input, sorted);
            });
        }
    }

    #[test]
    fn sorts_extreme_keys_at_every_length_and_alignment() {
        let extremes = [u64::MAX, 0, 1 << 63, u64::MAX, (1 << 63) - 1, 1, 0];
        let input = tuples(&(0..300).map(|row| extremes[row * row / 5 % 7]).collect::<Vec<_>>());
        for len in 0..=input.len() {
            (0..4).for_each(|words| check(&input[..len], words));
        }
    }

    proptest! {
        #![proptest_config(config(150))]

        #[test]
        fn equals_the_standard_sort(keys in prop_oneof![20 => keys(2000), 1 => keys(70_000)], words in 0..4usize) {
            check(&tuples(&keys), words);
        }

        #[test]
        fn merges_runs_of_any_lengths(a in keys(300), b in keys(300)) {
            let input = tuples(&[&a[..], &b].concat());
            in_both_formats!(input; |format| for simd in Simd::available() {
                let mut merged = input.clone();
                let (a, b) = input.split_at_mut(a.len());
                a.sort_unstable_by_key(|&tuple| format.key(tuple));
                b.sort_unstable_by_key(|&tuple| format.key(tuple));
                merge(simd, format, a, b, &mut merged);
                assert_sorts(format, &input, &merged);
            });
        }
    }
}
