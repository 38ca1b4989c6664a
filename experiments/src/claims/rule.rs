//! The one rule that judges every claim, once for its direction and once for its size.
//!
//! For a claim of 2×, with five runs a side on one dataset:
//!
//! ```text
//! the join (s)    0.9 [1.0  1.0  1.1] 1.6      the outer quarters are set aside
//! its rival (s)   2.0 [2.1  2.3  2.4] 2.5
//!
//! ratio = 2.3 / 1.0 = 2.30     the medians
//! low   = 2.1 / 1.1 = 1.91     above 1, so the dataset votes for the direction
//! high  = 2.4 / 1.0 = 2.40     2 lies between low and high, so it leaves the size undecided
//! ```

use serde::Serialize;

use super::cases::Case;
use super::catalogue::Quorum;
use crate::units::counted;

/// The rule in a few sentences, for the reader of a report.
pub const RULE: &str = "A ratio is the median time of the side that the paper has slower, over that of the \
    other. The direction is judged against 1× and the size against the paper's least figure, by the same rule. \
    Each side's fastest and slowest quarter of runs is set aside; a dataset then votes for a claim if the least \
    favourable runs bear it out, and against if the most favourable do not. Only the datasets for which the paper \
    makes the claim vote. A claim with \u{201c}can\u{201d} needs one of them and stays open while one is untested, a \
    claim with \u{201c}every\u{201d} needs all that were tested, and any other more than half of those.";

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(into = "&str")]
pub enum Verdict {
    Reproduced,
    NotReproduced,
    /// There is no evidence, or too little to decide.
    NotTested,
}

impl From<Verdict> for &str {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Reproduced => "reproduced",
            Verdict::NotReproduced => "not reproduced here",
            Verdict::NotTested => "not tested",
        }
    }
}

impl Verdict {
    /// The verdict on two statements together.
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::NotReproduced, _) | (_, Self::NotReproduced) => Self::NotReproduced,
            (Self::Reproduced, Self::Reproduced) => Self::Reproduced,
            _ => Self::NotTested,
        }
    }
}

/// What a ratio is held against.
#[derive(Clone, Copy)]
pub enum Bar {
    /// The ratio must exceed 1.
    Direction,
    /// The ratio must be at least this.
    Size(f64),
}

impl Bar {
    fn is_met_by(self, ratio: f64) -> bool {
        match self {
            Self::Direction => ratio > 1.0,
            Self::Size(least) => ratio >= least,
        }
    }
}

/// The votes of the datasets on one bar.
pub struct Tally {
    bar: Bar,
    met: usize,
    missed: usize,
    undecided: usize,
    /// The datasets on which a side failed or is unfinished. They could have gone either way.
    incomplete: usize,
}

impl Tally {
    pub fn of(cases: &[&Case], incomplete: usize, bar: Bar) -> Self {
        let met = cases.iter().filter(|case| bar.is_met_by(case.low)).count();
        // The guard cuts a slow run short, so the paper's algorithm might have met the bar.
        let missed = cases.iter().filter(|case| !bar.is_met_by(case.high) && !case.guard_fired).count();
        Self { bar, met, missed, undecided: cases.len() - met - missed, incomplete }
    }

    fn total(&self) -> usize {
        self.met + self.missed + self.undecided + self.incomplete
    }

    /// `untested` is the number of the claim's datasets that have no vote.
    pub fn verdict(&self, quorum: Quorum, untested: usize) -> Verdict {
        let (needed, voters) = match quorum {
            Quorum::One => (1, self.total() + untested),
            Quorum::Most => (self.total() / 2 + 1, self.total()),
            Quorum::All => (self.total(), self.total()),
        };
        if self.total() == 0 {
            Verdict::NotTested
        } else if self.met >= needed {
            Verdict::Reproduced
        } else if voters - self.missed < needed {
            Verdict::NotReproduced
        } else {
            Verdict::NotTested
        }
    }

    /// The counts in words: "2× reached on 3, missed on 2 of 5 datasets".
    pub fn describe(&self) -> String {
        let (opening, met, missed) = match self.bar {
            Bar::Direction => (String::new(), "ahead", "not ahead"),
            Bar::Size(least) => (format!("{least}× "), "reached", "missed"),
        };
        let counts = [
            (self.met, met),
            (self.missed, missed),
            (self.undecided, "undecided"),
            (self.incomplete, "failed or unfinished"),
        ];
        let counts: Vec<_> = counts
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("{what} on {count}"))
            .collect();
        format!("{opening}{} of {}", counts.join(", "), counted(self.total(), "dataset"))
    }
}
