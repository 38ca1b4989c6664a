//! Loops that measure memory.

use std::hint::black_box;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

pub fn read(words: &[u64]) {
    black_box(words.iter().fold(0, |all, word| all ^ word));
}

pub fn write(words: &mut [u64]) {
    black_box(words).fill(0x0123_4567_89ab_cdef);
}

/// Links the cache lines into one random cycle (Sattolo's shuffle).
pub fn link(lines: &mut [[u64; 8]]) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    lines.iter_mut().zip(0..).for_each(|(line, index)| line[0] = index);
    (1..lines.len()).rev().for_each(|index| lines.swap(index, rng.random_range(0..index)));
}

/// Follows the links; each load waits for the one before. Returns where it ends.
pub fn chase(lines: &[[u64; 8]], loads: usize) -> u64 {
    black_box((0..loads).fold(0, |at, _| lines[at as usize][0]))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_links_visit_every_line() {
        let mut lines = [[0; 8]; 100];
        super::link(&mut lines);
        assert_eq!((1..=100).find(|&loads| super::chase(&lines, loads) == 0), Some(100));
    }
}
