//! The paper's claims and our own questions, answered from stored results.
//!
//! ```text
//! catalogue: what is compared -> cases: a ratio for each dataset -> rule: votes and verdicts
//!                                                                -> differences: what was unlike the paper
//! ```
//!
//! # Invariants
//!
//! - A verdict rests on runs under `--preset paper` alone. Our defaults are only shown beside it.
//! - Only the datasets for which the paper makes a claim vote on it.

mod cases;
mod catalogue;
mod comparison;
mod differences;
mod ratio;
mod rule;
mod sentence;

use serde::Serialize;

use crate::plan::{Plan, Preset};
use crate::results::Results;
use crate::units::distinct;
pub use cases::Case;
use cases::Evidence;
use catalogue::{Claim, PAPER_DATASETS, Question};
use comparison::Comparison;
use rule::{Bar, Tally};
pub use rule::{RULE, Verdict};
pub use sentence::ratios;

/// All that one folder's results say.
#[derive(Serialize)]
pub struct Assessment<'a> {
    pub claims: Vec<Judgement<'a>>,
    pub findings: Vec<Finding<'a>>,
}

/// The verdicts on one of the paper's claims, with their evidence.
#[derive(Serialize)]
pub struct Judgement<'a> {
    pub claim: String,
    pub paper: String,
    /// The verdict on the direction and the size together, in the words that programs have read since 0.1.0.
    verdict: &'static str,
    /// The same, in the words of `direction` and `size`.
    pub overall: Verdict,
    /// What the results say, in one plain sentence.
    pub sentence: String,
    pub direction: Verdict,
    /// None if the paper gives no figure.
    pub size: Option<Verdict>,
    pub why: String,
    /// How the runs differed from the paper's.
    pub differed: Vec<String>,
    /// The datasets that may vote.
    pub datasets: &'static [&'static str],
    /// The ratios under the preset.
    pub cases: Vec<Case<'a>>,
    /// The ratios under our defaults.
    pub defaults: Vec<Case<'a>>,
    /// Why no dataset has a vote. It is empty if any has.
    #[serde(skip)]
    pub obstacles: Vec<&'a str>,
}

/// The answer to one of our own questions. Every dataset counts.
#[derive(Serialize)]
pub struct Finding<'a> {
    pub finding: &'static str,
    /// How the datasets came out. None if none of them counts.
    pub outcome: Option<String>,
    pub cases: Vec<Case<'a>>,
}

impl<'a> Assessment<'a> {
    /// Covers the claims and the questions whose experiments are among the results.
    pub fn of(results: &'a Results) -> Self {
        Self {
            claims: catalogue::claims().into_iter().filter_map(|claim| judge(claim, results)).collect(),
            findings: catalogue::questions()
                .iter()
                .filter_map(|question| answer(question, results))
                .collect(),
        }
    }

    /// Whether any dataset has a vote on any claim.
    pub fn has_votes(&self) -> bool {
        self.claims.iter().any(|judgement| judgement.obstacles.is_empty())
    }
}

/// The cases that stand for a claim: those on its own `datasets`, or if there are none, the others.
pub fn representative<'a, 'r>(cases: &'a [Case<'r>], datasets: &[&str]) -> Vec<&'a Case<'r>> {
    let (own, others): (Vec<_>, Vec<_>) = cases.iter().partition(|case| datasets.contains(&case.dataset));
    if own.is_empty() { others } else { own }
}

/// The built-in experiments that the claims are judged by.
pub fn experiments() -> Vec<&'static str> {
    distinct(catalogue::claims().iter().map(|claim| claim.comparison.experiment))
}

/// Drops the points of a plan that neither a claim nor a question on the paper's datasets compares.
pub fn keep_compared_points(plan: &mut Plan) {
    let mut compared = Vec::new();
    let mut keep = |comparison: &Comparison, preset, datasets: &[&str]| {
        if comparison.experiment == plan.name {
            let pairings = comparison.pairings(&plan.points, preset);
            for pairing in pairings.iter().filter(|pairing| datasets.contains(&pairing.dataset())) {
                compared.extend(pairing.points().map(|point| point.id.clone()));
            }
        }
    };
    for claim in catalogue::claims() {
        let datasets = [claim.datasets, claim.stand_in.as_slice()].concat();
        keep(&claim.comparison, Preset::Paper, &datasets);
        claim.with_defaults.inspect(|comparison| keep(comparison, Preset::Default, &datasets));
    }
    for question in catalogue::questions() {
        keep(&question.comparison, Preset::Default, PAPER_DATASETS);
    }
    plan.points.retain(|point| compared.contains(&point.id));
}

