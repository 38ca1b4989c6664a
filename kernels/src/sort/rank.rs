//! Sorts a short run without branches, by counting for each tuple how many come before it.

use crate::format::Format;

const INDEX_BITS: u32 = 7;
pub(super) const MOST: usize = 1 << INDEX_BITS;
/// Ranks that are counted at once; the compiler makes vectors of them.
const LANES: usize = 16;

/// Sorts at most [`MOST`] tuples.
#[inline(always)]
pub(super) fn sort<F: Format>(format: F, tuples: &mut [F::Tuple], spare: &mut [F::Tuple; MOST]) {
    let len = tuples.len();
    let mut low = u64::MAX;
    let mut high = 0;
    for (tuple, copy) in tuples.iter().zip(&mut *spare) {
        (low, high, *copy) = (low.min(format.key(*tuple)), high.max(format.key(*tuple)), *tuple);
    }
    // Tuples are compared as 32-bit words: up to 24 leading bits of the key's distance from `low`, and then
    // the tuple's index. No two words are equal, so every tuple gets a rank of its own.
    let dropped = (64 - high.saturating_sub(low).leading_zeros()).saturating_sub(31 - INDEX_BITS);
    let mut words = [0i32; MOST];
    for (index, (word, tuple)) in words.iter_mut().zip(&*tuples).enumerate() {
        *word = (((format.key(*tuple) - low) >> dropped) as i32) << INDEX_BITS | index as i32;
    }
    let mut ranks = [[0i32; LANES]; MOST / LANES];
    for (lanes, ranks) in words.as_chunks::<LANES>().0.iter().zip(&mut ranks).take(len.div_ceil(LANES)) {
        for &other in &words[..len] {
            for lane in 0..LANES {
                ranks[lane] += i32::from(other < lanes[lane]);
            }
        }
    }
    for (&rank, &tuple) in ranks.as_flattened().iter().zip(&spare[..len]) {
        tuples[rank as usize] = tuple;
    }
    // Keys that differ only in the dropped bits may still be out of order.
    if dropped > 0 && !tuples.is_sorted_by_key(|&tuple| format.key(tuple)) {
        tuples.sort_unstable_by_key(|&tuple| format.key(tuple));
    }
}
