//! The loop of the kernels that give each key a 32-bit number, such as its partition or its slot.

use super::Isa;
use crate::format::Format;

/// Writes the number of each tuple's key. `of_keys` leaves the numbers in the high halves of its lanes, where
/// a multiplication in fixed point puts them. `of_key` gives the same for the last few tuples.
#[inline(always)]
pub(crate) fn classify<I: Isa, F: Format>(
    isa: I,
    format: F,
    tuples: &[F::Tuple],
    out: &mut [u32],
    of_keys: impl Fn(I::Vector) -> I::Vector,
    of_key: impl Fn(u64) -> u32,
) {
    assert_eq!(tuples.len(), out.len());
    let whole = tuples.len() - tuples.len() % (2 * I::LANES);
    for (group, out) in tuples.chunks_exact(2 * I::LANES).zip(out.chunks_exact_mut(2 * I::LANES)) {
        let [front, _] = isa.load_tuples(format, group);
        let [back, _] = isa.load_tuples(format, &group[I::LANES..]);
        isa.store_high_halves(of_keys(front), of_keys(back), out);
    }
    for (&tuple, number) in tuples[whole..].iter().zip(&mut out[whole..]) {
        *number = of_key(format.key(tuple));
    }
}
