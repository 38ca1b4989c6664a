//! The SIMD merge sort: a sorting network makes runs of eight, and bitonic networks merge them.
//!
//! Inputs and remainders that are too short for a network go to scalar code. They are not padded with a
//! sentinel, so every `u64` is a valid key.

use std::hint::select_unpredictable as select;

use crate::format::Format;
use crate::simd::Simd;
use crate::simd::vector::{Portable, TupleOf, Vector};

/// Tuples that one step of a merge emits.
const STEP: usize = 8;
/// Tuples that the sorting network takes at once: one run per lane.
const BLOCK: usize = 4 * STEP;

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
    if tuples.len() < BLOCK {
        tuples.sort_unstable_by_key(|&tuple| format.key(tuple));
        if into_spare {
            spare.copy_from_slice(tuples);
        }
        return;
    }
    if let (Ok(block), Ok(spare)) = (tuples.try_into(), spare.try_into()) {
        return match simd.has_avx2() {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `simd` proves that the CPU has AVX2, and every such CPU has POPCNT.
            true => unsafe { sort_block_avx2(format, block, spare, into_spare) },
            // SAFETY: the portable vector needs no instruction set.
            _ => unsafe { sort_block::<Portable<F>>(format, block, spare, into_spare) },
        };
    }
    let middle = (tuples.len() / 2).next_multiple_of(BLOCK);
    sort_to(simd, format, &mut tuples[..middle], &mut spare[..middle], !into_spare);
    sort_to(simd, format, &mut tuples[middle..], &mut spare[middle..], !into_spare);
    let (from, to) = if into_spare { (tuples, spare) } else { (spare, tuples) };
    merge(simd, format, &from[..middle], &from[middle..], to);
}

/// Merges two sorted runs into `out`, which has just their length.
pub fn merge<F: Format>(simd: Simd, format: F, a: &[F::Tuple], b: &[F::Tuple], out: &mut [F::Tuple]) {
    match simd.has_avx2() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: `simd` proves that the CPU has AVX2, and every such CPU has POPCNT.
        true => unsafe { merge_avx2(format, a, b, out) },
        // SAFETY: the portable vector needs no instruction set.
        _ => unsafe { merge_runs::<Portable<F>>(format, a, b, out) },
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,popcnt")]
fn sort_block_avx2<F: Format>(
    format: F,
    block: &mut [F::Tuple; BLOCK],
    spare: &mut [F::Tuple; BLOCK],
    into_spare: bool,
) {
    // SAFETY: this function is compiled for AVX2.
    unsafe { sort_block::<F::Avx2>(format, block, spare, into_spare) }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,popcnt")]
fn merge_avx2<F: Format>(format: F, a: &[F::Tuple], b: &[F::Tuple], out: &mut [F::Tuple]) {
    // SAFETY: this function is compiled for AVX2.
    unsafe { merge_runs::<F::Avx2>(format, a, b, out) }
}

/// Sorts one block, into `spare` if `into_spare` and otherwise in place.
///
/// # Safety
/// The CPU has `V`'s instruction set.
#[inline(always)]
unsafe fn sort_block<V: Vector>(
    format: V::Format,
    block: &mut [TupleOf<V>; BLOCK],
    spare: &mut [TupleOf<V>; BLOCK],
    into_spare: bool,
) {
    // SAFETY: the caller vouches for the instruction set.
    unsafe {
        let quads = block.as_chunks::<4>().0;
        let mut rows = [V::load(format, &quads[0]); STEP];
        for row in 1..STEP {
            rows[row] = V::load(format, &quads[row]);
        }
        macro_rules! network {
            ($($a:literal $b:literal),*) => { $((rows[$a], rows[$b], _) = rows[$a].exchange(rows[$b]);)* };
        }
        // Batcher's odd-even merge sort of eight inputs, in every lane.
        network!(0 1, 2 3, 0 2, 1 3, 1 2, 4 5, 6 7, 4 6, 5 7, 5 6, 0 4, 1 5, 2 6, 3 7, 2 4, 3 5, 1 2, 3 4, 5 6);
        let (home, away) = if into_spare { (spare, block) } else { (block, spare) };
        for (row, vector) in rows.into_iter().enumerate() {
            vector.store(home, [row, row + STEP, row + 2 * STEP, row + 3 * STEP]);
        }
        merge_ends::<V>(format, &home[..8], &home[8..16], &mut away[..16]);
        merge_ends::<V>(format, &home[16..24], &home[24..], &mut away[16..]);
        merge_ends::<V>(format, &away[..16], &away[16..], home);
    }
}

/// # Safety
/// The CPU has `V`'s instruction set.
#[inline(always)]
unsafe fn merge_runs<'a, V: Vector>(
    format: V::Format,
    mut a: &'a [TupleOf<V>],
    mut b: &'a [TupleOf<V>],
    mut out: &'a mut [TupleOf<V>],
) {
    while a.len().min(b.len()) >= STEP {
        // SAFETY: the caller vouches for the instruction set.
        (a, b, out) = unsafe { merge_ends::<V>(format, a, b, out) };
    }
    if a.len() < b.len() { merge_few(format, a, b, out) } else { merge_few(format, b, a, out) }
}

/// Merges the least tuples into the front of `out` and the greatest into its back, each in as many whole
/// steps as the shorter run has. Returns what is left in the middle of `a`, `b` and `out`.
///
/// Each step depends on the one before it, so working from both ends gives the CPU two independent chains.
/// Both put `a` first among equal keys, and so never take the same tuple.
///
/// # Safety
/// The CPU has `V`'s instruction set.
#[inline(always)]
unsafe fn merge_ends<'a, V: Vector>(
    format: V::Format,
    a: &'a [TupleOf<V>],
    b: &'a [TupleOf<V>],
    out: &'a mut [TupleOf<V>],
) -> Unmerged<'a, TupleOf<V>> {
    assert_eq!(a.len() + b.len(), out.len());
    let mut i = 0;
    let mut j = 0;
    let mut i_top = a.len();
    let mut j_top = b.len();
    for _ in 0..a.len().min(b.len()) / STEP {
        // SAFETY: the caller vouches for the instruction set. A step moves each index by at most
        // `STEP` and each sum of indexes by just that, so all eight tuples lie within their slice.
        unsafe {
            let (least, _, from_b) = halve::<V>(format, a.as_ptr().add(i), b.as_ptr().add(j));
            sort_bitonic(least, &mut *out.as_mut_ptr().add(i + j).cast());
            (i, j) = (i + STEP - from_b, j + from_b);
            let (_, greatest, from_a) =
                halve::<V>(format, a.as_ptr().add(i_top - STEP), b.as_ptr().add(j_top - STEP));
            sort_bitonic(greatest, &mut *out.as_mut_ptr().add(i_top + j_top - STEP).cast());
            (i_top, j_top) = (i_top - from_a, j_top + from_a - STEP);
        }
    }
    (&a[i..i_top], &b[j..j_top], &mut out[i + j..i_top + j_top])
}

