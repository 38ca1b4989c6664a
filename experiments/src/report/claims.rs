//! The paper's claims, and the rule that judges them.
//!
//! A claim says that one join or setting is faster than another by some ratio. Each dataset on which both
//! were measured is a *case*. For a claim of 2×, with five runs a side:
//!
//! ```text
//! faster side (s)   0.9 [1.0  1.0  1.1] 1.6      the outer quarters are set aside
//! slower side (s)   2.0 [2.1  2.3  2.4] 2.5
//!
//! ratio = 2.3 / 1.0 = 2.30     the medians
//! low   = 2.1 / 1.1 = 1.91     the case reaches the claim if low >= 2
//! high  = 2.4 / 1.0 = 2.40     and misses it if high < 2; this one is within the spread
//! ```
//!
//! The claim holds if its [`Quorum`] of cases reach it, and does not hold if so many miss it that the rest
//! could not make the quorum. Otherwise it cannot be tested.
//!
//! # Invariants
//!
//! - The two points of a case agree in every tag but the join and the option that the claim compares.
//! - A case that says nothing about the claim, such as one that fits in the cache, is shown but not counted.
//! - A dataset with a failed or unfinished point counts as one that could have gone either way.

use serde::Serialize;

use super::Machine;
use crate::plan::Point;
use crate::results::{Results, State};
use crate::sample::{Sample, Spread};
use crate::units::{counted, distinct};

pub const OPENING: &str = "<!-- Written by ljcoord. -->\n";
pub const HEADINGS: [&str; 5] = ["claim", "paper", "measured here", "verdict", "why"];
pub const RULE: &str = "A ratio is the median time of the side that the paper has slower, over that of the other. \
    On one dataset it reaches the claim only if it does so with the least favourable runs of both sides, and falls \
    short only if it does so with the most favourable; each side's fastest and slowest quarter of runs is set aside \
    first. A claim with \u{201c}can\u{201d} needs one dataset, and any other more than half of them.";

const LEAST_REPEATS: usize = 3;
/// The size of the last-level cache that is assumed where the kernel does not tell it.
const LLC_BYTES: u64 = 32 << 20;

/// One side of a comparison: a join, and perhaps the key and value of an option that sets this side apart.
#[derive(Clone, Copy)]
struct Contender {
    join: &'static str,
    option: Option<(&'static str, &'static str)>,
}

/// On how many datasets a claim must be reached.
#[derive(Clone, Copy)]
enum Quorum {
    /// One is enough, for a claim with "can".
    One,
    Majority,
}

/// What a claim needs of the machine, beyond large inputs and enough repeats.
#[derive(Clone, Copy, PartialEq)]
enum Requirement {
    Nothing,
    RealNodes,
    /// The faster side must have been given huge pages, and the slower side none.
    HugePages,
}

#[derive(Clone, Copy)]
struct Claim {
    text: &'static str,
    /// The paper's figure, as the table shows it.
    paper: &'static str,
    /// The name of the built-in experiment whose points test the claim.
    experiment: &'static str,
    faster: Contender,
    slower: Contender,
    /// The least ratio of the slower side's time to the faster side's that bears the claim out.
    ratio: f64,
    quorum: Quorum,
    requirement: Requirement,
    /// A dataset that the paper itself excepts.
    except: Option<&'static str>,
}

