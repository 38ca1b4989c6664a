//! Columns of `u64` codes, and the exact ways to make them from wider values.

use arrow_array::{Array, ArrayRef, Decimal128Array, UInt64Array};
use rayon::prelude::*;

/// 128-bit integers; the decimal type is only their carrier.
pub(super) type Wide = Decimal128Array;

/// A code for each row; NULL where the row can match nothing.
pub(super) struct Codes {
    pub chunks: Vec<UInt64Array>,
    /// Is xor-ed into each value, so that signed integers need no copy to keep their order.
    pub flip: u64,
}

impl From<Vec<UInt64Array>> for Codes {
    fn from(chunks: Vec<UInt64Array>) -> Self {
        Self { chunks, flip: 0 }
    }
}

impl Codes {
    pub fn absent(like: &[ArrayRef]) -> Self {
        like.iter().map(|chunk| UInt64Array::new_null(chunk.len())).collect::<Vec<_>>().into()
    }

    pub fn get(&self, chunk: usize, row: usize) -> Option<u64> {
        self.chunks[chunk].is_valid(row).then(|| self.chunks[chunk].value(row) ^ self.flip)
    }

    pub fn of_chunk(&self, chunk: usize) -> impl Iterator<Item = Option<u64>> {
        self.chunks[chunk].iter().map(|code| Some(code? ^ self.flip))
    }

    fn range(&self) -> Option<(i128, i128)> {
        let chunks = (0..self.chunks.len()).into_par_iter();
        range(chunks.flat_map_iter(|chunk| self.of_chunk(chunk).flatten().map(i128::from)))
    }
}

fn range(values: impl ParallelIterator<Item = i128>) -> Option<(i128, i128)> {
    values.map(|value| (value, value)).reduce_with(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

/// The range in which both sides have values; it is empty if they share none.
fn shared(ranges: [Option<(i128, i128)>; 2]) -> std::ops::RangeInclusive<i128> {
    let [r, s] = ranges.map(|range| range.unwrap_or((1, 0)));
    r.0.max(s.0)..=r.1.min(s.1)
}

/// Codes that keep the order: the distance from the least value if that fits, or else the rank.
pub(super) fn narrow(sides: [Vec<Wide>; 2]) -> [Codes; 2] {
    fn values(chunks: &[Wide]) -> impl ParallelIterator<Item = i128> {
        chunks.par_iter().flat_map_iter(|chunk| chunk.iter().flatten())
    }
    fn coded(chunks: Vec<Wide>, code: impl Fn(i128) -> Option<u64> + Sync) -> Codes {
        chunks.into_par_iter().map(|chunk| chunk.unary_opt(&code)).collect::<Vec<_>>().into()
    }
    let shared = shared(sides.each_ref().map(|chunks| range(values(chunks))));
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

/// One code for two: `major` times the number of minor codes, plus `minor`.
pub(super) fn combine(major: [Codes; 2], minor: [Codes; 2]) -> [Codes; 2] {
    let [majors, minors] = [&major, &minor].map(|sides| shared(sides.each_ref().map(Codes::range)));
    let radix = minors.end().abs_diff(*minors.start()) + 1;
    let packed = |(major, minor): (Option<u64>, Option<u64>)| {
        let (major, minor) = (i128::from(major?), i128::from(minor?));
        // Below 2^128, so the cast to a signed integer merges no two values.
        let packed = || (major.abs_diff(*majors.start()) * radix + minor.abs_diff(*minors.start())) as i128;
        (majors.contains(&major) && minors.contains(&minor)).then(packed)
    };
    narrow([0, 1].map(|side| {
        let chunk = |at| major[side].of_chunk(at).zip(minor[side].of_chunk(at)).map(packed).collect();
        (0..major[side].chunks.len()).into_par_iter().map(chunk).collect()
    }))
}
