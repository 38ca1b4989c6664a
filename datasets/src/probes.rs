//! Probes for an index: keys drawn from a relation, and a given share of keys that it lacks.

use std::ops::RangeInclusive;

use anyhow::Result;
use ljcoord_kernels::Tuple;
use rand::Rng;
use rayon::prelude::*;

use crate::Source;
use crate::generate::{draws, mix};
use crate::permutation::Permutation;

impl Source {
    /// `rows` keys, of which just `miss_ratio` are not in this relation, at random places. The others are
    /// drawn from its rows with replacement. Takes 24 bytes for each of its rows while it works.
    pub fn probes(&self, rows: usize, miss_ratio: f64, seed: u64) -> Result<Self> {
        let mut tuples = vec![Tuple::default(); self.rows()];
        self.fill(0, &mut tuples)?;
        let mut keys: Vec<u64> = tuples.into_iter().map(|tuple| tuple.key).collect();
        keys.shrink_to_fit();
        keys.par_sort_unstable();
        let misses = if keys.is_empty() { rows as u64 } else { (rows as f64 * miss_ratio).round() as u64 };
        let holes = if misses > 0 { holes(&keys) } else { Vec::new() };
        let stream = mix(!seed);
        let places = Permutation::new(rows as u64, stream);
        let probe = |row| {
            let mut rng = draws(stream, row);
            if places.at(row) >= misses {
                return keys[rng.random_range(0..keys.len())];
            }
            let hole = holes[rng.random_range(0..holes.len())].clone();
            rng.random_range(hole)
        };
        Ok(Self::Keys((0..rows as u64).into_par_iter().map(probe).collect()))
    }
}

/// Ranges without a key. Those between neighbours make misses follow the keys' own distribution. If
/// they are too few, the misses would all share a few cache lines, and so go past an end instead.
fn holes(sorted: &[u64]) -> Vec<RangeInclusive<u64>> {
    let between =
        sorted.windows(2).filter(|pair| pair[1] - pair[0] > 1).map(|pair| pair[0] + 1..=pair[1] - 1);
    let between: Vec<_> = between.collect();
    let rows = sorted.len() as u64;
    match (sorted.first(), sorted.last()) {
        _ if !between.is_empty() && between.len() >= sorted.len() / 64 => between,
        (_, Some(&last)) if last < u64::MAX => vec![last + 1..=last.saturating_add(rows)],
        (Some(&first), _) if first > 0 => vec![first.saturating_sub(rows)..=first - 1],
        (Some(_), _) => between,
        (None, _) => vec![0..=u64::MAX],
    }
}

#[cfg(test)]
mod tests {
    use crate::Source;

    #[test]
    fn exactly_the_asked_share_misses() {
        let ends = (0..500).chain([u64::MAX]).collect();
        for keys in [(0..500).collect(), (0..500).map(|key| key * 3).collect(), vec![u64::MAX; 9], ends] {
            let Ok(Source::Keys(probes)) = Source::Keys(Vec::clone(&keys)).probes(1000, 0.25, 1) else {
                panic!()
            };
            assert_eq!(
                (probes.len(), probes.iter().filter(|probe| !keys.contains(probe)).count()),
                (1000, 250)
            );
        }
    }
}