fn claims() -> [Claim; 16] {
    let joins = |text, paper, faster, slower, ratio| Claim {
        text,
        paper,
        experiment: "datasets",
        faster: Contender { join: faster, option: None },
        slower: Contender { join: slower, option: None },
        ratio,
        quorum: Quorum::Majority,
        requirement: Requirement::Nothing,
        except: None,
    };
    // One join under two values of an option, in the experiment that is named after the option.
    let option = |key, better, worse, requirement| {
        move |text, paper, join, ratio| Claim {
            experiment: key,
            faster: Contender { join, option: Some((key, better)) },
            slower: Contender { join, option: Some((key, worse)) },
            requirement,
            ..joins(text, paper, join, join, ratio)
        }
    };
    let ring = option("shuffle", "ring", "naive", Requirement::RealNodes);
    let huge = option("pages", "auto", "4k", Requirement::HugePages);
    let hash =
        |text, paper| Claim { quorum: Quorum::One, ..joins(text, paper, "bgrmi-inlj", "hash-inlj", 2.7) };
    [
        Claim {
            quorum: Quorum::One,
            ..joins("BL-SJ can be twice as fast as MWAY", "2×", "blsj", "mway", 2.0)
        },
        Claim {
            slower: Contender { join: "hash-inlj", option: Some(("prefetch", "off")) },
            ..hash("BGRMI can probe 2.7 times as fast as a hash index without prefetching", "up to 2.7×")
        },
        hash("Beyond the paper: BGRMI can do so when the hash index prefetches", "not tried"),
        joins(
            "BGRMI, which here also prefetches, probes faster than GRMI",
            "1.05 to 1.25×",
            "bgrmi-inlj",
            "grmi-inlj",
            1.05,
        ),
        joins(
            "The buffers alone: BGRMI probes faster than GRMI with prefetching",
            "not tried",
            "bgrmi-inlj",
            "pgrmi-inlj",
            1.05,
        ),
        joins("Black-box LearnedSort slows MWAY", "over 1×", "mway", "mway-ls", 1.0),
        joins("Black-box LearnedSort slows MPSM", "over 1×", "mpsm", "mpsm-ls", 1.0),
        joins("The learned non-partitioned hash join loses", "over 1×, mostly 15×", "nphj", "lnphj", 1.0),
        joins("The learned partitioned hash join loses", "over 1×, mostly 15×", "phj", "lphj", 1.0),
        Claim {
            experiment: "write-combining",
            except: Some("seq_h"),
            ..joins("Write-combining speeds up L-SJ, except on seq_h", "1.10 to 1.30×", "blsj", "lsj", 1.1)
        },
        ring("The ring shuffle speeds up BL-SJ by 17%", "1.17×", "blsj", 1.17),
        ring("The ring shuffle speeds up MWAY by 30%", "1.30×", "mway", 1.3),
        ring("The ring shuffle speeds up MPSM by 45%", "1.45×", "mpsm", 1.45),
        huge("Huge pages speed up BL-SJ by 13%", "1.13×", "blsj", 1.13),
        huge("Huge pages speed up MWAY by 7%", "1.07×", "mway", 1.07),
        huge("Huge pages speed up MPSM by 8%", "1.08×", "mpsm", 1.08),
    ]
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(into = "&str")]
pub enum Verdict {
    Holds,
    DoesNotHold,
    CannotBeTested,
}

impl From<Verdict> for &str {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Holds => "holds",
            Verdict::DoesNotHold => "does not hold",
            Verdict::CannotBeTested => "cannot be tested on this machine",
        }
    }
}

/// The verdict on one claim, with its evidence.
#[derive(Serialize)]
pub struct Finding {
    claim: &'static str,
    paper: &'static str,
    pub verdict: Verdict,
    why: String,
    pub cases: Vec<Case>,
}

/// The two sides on one dataset.
#[derive(Serialize)]
pub struct Case {
    pub dataset: String,
    /// The median time of the side that the paper has slower, over that of the other.
    pub ratio: f64,
    /// The ratio of the least favourable runs that were not set aside.
    pub low: f64,
    /// The ratio of the most favourable runs that were not set aside.
    pub high: f64,
    emulated: bool,
    /// Why the ratio says nothing about the claim.
    pub unfit: Option<&'static str>,
}

impl Finding {
    /// The finding's row in the table of claims, with a cell for each of [`HEADINGS`].
    pub fn row(&self) -> [String; 5] {
        let ratios = || self.cases.iter().map(|case| case.ratio);
        let ends = [ratios().reduce(f64::min), ratios().reduce(f64::max)];
        let measured = match &self.cases[..] {
            [] => "none".into(),
            [case] => format!("{:.2}× ({:.2} to {:.2})", case.ratio, case.low, case.high),
            _ => distinct(ends.into_iter().flatten().map(|end| format!("{end:.2}"))).join(" to ") + "×",
        };
        [self.claim.into(), self.paper.into(), measured, <&str>::from(self.verdict).into(), self.why.clone()]
    }
}

