//! What a small sample says about the keys.

use anyhow::Result;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::model::Line;

use crate::common::sample;
use crate::{Executor, Settings};

/// The number of equal stretches of the key range in which `even` compares the sample.
const STRETCHES: usize = 128;

pub struct KeyTraits {
    /// Both relations are sorted.
    pub sorted: bool,
    /// Half of the larger relation's keys lie within the range of the smaller. If not, partitioning by
    /// range pays, as it leaves most of them in partitions that need no join.
    pub overlapping: bool,
    /// At least half of the larger relation's rows seem to have a partner.
    pub matching: bool,
    /// The middle half of the smaller relation has at most four key values a row.
    pub dense: bool,
    /// No stretch of the smaller relation's key range holds much more than its share.
    pub even: bool,
    /// Two rows of the smaller relation are far likelier to have one key than distinct keys would make
    /// them. It is skewed, or full of duplicates.
    pub repetitive: bool,
}

impl KeyTraits {
    pub fn sample(executor: &mut dyn Executor, name: &'static str, settings: &Settings) -> Result<Self> {
        let samples = sample::glance(executor, name, settings)?;
        let geometry = &executor.environment().geometry;
        let side = geometry.smaller_side();
        let sorted = samples.presorted() == PerSide::both(true);
        Ok(Self::of(&samples.keys(&[side]), geometry.rows[side], &samples.keys(&[side.other()]), sorted))
    }

    /// `keys` are a sorted sample of the smaller relation, which has `rows` rows, and `others` of the larger.
    fn of(keys: &[u64], rows: usize, others: &[u64], sorted: bool) -> Self {
        let count = keys.len();
        let at = |index: usize| keys.get(index).copied().unwrap_or(0);
        let range = at(0)..=at(count.wrapping_sub(1));
        let line = Line::new(*range.start(), *range.end(), STRETCHES as u32);
        let fullest_stretch = keys.chunk_by(|&a, &b| line.slot(a) == line.slot(b)).map(<[_]>::len).max();
        let equal_pairs: usize = keys.chunk_by(|a, b| a == b).map(|run| run.len() * (run.len() - 1)).sum();
        // Drawing with replacement makes this many equal pairs even of distinct keys.
        let pairs_by_chance = (count * count / rows.max(1)).max(1);
        // This is the chance that a row is in the sample.
        let drawn = 1.0 - (-(count as f64) / rows.max(1) as f64).exp();
        let met = others.iter().filter(|key| keys.binary_search(key).is_ok()).count();
        Self {
            sorted,
            overlapping: count == 0
                || 2 * others.iter().filter(|key| range.contains(key)).count() >= others.len(),
            matching: 2.0 * met as f64 >= drawn * others.len() as f64,
            dense: at(count * 3 / 4) - at(count / 4) <= 2 * rows as u64,
            even: fullest_stretch.unwrap_or(0) <= 3 * count / STRETCHES,
            repetitive: equal_pairs > 64 * pairs_by_chance,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_trait_follows_the_keys() {
        let traits = |key: fn(u64) -> u64, other: fn(u64) -> u64| {
            let sample = |key: fn(u64) -> u64| (0..4096).map(key).collect::<Vec<_>>();
            let found = KeyTraits::of(&sample(key), 1 << 20, &sample(other), false);
            [found.overlapping, found.matching, found.dense, found.even, found.repetitive]
        };
        assert_eq!(traits(|row| row * 256, |row| row * 256), [true, true, true, true, false]);
        assert_eq!(traits(|row| row << 40, |row| (row << 40) + 1), [true, false, false, true, false]);
        assert_eq!(traits(|row| (row / 64).pow(8), |row| u64::MAX - row), [false, false, false, false, true]);
    }
}
