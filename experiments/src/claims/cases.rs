//! Finds the points that a comparison sets against each other, and works out their ratio on each dataset.
//!
//! # Invariants
//!
//! - The points of a case agree in every tag but the join and the option that is compared.
//! - A case that says nothing, such as one that fits in the cache, is kept with the reason and never counted.
//! - Runs under the preset of version 0.1.0 make no case, as that was not the paper's algorithms.

use serde::Serialize;

use super::comparison::{Comparison, Requirement, Values, Varied};
use super::ratio::Ratio;
use crate::plan::{Point, Preset, SIZE_KEYS};
use crate::results::{Results, State};
use crate::sample::Sample;

const LEAST_SEEDS: usize = 3;
/// The size of the last-level cache that is assumed where the kernel does not tell it.
const LLC_BYTES: u64 = 32 << 20;
/// The tags besides the sizes that leave a join's algorithm as its preset has it.
const NEUTRAL_KEYS: [&str; 10] =
    ["algorithm", "family", "dataset", "preset", "dedup", "seed", "threads", "numa-nodes", "label", "group"];
/// The settings of the built-in experiments that do so too.
const NEUTRAL_SETTINGS: [(&str, &str); 4] =
    [("pack", "off"), ("result", "pairs"), ("profile-lookups", "true"), ("s-sigma", "1")];

/// A point of the compared join, and the matching point of each rival.
pub struct Pairing<'a> {
    pub own: &'a Point,
    pub rivals: Vec<&'a Point>,
}

/// The two sides on one dataset.
#[derive(Serialize)]
pub struct Case<'a> {
    pub dataset: &'a str,
    /// The key that the experiment varies and its value here, such as `sigma 0.5`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at: Option<String>,
    /// The time of the fastest rival over that of the join, as the geometric mean over pairs of runs.
    pub ratio: f64,
    /// The ends of its 95% confidence interval.
    pub low: f64,
    pub high: f64,
    /// The number of those pairs.
    pub runs: usize,
    emulated: bool,
    /// Why the ratio says nothing about the comparison.
    pub unfit: Option<&'static str>,
    /// The name of the fastest rival.
    pub rival: &'a str,
    pub r_rows: u64,
    pub s_rows: u64,
    /// What was timed: `count` or `pairs`.
    pub result: &'static str,
    /// Whether a learned hash table gave up on its model in any run.
    pub guard_fired: bool,
    #[serde(skip)]
    pub point: &'a Point,
    /// One run of the join, for the conditions that all share.
    #[serde(skip)]
    pub run: &'a Sample,
}

impl Case<'_> {
    pub fn name(&self) -> String {
        self.at.as_ref().map_or(self.dataset.into(), |at| format!("{} at {at}", self.dataset))
    }
}

/// A dataset that has points but no case.
pub struct Gap<'a> {
    pub dataset: &'a str,
    pub why: &'a str,
    /// Whether a side failed or is unfinished, as opposed to being left out.
    pub incomplete: bool,
}

/// What the results hold about one comparison under one preset.
#[derive(Default)]
pub struct Evidence<'a> {
    pub cases: Vec<Case<'a>>,
    pub gaps: Vec<Gap<'a>>,
}

impl<'a> Pairing<'a> {
    pub fn dataset(&self) -> &'a str {
        self.own.tag("dataset").unwrap_or("data")
    }

    /// The join's point, and then the rivals'.
    pub fn points(&self) -> impl Iterator<Item = &'a Point> {
        [self.own].into_iter().chain(self.rivals.iter().copied())
    }

    /// Why the points give no ratio, if they do not.
    fn gap(&self, results: &'a Results) -> Option<Gap<'a>> {
        let dataset = self.dataset();
        let left_out = self.points().find_map(|point| match results.state(point) {
            State::Skipped(why) => Some(why),
            state if point.had_first_preset(state.samples()) => {
                Some("the preset of ljcoord 0.1.0 was not the paper's algorithms; measure again")
            }
            _ => None,
        });
        if let Some(why) = left_out {
            return Some(Gap { dataset, why, incomplete: false });
        }
        let incomplete = self.points().any(|point| results.state(point).samples().is_empty());
        incomplete.then_some(Gap { dataset, why: "points failed or are unfinished", incomplete })
    }
}

impl Varied {
    fn includes(self, point: &Point, all: &[Point]) -> bool {
        match self.values {
            Values::All => true,
            Values::Largest => all.iter().all(|other| other.number(self.key) <= point.number(self.key)),
            Values::Only(values) => point.tag(self.key).is_some_and(|value| values.contains(&value)),
        }
    }
}

