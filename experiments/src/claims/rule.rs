//! The one rule that judges every claim, once for its direction and once for its size.
//!
//! Each case votes by the confidence interval of its ratio. For a claim of 1.10 to 1.30×:
//!
//! ```text
//! interval          direction    size
//! 0.85 to 0.97      missed       missed
//! 0.95 to 1.20      undecided    undecided
//! 1.02 to 1.08      met          missed
//! 1.15 to 1.45      met          met
//! 1.90 to 2.20      met          far above      the gain is over twice the paper's greatest, which is 0.30
//! ```

use std::ops::RangeInclusive;

use serde::Serialize;

use super::cases::Case;
use crate::units::counted;

/// The rule in a few sentences, for the reader of a report.
pub const RULE: &str = "A ratio is the time of the side that the paper has slower, over that of the other. It is \
    the geometric mean over several seeds, with its 95% confidence interval. A dataset votes for the direction if \
    that interval lies above 1×, and against if it does not reach above. It votes for the size if the interval lies \
    between the paper's least gain and twice its greatest. Only the datasets for which the paper makes the claim \
    vote. A claim with \u{201c}can\u{201d} needs one of them, a claim with \u{201c}every\u{201d} needs all, and any \
    other more than half. If only the tested ones bear it out, it is partly reproduced.";

/// In how many cases a claim must be borne out.
#[derive(Clone, Copy, PartialEq)]
pub enum Quorum {
    /// A claim with "can".
    One,
    Most,
    All,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(into = "&str")]
pub enum Verdict {
    Reproduced,
    /// The datasets that were tested bear it out, but they are too few. Of a whole claim: the direction holds, and
    /// the size is not reproduced.
    Partly,
    NotReproduced,
    /// Of a size: the gain is there, but it is not the paper's.
    FarAbove,
    /// There is evidence, but too little to decide.
    Undecided,
    NotTested,
}

impl From<Verdict> for &str {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Reproduced => "reproduced",
            Verdict::Partly => "partly reproduced",
            Verdict::NotReproduced => "not reproduced here",
            Verdict::FarAbove => "far above the paper's",
            Verdict::Undecided => "undecided",
            Verdict::NotTested => "not tested",
        }
    }
}

impl Verdict {
    /// The verdict on a whole claim, from that on its direction and that on its `size`.
    pub fn with_size(self, size: Self) -> Self {
        match (self, size) {
            (Self::Reproduced, Self::Reproduced) => Self::Reproduced,
            (Self::Reproduced, _) => Self::Partly,
            (Self::Undecided, Self::NotReproduced) => Self::NotReproduced,
            (direction, _) => direction,
        }
    }
}

/// What a ratio is held against.
#[derive(Clone)]
pub enum Bar {
    /// The ratio must exceed 1.
    Direction,
    /// The ratio must be near these, which the paper gives.
    Size(RangeInclusive<f64>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Vote {
    Met,
    Missed,
    FarAbove,
    Undecided,
}

impl Bar {
    pub fn vote(&self, case: &Case) -> Vote {
        let (reaches, top): (&dyn Fn(f64) -> bool, f64) = match self {
            Self::Direction => (&|ratio| ratio > 1.0, f64::INFINITY),
            Self::Size(ratios) => (&|ratio| ratio >= *ratios.start(), 1.0 + 2.0 * (ratios.end() - 1.0)),
        };
        if case.low > top {
            Vote::FarAbove
        } else if reaches(case.low) && case.high <= top {
            Vote::Met
        // The guard cuts a slow run short, so the paper's algorithm might have met the bar.
        } else if !reaches(case.high) && !case.guard_fired {
            Vote::Missed
        } else {
            Vote::Undecided
        }
    }
}

/// The votes of the cases on one bar.
pub struct Tally {
    bar: Bar,
    votes: Vec<Vote>,
    /// The cases in which a side failed or is unfinished. They could have gone either way.
    incomplete: usize,
    /// What a case is called.
    noun: &'static str,
}

impl Tally {
    pub fn of(cases: &[&Case], incomplete: usize, bar: Bar) -> Self {
        let noun = if cases.iter().any(|case| case.at.is_some()) { "case" } else { "dataset" };
        Self { votes: cases.iter().map(|case| bar.vote(case)).collect(), bar, incomplete, noun }
    }

    fn count(&self, wanted: Vote) -> usize {
        self.votes.iter().filter(|&&vote| vote == wanted).count()
    }

    /// `untested` is the number of the claim's cases that have no vote.
    pub fn verdict(&self, quorum: Quorum, untested: usize) -> Verdict {
        let tested = self.votes.len() + self.incomplete;
        let needed = |voters: usize| match quorum {
            Quorum::One => 1,
            Quorum::Most => voters / 2 + 1,
            Quorum::All => voters,
        };
        let [met, missed, far_above] = [Vote::Met, Vote::Missed, Vote::FarAbove].map(|vote| self.count(vote));
        // Any dataset that is still to come could bear out a claim with "can".
        let hopeful = tested - missed - far_above + if quorum == Quorum::One { untested } else { 0 };
        if self.votes.is_empty() {
            Verdict::NotTested
        } else if met >= needed(tested + untested) {
            Verdict::Reproduced
        } else if met >= needed(tested) {
            Verdict::Partly
        } else if hopeful >= needed(tested) {
            Verdict::Undecided
        } else if far_above > missed {
            Verdict::FarAbove
        } else {
            Verdict::NotReproduced
        }
    }

    /// The counts in words: "2× reached on 3, missed on 2 of 5 datasets". None if nothing has a vote.
    pub fn describe(&self) -> Option<String> {
        let (opening, met, missed) = match &self.bar {
            Bar::Direction => (String::new(), "ahead", "not ahead"),
            Bar::Size(ratios) => (format!("{}× ", ratios.start()), "reached", "missed"),
        };
        let counts = [
            (self.count(Vote::Met), met),
            (self.count(Vote::FarAbove), "far exceeded"),
            (self.count(Vote::Missed), missed),
            (self.count(Vote::Undecided), "undecided"),
            (self.incomplete, "failed or unfinished"),
        ];
        let counts: Vec<_> = counts
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("{what} on {count}"))
            .collect();
        let all = counted(self.votes.len() + self.incomplete, self.noun);
        (!self.votes.is_empty()).then(|| format!("{opening}{} of {all}", counts.join(", ")))
    }
}
