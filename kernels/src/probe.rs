//! Loops that the caller times to measure the bandwidth and the latency of memory.
//!
//! None is inlined, because their callers are compiled with less optimisation than this crate.

use std::hint::black_box;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::copy;
use crate::simd::Simd;

/// Reads every word, in order.
#[inline(never)]
pub fn read(words: &[u64]) {
    black_box(words.iter().fold(0, |all, word| all ^ word));
}

/// Writes every word, in order.
#[inline(never)]
pub fn write(words: &mut [u64]) {
    black_box(words).fill(0x0123_4567_89ab_cdef);
}

/// Copies the first half of the words to the second, as a shuffle copies.
#[inline(never)]
pub fn copy_half(words: &mut [u64]) {
    let (source, target) = words.split_at_mut(words.len() / 2);
    let source: &[u8] = bytemuck::cast_slice(source);
    copy::stream(
        Simd::detect(),
        std::iter::once(source),
        &mut bytemuck::cast_slice_mut(target)[..source.len()],
    );
}

/// 128 bytes, as CPUs fetch cache lines of that size, or those of 64 bytes in pairs.
pub type Line = [u64; 16];

/// Links the cache lines into one random cycle (Sattolo's shuffle). A line's first word is the index of
/// the next line.
pub fn link(lines: &mut [Line]) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    lines.iter_mut().zip(0..).for_each(|(line, index)| line[0] = index);
    (1..lines.len()).rev().for_each(|index| lines.swap(index, rng.random_range(0..index)));
}

/// Follows `loads` links from `start`, and returns the line that it reaches. Each load needs the result of
/// the one before, so the time per load is the latency.
#[inline(never)]
pub fn chase(lines: &[Line], start: u64, loads: usize) -> u64 {
    black_box((0..loads).fold(start, |at, _| lines[at as usize][0]))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_links_visit_every_line() {
        let mut lines = [[0; 16]; 100];
        super::link(&mut lines);
        assert_eq!((1..=100).find(|&loads| super::chase(&lines, 0, loads) == 0), Some(100));
    }
}
