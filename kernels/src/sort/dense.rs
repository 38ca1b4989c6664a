//! The counting sort for dense keys. It has a counter for every key value, and leaves nothing to repair.

use bytemuck::Pod;

use crate::format::Format;
use crate::grown;
use crate::model::KeyRange;
use crate::scan::scan;
use crate::simd::Simd;

/// Keeps its counters between sorts.
#[derive(Default)]
pub(super) struct CountingSorter {
    words: Vec<u64>,
}

/// A counter that can hold the number of all tuples. Narrow ones take less of the first-level cache.
trait Counter: Pod + Into<u64> {
    const BITS: usize = 8 * size_of::<Self>();

    fn next(self) -> Self;
}

impl Counter for u16 {
    #[inline(always)]
    fn next(self) -> Self {
        self + 1
    }
}

impl Counter for u32 {
    #[inline(always)]
    fn next(self) -> Self {
        self + 1
    }
}

impl CountingSorter {
    /// Whether this sort is the faster one for `len` tuples whose keys lie in a range.
    pub fn suits(len: usize, KeyRange { low, high }: KeyRange) -> bool {
        /// The bytes of counters for each tuple up to which that is so.
        const MOST_BYTES: usize = 24;
        let counter_bytes = if has_narrow_counters(len) { size_of::<u16>() } else { size_of::<u32>() };
        u32::try_from(len).is_ok() && low <= high && high - low < (len * MOST_BYTES / counter_bytes) as u64
    }

    /// The keys are in a range that [`suits`](Self::suits) this sort.
    pub fn sort<F: Format>(
        &mut self,
        simd: Simd,
        format: F,
        fragments: &[&[F::Tuple]],
        KeyRange { low, high }: KeyRange,
        sorted: &mut [F::Tuple],
    ) {
        let values = (high - low) as usize + 1;
        simd.run(
            #[inline(always)]
            || match has_narrow_counters(sorted.len()) {
                true => place::<F, u16>(
                    format,
                    fragments,
                    low,
                    grown(&mut self.words, values.div_ceil(4)),
                    sorted,
                ),
                false => place::<F, u32>(
                    format,
                    fragments,
                    low,
                    grown(&mut self.words, values.div_ceil(2)),
                    sorted,
                ),
            },
        )
    }
}

fn has_narrow_counters(len: usize) -> bool {
    u16::try_from(len).is_ok()
}

/// `words` hold a counter for each key value from `low` on.
#[inline(always)]
fn place<F: Format, C: Counter>(
    format: F,
    fragments: &[&[F::Tuple]],
    low: u64,
    words: &mut [u64],
    sorted: &mut [F::Tuple],
) {
    words.fill(0);
    let counters: &mut [C] = bytemuck::cast_slice_mut(words);
    scan(
        true,
        fragments,
        #[inline(always)]
        |tuples| {
            for &tuple in tuples {
                let counter = &mut counters[(format.key(tuple) - low) as usize];
                *counter = counter.next();
            }
        },
    );
    running_totals::<C>(words);
    let counters: &mut [C] = bytemuck::cast_slice_mut(words);
    for fragment in fragments {
        for &tuple in *fragment {
            let counter = &mut counters[(format.key(tuple) - low) as usize];
            let place = *counter;
            *counter = place.next();
            sorted[place.into() as usize] = tuple;
        }
    }
}

/// Turns each counter into the sum of those before it. One multiplication does that for all in a word.
#[inline(always)]
fn running_totals<C: Counter>(words: &mut [u64]) {
    const { assert!(cfg!(target_endian = "little")) };
    let one_in_each = u64::MAX / (u64::MAX >> (64 - C::BITS));
    let mut total = 0;
    for word in words {
        let inclusive = word.wrapping_mul(one_in_each);
        *word = (inclusive << C::BITS) + total * one_in_each;
        total += inclusive >> (64 - C::BITS);
    }
}