fn judge(claim: Claim, results: &Results) -> Option<Judgement<'_>> {
    let Evidence { mut cases, mut gaps } = claim.comparison.evidence(results, Preset::Paper)?;
    cases.retain(|case| {
        claim.datasets.contains(&case.dataset) || claim.stand_in.is_none_or(|own| own == case.dataset)
    });
    gaps.retain(|gap| claim.datasets.contains(&gap.dataset));
    let shown = representative(&cases, claim.datasets);
    let voters_on = |datasets: &[&str]| -> Vec<&Case> {
        cases.iter().filter(|case| datasets.contains(&case.dataset) && case.unfit.is_none()).collect()
    };
    let untested_of = |datasets: &'static [&'static str]| -> Vec<&str> {
        datasets.iter().copied().filter(|dataset| voters_on(&[dataset]).is_empty()).collect()
    };
    let vote = |bar, datasets| {
        let voters = voters_on(datasets);
        let (incomplete, skipped): (Vec<_>, Vec<_>) =
            gaps.iter().filter(|gap| datasets.contains(&gap.dataset)).partition(|gap| gap.incomplete);
        // A dataset that votes may still lack a case, such as a size that did not fit in memory.
        let lacking = skipped.iter().filter(|gap| voters.iter().any(|case| case.dataset == gap.dataset));
        let tally = Tally::of(&voters, incomplete.len(), bar);
        (tally.verdict(claim.quorum, untested_of(datasets).len() + lacking.count()), tally.describe())
    };
    let (direction, direction_votes) = vote(Bar::Direction, claim.datasets);
    let of_figure = claim.datasets_of_figure.unwrap_or(claim.datasets);
    let (size, size_votes) = claim.ratios.clone().map(|ratios| vote(Bar::Size(ratios), of_figure)).unzip();

    let voters = voters_on(claim.datasets);
    let untested = untested_of(claim.datasets);
    let mut obstacles = Vec::new();
    if voters.is_empty() {
        obstacles =
            distinct(gaps.iter().map(|gap| gap.why).chain(shown.iter().filter_map(|case| case.unfit)));
        if obstacles.is_empty() {
            obstacles.push("the results have no runs under today's --preset paper on the paper's datasets");
        }
    }
    let votes = direction_votes.iter().chain(size_votes.iter().flatten()).map(String::as_str);
    let why = obstacles.iter().copied().chain(votes).collect::<Vec<_>>().join("; ");
    let defaults =
        claim.with_defaults.as_ref().and_then(|comparison| comparison.evidence(results, Preset::Default));
    Some(Judgement {
        verdict: match (direction, size.unwrap_or(direction)) {
            (Verdict::Reproduced, Verdict::Reproduced) => "holds",
            (Verdict::NotReproduced, _) | (_, Verdict::NotReproduced | Verdict::FarAbove) => "does not hold",
            _ => "cannot be tested on this machine",
        },
        overall: size.map_or(direction, |size| direction.with_size(size)),
        sentence: match voters.is_empty() {
            true => format!("No run counts: {why}."),
            false => sentence::of(&claim, &voters, direction, size, &untested),
        },
        direction,
        size,
        why,
        differed: differences::of(&claim, &shown, &untested, &results.setup),
        datasets: claim.datasets,
        defaults: defaults.unwrap_or_default().cases,
        obstacles,
        cases,
        claim: claim.text,
        paper: claim.paper,
    })
}

/// None if the question has no ratio at all.
fn answer<'a>(question: &Question, results: &'a Results) -> Option<Finding<'a>> {
    let Evidence { cases, gaps } = question.comparison.evidence(results, Preset::Default)?;
    let fit: Vec<_> = cases.iter().filter(|case| case.unfit.is_none()).collect();
    let incomplete = gaps.iter().filter(|gap| gap.incomplete).count();
    let outcome = Tally::of(&fit, incomplete, Bar::Direction).describe();
    (!cases.is_empty()).then_some(Finding { finding: question.text, outcome, cases })
}
