//! Probes for an index: keys drawn from a relation, and a given share of keys that it lacks.
//!
//! A probe is defined on the relation's keys in sorted order, repeats included. A hit is the key of a
//! random rank. A miss lies in a random *gap*, which is the range of keys between two neighbours. Each
//! probe follows from its row number, so it can be drawn wherever that rank or gap is held.

use std::ops::RangeInclusive;

use rand::Rng;
use rand_xoshiro::SplitMix64;
use serde::{Deserialize, Serialize};

use crate::generate::{draws, mix};
use crate::permutation::Permutation;

/// The keys between two neighbours in sorted order, if there are any.
#[inline]
pub fn gap_between(key: u64, next: u64) -> Option<RangeInclusive<u64>> {
    (next - key > 1).then(|| key + 1..=next - 1)
}

/// What has to be known about a whole relation to draw from it.
pub struct KeySummary {
    pub rows: usize,
    pub gaps: usize,
    /// From the least key to the greatest, unless there are no rows.
    pub span: Option<RangeInclusive<u64>>,
}

impl KeySummary {
    /// Misses in the gaps follow the keys' own distribution. But if the gaps are too few, the misses would
    /// all share a few cache lines, and so they go into this range past an end instead.
    fn range_past_an_end(&self) -> Option<RangeInclusive<u64>> {
        let rows = self.rows as u64;
        match self.span.clone().map(RangeInclusive::into_inner) {
            _ if self.gaps > 0 && self.gaps >= self.rows / 64 => None,
            Some((_, last)) if last < u64::MAX => Some(last + 1..=last.saturating_add(rows)),
            Some((first, _)) if first > 0 => Some(first.saturating_sub(rows)..=first - 1),
            Some(_) => None,
            None => Some(0..=u64::MAX),
        }
    }
}

/// The part of the sorted relation from which a probe takes its key.
#[derive(Clone, Copy)]
pub enum Draw {
    Rank(usize),
    /// The number of a gap, counted from the least key on.
    Gap(usize),
    PastAnEnd,
}

/// The rule that gives each row of the probes its key.
#[derive(Clone, Serialize, Deserialize)]
pub struct Probes {
    ranks: usize,
    gaps: usize,
    past_an_end: Option<RangeInclusive<u64>>,
    misses: u64,
    stream: u64,
    /// The rows that this sends below `misses` are the misses.
    places: Permutation,
}

impl Probes {
    /// `rows` keys, of which just `miss_ratio` are not in the relation, at random places. The others are
    /// drawn from its rows with replacement.
    pub fn new(keys: &KeySummary, rows: usize, miss_ratio: f64, seed: u64) -> Self {
        let stream = mix(!seed);
        Self {
            ranks: keys.rows,
            gaps: keys.gaps,
            past_an_end: keys.range_past_an_end(),
            misses: if keys.rows == 0 { rows as u64 } else { (rows as f64 * miss_ratio).round() as u64 },
            stream,
            places: Permutation::new(rows as u64, stream),
        }
    }

    /// What [`key`](Self::key) will ask for.
    #[inline]
    pub fn draw(&self, row: u64) -> Draw {
        self.draw_with(row, &mut draws(self.stream, row))
    }

    /// The key of a row, given the relation's key of each rank and its gap of each number.
    #[inline]
    pub fn key(
        &self,
        row: u64,
        key_of_rank: impl FnOnce(usize) -> u64,
        gap: impl FnOnce(usize) -> RangeInclusive<u64>,
    ) -> u64 {
        let mut rng = draws(self.stream, row);
        match self.draw_with(row, &mut rng) {
            Draw::Rank(rank) => key_of_rank(rank),
            Draw::Gap(number) => rng.random_range(gap(number)),
            Draw::PastAnEnd => rng.random_range(self.past_an_end.clone().expect("it was drawn")),
        }
    }

    #[inline]
    fn draw_with(&self, row: u64, rng: &mut SplitMix64) -> Draw {
        if self.misses == 0 || self.places.at(row) >= self.misses {
            return Draw::Rank(rng.random_range(0..self.ranks));
        }
        if self.past_an_end.is_none() {
            return Draw::Gap(rng.random_range(0..self.gaps));
        }
        // A seed's data depends on a number being spent on the choice of this one range.
        rng.random_range(0..1usize);
        Draw::PastAnEnd
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A thousand probes, of which a quarter miss, for each of some awkward relations.
    fn relations_and_probes() -> [(Vec<u64>, Vec<u64>); 4] {
        let ends: Vec<u64> = (0..500).chain([u64::MAX]).collect();
        [(0..500).collect(), (0..500).map(|key| key * 3).collect(), vec![u64::MAX; 9], ends].map(|keys| {
            let gaps: Vec<_> = keys.windows(2).filter_map(|pair| gap_between(pair[0], pair[1])).collect();
            let span = Some(keys[0]..=keys[keys.len() - 1]);
            let rule = Probes::new(&KeySummary { rows: keys.len(), gaps: gaps.len(), span }, 1000, 0.25, 1);
            let probes = (0..1000).map(|row| rule.key(row, |rank| keys[rank], |number| gaps[number].clone()));
            let probes = probes.collect();
            (keys, probes)
        })
    }

    #[test]
    fn exactly_the_asked_share_misses() {
        for (keys, probes) in relations_and_probes() {
            assert_eq!(
                (probes.len(), probes.iter().filter(|probe| !keys.contains(probe)).count()),
                (1000, 250)
            );
        }
    }

    /// No join's answer depends on the keys that miss, so they are pinned here.
    #[test]
    fn a_seed_keeps_its_probes() {
        let digest = |probes: Vec<u64>| probes.into_iter().fold(0, |digest, key| mix(digest ^ key));
        assert_eq!(
            relations_and_probes().map(|(_, probes)| digest(probes)),
            [17959209824688286223, 10653539970816482027, 4363617629286401488, 7806570893696732064]
        );
    }
}
