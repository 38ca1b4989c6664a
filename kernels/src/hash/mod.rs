//! Hash tables with one entry per distinct key. For counting, an entry holds the number and the payload
//! sum of its rows, so duplicates cost no more than other tuples; for listing, it leads to a chain of them.

mod bucket;
mod filter;
mod function;
mod local;
mod shared;
pub mod unchained;

pub use filter::{Filter, FilterShape, copy_marked, count_marked};
pub use function::HashFunction;
pub use local::{LocalTable, SlotFunction};
pub use shared::{Collisions, Homes, Link, SharedTable};

/// 2^64 over the golden ratio: multiplying by it spreads consecutive keys almost without collisions.
pub(crate) const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// Maps a hash to `0..slots` by its leading bits.
#[inline(always)]
pub(crate) fn scale(hash: u64, slots: usize) -> usize {
    ((u128::from(hash) * slots as u128) >> 64) as usize
}

/// A slower bijection that keeps no pattern of the keys, for when the first choice crowds them.
#[inline(always)]
fn scramble(key: u64) -> u64 {
    (0..3).fold(key, |bits, _| (bits ^ bits >> 31).wrapping_mul(GOLDEN))
}