/// The claims whose experiments are among the results.
pub fn judge(results: &Results) -> Vec<Finding> {
    claims()
        .iter()
        .filter_map(|claim| Some(claim.judge(results, &results.plan(claim.experiment)?.points)))
        .collect()
}

impl Contender {
    /// If the point is on this side, the tags that the point on the other side must share with it.
    fn shared_tags(self, point: &Point) -> Option<Vec<(&String, &String)>> {
        let Self { join, option } = self;
        let here = point.tag("algorithm") == Some(join)
            && option.is_none_or(|(key, value)| point.tag(key) == Some(value));
        let own = |key: &str| key == "algorithm" || option.is_some_and(|(own, _)| own == key);
        here.then(|| point.tags.iter().filter(|(key, _)| !own(key)).collect())
    }
}

/// What the results hold about one claim.
#[derive(Default)]
struct Evidence<'a> {
    cases: Vec<Case>,
    /// The datasets on which a side failed or is unfinished.
    incomplete: usize,
    /// The reason of the first point that was skipped.
    skipped: Option<&'a str>,
}

impl Evidence<'_> {
    /// Why no dataset counts, given that none does.
    fn why_none_counts(&self) -> String {
        let unfit = distinct(self.cases.iter().filter_map(|case| case.unfit));
        if unfit.is_empty() {
            self.skipped.unwrap_or("the sweep has no such points").into()
        } else {
            unfit.join("; ")
        }
    }
}

/// The datasets that count towards a verdict, by how they came out.
struct Tally {
    reached: usize,
    missed: usize,
    within_spread: usize,
    incomplete: usize,
}

impl Tally {
    fn of(evidence: &Evidence, ratio: f64) -> Self {
        let fit = || evidence.cases.iter().filter(|case| case.unfit.is_none());
        let reached = fit().filter(|case| case.low >= ratio).count();
        let missed = fit().filter(|case| case.high < ratio).count();
        Self {
            reached,
            missed,
            within_spread: fit().count() - reached - missed,
            incomplete: evidence.incomplete,
        }
    }

    fn total(&self) -> usize {
        self.reached + self.missed + self.within_spread + self.incomplete
    }

    fn verdict(&self, quorum: Quorum) -> Verdict {
        let needed = match quorum {
            Quorum::One => 1,
            Quorum::Majority => self.total() / 2 + 1,
        };
        if self.reached >= needed {
            Verdict::Holds
        } else if self.total() > 0 && self.total() - self.missed < needed {
            Verdict::DoesNotHold
        } else {
            Verdict::CannotBeTested
        }
    }

    /// The counts in words: "reached on 3, missed on 2 of 5 datasets".
    fn describe(&self) -> String {
        let counts = [
            (self.reached, "reached"),
            (self.missed, "missed"),
            (self.within_spread, "within the spread"),
            (self.incomplete, "failed or unfinished"),
        ];
        let counts: Vec<_> = counts
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("{what} on {count}"))
            .collect();
        format!("{} of {}", counts.join(", "), counted(self.total(), "dataset"))
    }
}

impl Claim {
    fn judge(&self, results: &Results, points: &[Point]) -> Finding {
        let evidence = self.evidence(results, points);
        let tally = Tally::of(&evidence, self.ratio);
        let why = match tally.total() {
            0 => evidence.why_none_counts(),
            _ => format!("{}× {}", self.ratio, tally.describe()),
        };
        Finding {
            claim: self.text,
            paper: self.paper,
            verdict: tally.verdict(self.quorum),
            why,
            cases: evidence.cases,
        }
    }

