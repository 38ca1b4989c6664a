//! One plain sentence on what the results say about a claim.

use super::cases::Case;
use super::catalogue::Claim;
use super::rule::{Bar, Verdict, Vote};
use crate::units::{distinct, listed};

/// The least and the most ratio of some cases: "1.20" or "1.13 to 1.24".
pub fn ratios(cases: &[&Case]) -> String {
    let ratios = || cases.iter().map(|case| case.ratio);
    let ends = [ratios().reduce(f64::min), ratios().reduce(f64::max)];
    distinct(ends.into_iter().flatten().map(|end| format!("{end:.2}"))).join(" to ")
}

/// For a claim on which some cases have voted. `untested` are its datasets that have not.
pub fn of(
    claim: &Claim,
    voters: &[&Case],
    direction: Verdict,
    size: Option<Verdict>,
    untested: &[&str],
) -> String {
    let [join, rivals] = claim.comparison.sides();
    let datasets = listed(&distinct(voters.iter().map(|case| case.dataset)));
    let voting = |vote| {
        let cases: Vec<_> =
            voters.iter().filter(|case| Bar::Direction.vote(case) == vote).map(|case| case.name()).collect();
        if cases.is_empty() || cases.len() == voters.len() {
            String::new()
        } else {
            format!(" on {}", listed(&cases))
        }
    };
    let paper = &claim.paper;
    // A claim with "can" stays undecided while a dataset is missing, however far the others fall short of it.
    let all_fall_short = claim
        .ratios
        .as_ref()
        .is_some_and(|ratios| voters.iter().all(|case| Bar::Size(ratios.clone()).vote(case) == Vote::Missed));
    let meaning = match (direction, size) {
        (Verdict::NotReproduced, _) => format!("so it is not ahead{}", voting(Vote::Missed)),
        (_, Some(Verdict::NotReproduced)) => format!("which is short of the paper's {paper}"),
        (Verdict::Undecided, _) if voters.iter().all(|case| Bar::Direction.vote(case) == Vote::Missed) => {
            "so it is not ahead there".into()
        }
        (_, Some(Verdict::Undecided)) if all_fall_short => format!("which is short of the paper's {paper}"),
        (Verdict::Undecided, _) => format!("which is too close to call{}", voting(Vote::Undecided)),
        (_, Some(Verdict::FarAbove)) => format!("which is far more than the paper's {paper}"),
        (_, Some(Verdict::Undecided)) => format!("which leaves the paper's {paper} open"),
        (_, Some(Verdict::NotTested)) => format!("but the paper's {paper} is for other data"),
        _ => "as the paper says".into(),
    };
    let missing = if untested.is_empty() {
        String::new()
    } else {
        format!("; there are no results for {}", listed(untested))
    };
    format!("{join} is {} times as fast as {rivals} on {datasets}, {meaning}{missing}.", ratios(voters))
}