impl Comparison {
    /// Each point of the join under `preset` for which every rival has a counterpart.
    pub fn pairings<'a>(&self, points: &'a [Point], preset: Preset) -> Vec<Pairing<'a>> {
        let is_own = |point: &&Point| {
            point.tag("algorithm") == Some(self.join)
                && point.preset() == preset
                && self.option.is_none_or(|option| point.tag(option.key) == option.own)
                && self.varied.is_none_or(|varied| varied.includes(point, points))
        };
        let pairing = |own: &'a Point| {
            let counterpart = |rival: &&str| {
                points.iter().find(|point| {
                    point.tag("algorithm") == Some(rival)
                        && self.option.is_none_or(|option| point.tag(option.key) == option.rivals)
                        && self.shared_tags(point).eq(self.shared_tags(own))
                })
            };
            Some(Pairing { own, rivals: self.rivals.iter().map(counterpart).collect::<Option<_>>()? })
        };
        points.iter().filter(is_own).filter_map(pairing).collect()
    }

    /// The tags in which all points of a pairing agree.
    fn shared_tags<'a>(&self, point: &'a Point) -> impl Iterator<Item = (&'a String, &'a String)> {
        let compared = self.option.map(|option| option.key);
        let differs = move |key: &str| ["algorithm", "family"].contains(&key) || compared == Some(key);
        point.tags.iter().filter(move |(key, _)| !differs(key))
    }

    /// None if the results lack the comparison's experiment.
    pub fn evidence<'a>(&self, results: &'a Results, preset: Preset) -> Option<Evidence<'a>> {
        let mut evidence = Evidence::default();
        for pairing in self.pairings(&results.plan(self.experiment)?.points, preset) {
            match pairing.gap(results) {
                Some(gap) => evidence.gaps.push(gap),
                None => evidence.cases.extend(self.case(results, &pairing)),
            }
        }
        Some(evidence)
    }

    /// Compares the runs of a pairing whose points are all measured. None if a run took no time.
    fn case<'a>(&self, results: &'a Results, pairing: &Pairing<'a>) -> Option<Case<'a>> {
        let seconds = |point: &Point| -> Option<Vec<f64>> {
            results.samples(&point.id).iter().map(|run| self.measure.seconds(run)).collect()
        };
        let own = seconds(pairing.own)?;
        let ratio = |&point: &&'a Point| Some((point, Ratio::of(&seconds(point)?, &own)?));
        let ratios: Vec<_> = pairing.rivals.iter().map(ratio).collect::<Option<_>>()?;
        let (rival, fastest) = ratios.iter().min_by(|a, b| a.1.mean.total_cmp(&b.1.mean))?;
        // To lead is to be ahead of every rival, also of one that is not the fastest but varies more.
        let least = |end: fn(&Ratio) -> f64| ratios.iter().map(|(_, ratio)| end(ratio)).reduce(f64::min);
        let runs = || pairing.points().flat_map(|point| results.samples(&point.id));
        let run = results.samples(&pairing.own.id).first()?;
        Some(Case {
            dataset: pairing.dataset(),
            at: self.varied.and_then(|Varied { key, .. }| Some(format!("{key} {}", pairing.own.tag(key)?))),
            ratio: fastest.mean,
            low: least(|ratio| ratio.low)?,
            high: least(|ratio| ratio.high)?,
            runs: fastest.pairs,
            emulated: runs().any(|run| run.emulated),
            unfit: self.obstacle(results, pairing),
            rival: rival.tag("algorithm")?,
            r_rows: run.r_rows?,
            s_rows: run.s_rows?,
            result: run.timed().name(),
            guard_fired: runs().any(|run| run.guard_fired),
            point: pairing.own,
            run,
        })
    }

    /// Why the ratio of a pairing says nothing about the comparison.
    fn obstacle(&self, results: &Results, pairing: &Pairing) -> Option<&'static str> {
        let runs_of = |point: &Point| results.samples(&point.id);
        let runs = || pairing.points().flat_map(runs_of);
        let cache = results.setup.llc_bytes.unwrap_or(LLC_BYTES) as f64;
        let needs_huge_pages = self.requirement == Requirement::HugePages;
        let is_neutral = |key: &str, value: &str| {
            NEUTRAL_KEYS.contains(&key)
                || SIZE_KEYS.contains(&key)
                || NEUTRAL_SETTINGS.contains(&(key, value))
                || self.varied.is_some_and(|varied| varied.key == key)
        };
        let obstacles = [
            (
                self.requirement == Requirement::RealNodes
                    && runs().any(|run| run.emulated || run.workers < 2),
                "the ring needs two real NUMA nodes",
            ),
            (
                runs().any(|run| 16.0 * run.tuples().unwrap_or(0.0) < 2.0 * cache),
                "the inputs are under twice the last-level cache; raise --base-size",
            ),
            (
                needs_huge_pages && runs_of(pairing.own).iter().any(Sample::has_small_pages),
                "the kernel gave no huge pages",
            ),
            (
                needs_huge_pages
                    && !pairing.rivals.iter().flat_map(|point| runs_of(point)).all(Sample::has_small_pages),
                "the kernel gave huge pages unasked",
            ),
            (
                pairing.points().any(|point| runs_of(point).len() < LEAST_SEEDS),
                "there are fewer than 3 repeats",
            ),
            (
                pairing.points().any(|point| !point.varies_seed),
                "all repeats have the same seed; measure again, with vary-seed = true in a sweep file of your own",
            ),
            (
                !self.shared_tags(pairing.own).all(|(key, value)| is_neutral(key, value)),
                "the sweep file sets options of its own",
            ),
        ];
        obstacles.into_iter().find_map(|(found, why)| found.then_some(why))
    }
}