/// The first level of a bitonic merge of two runs of eight: the least eight and the greatest eight,
/// each a bitonic sequence, and how many tuples changed sides.
///
/// # Safety
/// The CPU has `V`'s instruction set, and both pointers are to eight tuples.
#[inline(always)]
unsafe fn halve<V: Vector>(
    format: V::Format,
    a: *const TupleOf<V>,
    b: *const TupleOf<V>,
) -> ([V; 2], [V; 2], usize) {
    // SAFETY: the caller vouches for both.
    unsafe {
        let (a, b) = (&*a.cast::<[[TupleOf<V>; 4]; 2]>(), &*b.cast::<[[TupleOf<V>; 4]; 2]>());
        let front = V::load(format, &a[0]).exchange(V::load_reversed(format, &b[1]));
        let back = V::load(format, &a[1]).exchange(V::load_reversed(format, &b[0]));
        ([front.0, back.0], [front.1, back.1], front.2 + back.2)
    }
}

/// The other three levels of the merge, which sort a bitonic sequence of eight by comparing at distances
/// 4, 2 and 1. The comments give the place in the sequence of each lane of `x` and of `y`.
///
/// # Safety
/// The CPU has `V`'s instruction set.
#[inline(always)]
unsafe fn sort_bitonic<V: Vector>([x, y]: [V; 2], out: &mut [TupleOf<V>; STEP]) {
    // SAFETY: the caller vouches for the instruction set.
    unsafe {
        let (x, y, _) = x.exchange(y); // Places 0213 and 4657.
        let (x, y) = x.interleave_lanes(y); // 0415 and 2637.
        let (x, y, _) = x.exchange(y);
        let (x, y) = x.interleave_halves(y); // 0426 and 1537.
        let (x, y, _) = x.exchange(y);
        x.store_interleaved(y, out);
    }
}

/// Merges `few`, which is too short for the network, with `many`. While `many` is long, a binary search
/// finds the place of each tuple of `few`.
#[inline(always)]
fn merge_few<F: Format>(format: F, few: &[F::Tuple], many: &[F::Tuple], out: &mut [F::Tuple]) {
    let mut i = 0;
    let mut j = 0;
    while i < few.len() && many.len() - j > BLOCK {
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
