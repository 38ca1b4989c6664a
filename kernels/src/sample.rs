//! Samples of keys. They are drawn at random positions, because a fixed stride could see only one phase of
//! periodic keys.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::Tuple;

/// `count` keys drawn with replacement, or none if there are no tuples.
pub fn keys(fragments: &[&[Tuple]], count: usize, seed: u64) -> Vec<u64> {
    let mut total = 0;
    let starts: Vec<usize> = fragments
        .iter()
        .map(|fragment| {
            total += fragment.len();
            total - fragment.len()
        })
        .collect();
    if total == 0 {
        return Vec::new();
    }
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let draw = |_| {
        let position = rng.random_range(0..total);
        let fragment = starts.partition_point(|&start| start <= position) - 1;
        fragments[fragment][position - starts[fragment]].key
    };
    (0..count).map(draw).collect()
}

#[cfg(test)]
mod tests {
    use crate::testing::tuples;

    #[test]
    fn sees_both_phases_of_periodic_keys_in_every_fragment() {
        let data = tuples(&(0..4000).map(|row| row / 2000 * 2 + row % 2).collect::<Vec<_>>());
        let sample = super::keys(&[&[], &data[..2000], &[], &data[2000..], &[]], 1000, 1);
        for key in 0..4 {
            assert!((200..300).contains(&sample.iter().filter(|&&drawn| drawn == key).count()));
        }
    }
}