    /// Pairs each point of the faster side with its counterpart on the slower side.
    fn evidence<'a>(&self, results: &'a Results, points: &'a [Point]) -> Evidence<'a> {
        let mut evidence = Evidence::default();
        for faster in
            points.iter().filter(|point| self.except.is_none() || point.tag("dataset") != self.except)
        {
            let Some(tags) = self.faster.shared_tags(faster) else { continue };
            let Some(slower) =
                points.iter().find(|point| self.slower.shared_tags(point).as_ref() == Some(&tags))
            else {
                continue;
            };
            match (results.state(faster), results.state(slower)) {
                (State::Measured(fast), State::Measured(slow)) => {
                    evidence.cases.extend(self.case(results, faster, fast, slow))
                }
                (State::Skipped(why), _) | (_, State::Skipped(why)) => {
                    evidence.skipped = evidence.skipped.or(Some(why))
                }
                _ => evidence.incomplete += 1,
            }
        }
        evidence
    }

    /// Compares the runs of the two sides on the dataset of `point`. None if a run took no time.
    fn case(&self, results: &Results, point: &Point, fast: &[Sample], slow: &[Sample]) -> Option<Case> {
        let seconds =
            |samples| Spread::of(samples, |sample| Some(sample.seconds).filter(|&seconds| seconds > 0.0));
        let faster = seconds(fast)?;
        let slower = seconds(slow)?;
        let both = || fast.iter().chain(slow);
        let cache = results.setup.llc_bytes.unwrap_or(LLC_BYTES) as f64;
        let obstacles = [
            (
                self.requirement == Requirement::RealNodes
                    && both().any(|sample| sample.emulated || sample.workers < 2),
                "needs two real NUMA nodes",
            ),
            (
                both().any(|sample| 16.0 * sample.tuples().unwrap_or(0.0) < 2.0 * cache),
                "the inputs are under twice the last-level cache; raise --base-size",
            ),
            (
                self.requirement == Requirement::HugePages && fast.iter().any(Sample::has_small_pages),
                "the kernel gave no huge pages",
            ),
            (
                self.requirement == Requirement::HugePages && !slow.iter().all(Sample::has_small_pages),
                "the kernel gave huge pages unasked",
            ),
            (fast.len().min(slow.len()) < LEAST_REPEATS, "fewer than 3 repeats"),
        ];
        Some(Case {
            dataset: point.tag("dataset").unwrap_or("data").into(),
            ratio: slower.median() / faster.median(),
            low: slower.middle().least / faster.middle().most,
            high: slower.middle().most / faster.middle().least,
            emulated: both().any(|sample| sample.emulated),
            unfit: obstacles.into_iter().find_map(|(found, why)| found.then_some(why)),
        })
    }
}

/// The sentence above a machine's table of claims, which names the machine, the build and the scale.
pub fn caption(machine: &Machine) -> String {
    let setup = &machine.results.setup;
    let base = crate::units::rows(setup.base_rows);
    format!(
        "{}, {}. ljcoord {} at {} scale, base size {base} rows.",
        setup.cpu,
        setup.topology,
        setup.build(),
        setup.scale.name()
    )
}

pub fn markdown(machines: &[Machine], findings: &[Vec<Finding>]) -> String {
    let escaped = |text: &str| {
        let escape = |c: char| ["\\`*[]<>|&".contains(c).then_some('\\'), Some(c)];
        crate::units::one_line(text).chars().flat_map(escape).flatten().collect::<String>()
    };
    let mut text = String::from(OPENING);
    for (machine, findings) in machines.iter().zip(findings) {
        if machines.len() > 1 {
            text += &format!("\n### {}\n", escaped(&machine.name));
        }
        text += &format!("\n{}\n\n", escaped(&caption(machine)));
        if findings.is_empty() {
            text += "None of these experiments tests a claim of the paper.\n";
            continue;
        }
        text += &format!("| {} |\n|---|---|---|---|---|\n", HEADINGS.join(" | "));
        for finding in findings {
            text += &format!("| {} |\n", finding.row().map(|cell| escaped(&cell)).join(" | "));
        }
    }
    text
}
