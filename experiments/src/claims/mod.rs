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
mod differences;
mod rule;

use serde::Serialize;

use crate::plan::{Plan, Preset};
use crate::results::Results;
use crate::units::distinct;
pub use cases::Case;
use cases::Evidence;
use catalogue::{Claim, Comparison, PAPER_DATASETS, Question, Quorum};
use rule::{Bar, Tally};
pub use rule::{RULE, Verdict};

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
        keep(&claim.comparison, Preset::Default, &datasets);
    }
    for question in catalogue::questions() {
        keep(&question.comparison, Preset::Default, PAPER_DATASETS);
    }
    plan.points.retain(|point| compared.contains(&point.id));
}

fn judge(claim: Claim, results: &Results) -> Option<Judgement<'_>> {
    let Evidence { cases, mut gaps } = claim.comparison.evidence(results, Preset::Paper)?;
    gaps.retain(|gap| claim.datasets.contains(&gap.dataset));
    let shown = representative(&cases, claim.datasets);
    let has_vote = |case: &&Case| claim.datasets.contains(&case.dataset) && case.unfit.is_none();
    let voters: Vec<_> = cases.iter().filter(has_vote).collect();
    let mut untested = claim.datasets.to_vec();
    untested.retain(|dataset| voters.iter().all(|case| case.dataset != *dataset));

    let incomplete = gaps.iter().filter(|gap| gap.incomplete).count();
    let direction_votes = Tally::of(&voters, incomplete, Bar::Direction);
    let size_votes = claim.ratio.map(|least| Tally::of(&voters, incomplete, Bar::Size(least)));
    let direction = direction_votes.verdict(claim.quorum, untested.len());
    let size = size_votes.as_ref().map(|votes| votes.verdict(claim.quorum, untested.len()));
    let verdict = size.map_or(direction, |size| direction.and(size));

    let mut obstacles = Vec::new();
    let mut why = Vec::new();
    if voters.is_empty() {
        obstacles =
            distinct(shown.iter().filter_map(|case| case.unfit).chain(gaps.iter().map(|gap| gap.why)));
        if obstacles.is_empty() {
            obstacles.push("the results have no runs under today's --preset paper on the paper's datasets");
        }
        why.extend(obstacles.iter().map(|obstacle| obstacle.to_string()));
    } else {
        why.push(direction_votes.describe());
        why.extend(size_votes.map(|votes| votes.describe()));
        if claim.quorum == Quorum::One && verdict == Verdict::NotTested && !untested.is_empty() {
            why.push("open while a dataset is untested".into());
        }
    }
    Some(Judgement {
        verdict: match verdict {
            Verdict::Reproduced => "holds",
            Verdict::NotReproduced => "does not hold",
            Verdict::NotTested => "cannot be tested on this machine",
        },
        direction,
        size,
        why: why.join("; "),
        differed: differences::of(&claim, &shown, &untested, &results.setup),
        datasets: claim.datasets,
        defaults: claim.comparison.evidence(results, Preset::Default)?.cases,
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
    let outcome = (!fit.is_empty()).then(|| Tally::of(&fit, incomplete, Bar::Direction).describe());
    (!cases.is_empty()).then_some(Finding { finding: question.text, outcome, cases })
}
