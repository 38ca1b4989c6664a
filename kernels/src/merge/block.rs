//! Comparing every tuple of a block of S with every tuple of a block of R.

use crate::format::Format;
use crate::simd::Isa;

/// For each tuple of a block of S, in their order, what it has found in a block of R.
pub(super) struct Partners<I: Isa> {
    pub s_rows: I::Vector,
    pub counts: I::Vector,
    /// The sum of the partners' rows, mod 2^64.
    pub sums: I::Vector,
}

/// The blocks are the first tuples of `r` and of `s`, one for each lane.
#[inline(always)]
pub(super) fn partners<I: Isa, F: Format>(isa: I, format: F, r: &[F::Tuple], s: &[F::Tuple]) -> Partners<I> {
    let [s_keys, s_rows] = isa.load_tuples(format, s);
    let of_r = isa.load_tuples(format, r);
    let mut counts = isa.splat(0);
    let mut sums = isa.splat(0);
    // Swapping lanes at each set of distances brings each tuple of R to each lane once.
    for distances in 0..I::LANES {
        let [mut keys, mut rows] = of_r;
        for distance in [4, 2, 1] {
            if distances & distance != 0 {
                keys = isa.swap_lanes(distance, keys);
                rows = isa.swap_lanes(distance, rows);
            }
        }
        let hits = isa.equal(keys, s_keys);
        counts = isa.sub(counts, isa.keep(hits, isa.splat(u64::MAX)));
        sums = isa.add(sums, isa.keep(hits, rows));
    }
    Partners { s_rows, counts, sums }
}
