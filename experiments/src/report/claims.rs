//! The paper's claims, and the rule that judges them.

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
/// Assumed where the kernel does not tell.
const LLC_BYTES: u64 = 32 << 20;

/// A join, and the option that sets this side apart.
#[derive(Clone, Copy)]
struct Side(&'static str, Option<(&'static str, &'static str)>);

#[derive(Clone, Copy)]
struct Claim {
    text: &'static str,
    paper: &'static str,
    experiment: &'static str,
    faster: Side,
    slower: Side,
    ratio: f64,
    /// Whether one dataset is enough.
    at_best: bool,
    /// A dataset that the paper itself excepts.
    except: Option<&'static str>,
}

fn claims() -> [Claim; 16] {
    let joins = |text, paper, faster, slower, ratio| {
        let (faster, slower) = (Side(faster, None), Side(slower, None));
        Claim { text, paper, experiment: "datasets", faster, slower, ratio, at_best: false, except: None }
    };
    let option = |key, better, worse| {
        move |text, paper, join, ratio| Claim {
            experiment: key,
            faster: Side(join, Some((key, better))),
            slower: Side(join, Some((key, worse))),
            ..joins(text, paper, join, join, ratio)
        }
    };
    let (ring, huge) = (option("shuffle", "ring", "naive"), option("pages", "auto", "4k"));
    let hash = |text, paper| Claim { at_best: true, ..joins(text, paper, "bgrmi-inlj", "hash-inlj", 2.7) };
    [
        Claim { at_best: true, ..joins("BL-SJ can be twice as fast as MWAY", "2×", "blsj", "mway", 2.0) },
        Claim {
            slower: Side("hash-inlj", Some(("prefetch", "off"))),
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
    pub ratio: f64,
    pub low: f64,
    pub high: f64,
    emulated: bool,
    /// Why the ratio says nothing about the claim.
    pub unfit: Option<&'static str>,
}

impl Finding {
    /// Under [`HEADINGS`].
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

impl Side {
    /// If the point is on this side, the tags that its rival must share.
    fn rest(self, point: &Point) -> Option<Vec<(&String, &String)>> {
        let Self(join, option) = self;
        let here = point.tag("algorithm") == Some(join)
            && option.is_none_or(|(key, value)| point.tag(key) == Some(value));
        let own = |key: &str| key == "algorithm" || option.is_some_and(|(own, _)| own == key);
        here.then(|| point.tags.iter().filter(|(key, _)| !own(key)).collect())
    }
}

impl Claim {
    fn judge(&self, results: &Results, points: &[Point]) -> Finding {
        let (mut cases, mut lost, mut skipped) = (Vec::new(), 0, None);
        for faster in
            points.iter().filter(|point| self.except.is_none() || point.tag("dataset") != self.except)
        {
            let Some(rest) = self.faster.rest(faster) else { continue };
            let Some(slower) = points.iter().find(|point| self.slower.rest(point).as_ref() == Some(&rest))
            else {
                continue;
            };
            match (results.state(faster), results.state(slower)) {
                (State::Measured(fast), State::Measured(slow)) => {
                    cases.extend(self.case(results, faster, fast, slow))
                }
                (State::Skipped(why), _) | (_, State::Skipped(why)) => skipped = skipped.or(Some(why)),
                _ => lost += 1,
            }
        }
        let fit: Vec<_> = cases.iter().filter(|case| case.unfit.is_none()).collect();
        let reached = fit.iter().filter(|case| case.low >= self.ratio).count();
        let short = fit.iter().filter(|case| case.high < self.ratio).count();
        // A dataset whose point failed could have gone either way.
        let all = fit.len() + lost;
        let needed = if self.at_best { 1 } else { all / 2 + 1 };
        let verdict = match () {
            () if reached >= needed => Verdict::Holds,
            () if all > 0 && all - short < needed => Verdict::DoesNotHold,
            () => Verdict::CannotBeTested,
        };
        let why = if all == 0 {
            let unfit = distinct(cases.iter().filter_map(|case| case.unfit));
            if unfit.is_empty() {
                skipped.unwrap_or("the sweep has no such points").into()
            } else {
                unfit.join("; ")
            }
        } else {
            let counts = [
                (reached, "reached"),
                (short, "missed"),
                (fit.len() - reached - short, "within the spread"),
                (lost, "failed or unfinished"),
            ];
            let counts: Vec<_> = counts
                .iter()
                .filter(|(count, _)| *count > 0)
                .map(|(count, what)| format!("{what} on {count}"))
                .collect();
            format!("{}× {} of {}", self.ratio, counts.join(", "), counted(all, "dataset"))
        };
        Finding { claim: self.text, paper: self.paper, verdict, why, cases }
    }

    fn case(&self, results: &Results, point: &Point, fast: &[Sample], slow: &[Sample]) -> Option<Case> {
        let seconds =
            |samples| Spread::of(samples, |sample| Some(sample.seconds).filter(|&seconds| seconds > 0.0));
        let (faster, slower) = (seconds(fast)?, seconds(slow)?);
        let both = || fast.iter().chain(slow);
        let small_pages = |sample: &Sample| sample.pages.as_deref() == Some("4k");
        let cache = results.setup.llc_bytes.unwrap_or(LLC_BYTES) as f64;
        let obstacles = [
            (
                self.experiment == "shuffle" && both().any(|sample| sample.emulated || sample.workers < 2),
                "needs two real NUMA nodes",
            ),
            (
                both().any(|sample| 16.0 * sample.tuples().unwrap_or(0.0) < 2.0 * cache),
                "the inputs are under twice the last-level cache; raise --base-size",
            ),
            (self.experiment == "pages" && fast.iter().any(small_pages), "the kernel gave no huge pages"),
            (
                self.experiment == "pages" && !slow.iter().all(small_pages),
                "the kernel gave huge pages unasked",
            ),
            (fast.len().min(slow.len()) < LEAST_REPEATS, "fewer than 3 repeats"),
        ];
        Some(Case {
            dataset: point.tag("dataset").unwrap_or("data").into(),
            ratio: slower.median() / faster.median(),
            low: slower.middle()[0] / faster.middle()[1],
            high: slower.middle()[1] / faster.middle()[0],
            emulated: both().any(|sample| sample.emulated),
            unfit: obstacles.into_iter().find_map(|(found, why)| found.then_some(why)),
        })
    }
}

/// The conditions of a machine's table.
pub fn caption(machine: &Machine) -> String {
    let setup = &machine.results.setup;
    let base = crate::units::rows(setup.base_rows);
    format!(
        "{}, {}. ljcoord {} at {} scale, base size {base} rows.",
        setup.cpu,
        setup.topology,
        setup.version,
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
