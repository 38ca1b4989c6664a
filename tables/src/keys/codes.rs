//! Columns of `u64` codes, and how wider values become such codes without two of them merging.
//!
//! Only values in the range that both sides share can match. If that range has at most 2^64 values, a code
//! is the distance from its start. Otherwise it is the rank among the smaller side's distinct values.
//!
//! ```text
//! R   100  250  900          shared range 250..=900          R   -  0    650
//! S   250  400  1000                                         S   0  150  -
//! ```

use std::ops::RangeInclusive;

use arrow_array::{Array, ArrayRef, Decimal128Array, UInt64Array};
use ljcoord_kernels::PerSide;
use rayon::prelude::*;

/// A chunk of 128-bit integers. Arrow has them only as decimals, whose precision and scale are ignored
/// here.
pub(super) type Wide = Decimal128Array;

/// A code for each row; NULL where the row can match nothing.
pub(super) struct Codes {
    pub chunks: Vec<UInt64Array>,
    /// A code is the stored value xor this mask. With the sign bit set, the chunks can share the buffers
    /// of `i64` columns, and negative values still come first.
    pub flip: u64,
}

impl From<Vec<UInt64Array>> for Codes {
    fn from(chunks: Vec<UInt64Array>) -> Self {
        Self { chunks, flip: 0 }
    }
}

impl Codes {
    /// No code for any row, in chunks of the same lengths as `like`.
    pub fn absent(like: &[ArrayRef]) -> Self {
        like.iter().map(|chunk| UInt64Array::new_null(chunk.len())).collect::<Vec<_>>().into()
    }

    pub fn get(&self, chunk: usize, row: usize) -> Option<u64> {
        self.chunks[chunk].is_valid(row).then(|| self.chunks[chunk].value(row) ^ self.flip)
    }

    pub fn of_chunk(&self, chunk: usize) -> impl Iterator<Item = Option<u64>> {
        self.chunks[chunk].iter().map(|code| Some(code? ^ self.flip))
    }

    fn range(&self) -> Option<RangeInclusive<i128>> {
        let chunks = (0..self.chunks.len()).into_par_iter();
        range(chunks.flat_map_iter(|chunk| self.of_chunk(chunk).flatten().map(i128::from)))
    }
}

/// The range from the least value to the greatest, if there is any value.
fn range(values: impl ParallelIterator<Item = i128>) -> Option<RangeInclusive<i128>> {
    let ends = values.map(|value| (value, value)).reduce_with(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    ends.map(|(least, greatest)| least..=greatest)
}

/// The range in which both sides have values; it is empty if they share none.
fn shared(ranges: PerSide<Option<RangeInclusive<i128>>>) -> RangeInclusive<i128> {
    let PerSide { r, s } = ranges.map(|range| range.unwrap_or(RangeInclusive::new(1, 0)));
    *r.start().max(s.start())..=*r.end().min(s.end())
}

/// Codes 128-bit values in their order: by distance if that fits 64 bits, or else by rank.
pub(super) fn narrow(sides: PerSide<Vec<Wide>>) -> PerSide<Codes> {
    fn values(chunks: &[Wide]) -> impl ParallelIterator<Item = i128> {
        chunks.par_iter().flat_map_iter(|chunk| chunk.iter().flatten())
    }
    fn coded(chunks: Vec<Wide>, code: impl Fn(i128) -> Option<u64> + Sync) -> Codes {
        chunks.into_par_iter().map(|chunk| chunk.unary_opt(&code)).collect::<Vec<_>>().into()
    }
    let shared = shared(sides.as_ref().map(|chunks| range(values(chunks))));
    let least = *shared.start();
    if shared.is_empty() || shared.end().abs_diff(least) <= u64::MAX.into() {
        return sides
            .map(|side| coded(side, |value| shared.contains(&value).then(|| (value - least) as u64)));
    }
    let smaller = sides.iter().min_by_key(|chunks| chunks.iter().map(Array::len).sum::<usize>());
    let mut distinct: Vec<_> = values(smaller.expect("two sides")).collect();
    distinct.par_sort_unstable();
    distinct.dedup();
    sides.map(|side| coded(side, |value| distinct.binary_search(&value).ok().map(|rank| rank as u64)))
}

/// Combines the codes of two columns into one, like two digits of a number: `major` times the number of
/// minor codes, plus `minor`. Both count from the start of the range that R and S share.
pub(super) fn combine(major: PerSide<Codes>, minor: PerSide<Codes>) -> PerSide<Codes> {
    let majors = shared(major.as_ref().map(Codes::range));
    let minors = shared(minor.as_ref().map(Codes::range));
    let radix = minors.end().abs_diff(*minors.start()) + 1;
    let packed = |(major, minor): (Option<u64>, Option<u64>)| {
        let major = i128::from(major?);
        let minor = i128::from(minor?);
        // Below 2^128, so the cast to a signed integer merges no two values.
        let packed = || (major.abs_diff(*majors.start()) * radix + minor.abs_diff(*minors.start())) as i128;
        (majors.contains(&major) && minors.contains(&minor)).then(packed)
    };
    narrow(PerSide::from_fn(|side| {
        let chunk = |at| major[side].of_chunk(at).zip(minor[side].of_chunk(at)).map(packed).collect();
        (0..major[side].chunks.len()).into_par_iter().map(chunk).collect()
    }))
}
