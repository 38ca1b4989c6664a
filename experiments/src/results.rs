//! The records of the store, and the state of every point that follows from them.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::plan::{Plan, Point};
use crate::sample::{Answer, Sample};
use crate::setup::Setup;
use crate::survey::Survey;
use crate::units::distinct;

/// One line of `results.jsonl`.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Record {
    /// The first line.
    Setup(Setup),
    /// Replaces an earlier plan of the same name.
    Plan(Plan),
    /// Replaces an earlier survey.
    Survey(Survey),
    /// The answer that `--verify` confirmed for some data.
    Verified {
        data: String,
        answer: Answer,
    },
    Run {
        point: String,
        data: String,
        sample: Box<Sample>,
    },
    /// Voids the point's earlier runs.
    Failure {
        point: String,
        error: String,
    },
}

pub struct Results {
    pub setup: Setup,
    pub plans: Vec<Plan>,
    pub survey: Option<Survey>,
    /// The history of each point, by its id.
    points: HashMap<String, History>,
    /// For each data, the answer that `--verify` confirmed.
    verified: HashMap<String, Answer>,
    /// For each data, the points that have run on it.
    peers: HashMap<String, Vec<String>>,
}

#[derive(Default)]
struct History {
    samples: Vec<Sample>,
    /// The data of each sample, which differs between them if the seed does.
    data: Vec<String>,
    last_error: Option<String>,
}

/// What has become of a point, with its runs or the reason why it has none.
pub enum State<'a> {
    Measured(&'a [Sample]),
    Skipped(&'a str),
    Failed(String),
    Unfinished,
}

/// A [`State`] without its contents, by which points are counted and grouped.
#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    Measured,
    Skipped,
    Failed,
    Unfinished,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Measured => "measured",
            Self::Skipped => "skipped",
            Self::Failed => "failed",
            Self::Unfinished => "unfinished",
        }
    }
}

/// How a point's answer was checked, from the best way to the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Check {
    /// It equals an answer that `--verify` confirmed.
    Verified,
    /// It equals the answers of the other points on the same data.
    Agreed,
    /// There was nothing to compare it with.
    Unchecked,
}

impl Check {
    pub fn name(self) -> &'static str {
        match self {
            Self::Verified => "verified",
            Self::Agreed => "agreed",
            Self::Unchecked => "unchecked",
        }
    }
}

impl State<'_> {
    pub fn status(&self) -> Status {
        match self {
            Self::Measured(_) => Status::Measured,
            Self::Skipped(_) => Status::Skipped,
            Self::Failed(_) => Status::Failed,
            Self::Unfinished => Status::Unfinished,
        }
    }

    pub fn reason(&self) -> &str {
        match self {
            Self::Measured(_) => "",
            Self::Skipped(why) => why,
            Self::Failed(why) => why,
            Self::Unfinished => "the sweep has not got this far; run its command again",
        }
    }
}

impl<'a> State<'a> {
    /// Empty unless the point is measured.
    pub fn samples(&self) -> &'a [Sample] {
        if let Self::Measured(samples) = self { samples } else { &[] }
    }
}

impl Results {
    pub fn new(setup: Setup) -> Self {
        Self {
            setup,
            plans: Vec::new(),
            survey: None,
            points: HashMap::new(),
            verified: HashMap::new(),
            peers: HashMap::new(),
        }
    }

    pub fn add(&mut self, record: Record) {
        match record {
            Record::Setup(setup) => self.setup = setup,
            Record::Plan(plan) => match self.plans.iter_mut().find(|earlier| earlier.name == plan.name) {
                Some(earlier) => *earlier = plan,
                None => self.plans.push(plan),
            },
            Record::Survey(survey) => self.survey = Some(survey),
            Record::Verified { data, answer } => drop(self.verified.insert(data, answer)),
            Record::Run { point, data, sample } => {
                let peers = self.peers.entry(data.clone()).or_default();
                if !peers.contains(&point) {
                    peers.push(point.clone());
                }
                let history = self.points.entry(point).or_default();
                history.samples.push(*sample);
                history.data.push(data);
            }
            Record::Failure { point, error } => {
                self.points.insert(point, History { last_error: Some(error), ..History::default() });
            }
        }
    }

    pub fn plan(&self, name: &str) -> Option<&Plan> {
        self.plans.iter().find(|plan| plan.name == name)
    }

    pub fn samples(&self, id: &str) -> &[Sample] {
        self.points.get(id).map_or(&[], |history| &history.samples)
    }

    /// The error of the point's latest failure, which stays on record when a later attempt succeeds.
    pub fn last_error(&self, point: &Point) -> Option<&str> {
        self.points.get(&point.id)?.last_error.as_deref()
    }

    pub fn verified(&self, point: &Point) -> Option<&Answer> {
        self.verified.get(&point.data)
    }

    pub fn state<'a>(&'a self, point: &'a Point) -> State<'a> {
        let samples = self.samples(&point.id);
        if let Some(dispute) = self.dispute(point) {
            State::Failed(dispute)
        } else if samples.len() >= point.repeats.max(1) {
            State::Measured(samples)
        } else if let Some(why) = &point.skipped {
            State::Skipped(why)
        } else if let Some(error) = self.last_error(point).filter(|_| samples.is_empty()) {
            State::Failed(error.into())
        } else {
            State::Unfinished
        }
    }

    /// How a measured point's answers were checked, at worst; None if it has no answer.
    pub fn check(&self, point: &Point) -> Option<Check> {
        self.samples(&point.id).first()?.answer()?;
        let on = |data: &String| {
            let others =
                self.peers(data).any(|peer| *peer != point.id && self.answers(peer, data).next().is_some());
            match (self.verified.get(data), others) {
                (Some(_), _) => Check::Verified,
                (None, true) => Check::Agreed,
                (None, false) => Check::Unchecked,
            }
        };
        self.data_of(point).into_iter().map(on).max()
    }

    fn data_of(&self, point: &Point) -> Vec<&String> {
        distinct(self.points.get(&point.id).into_iter().flat_map(|history| &history.data))
    }

    fn peers(&self, data: &str) -> impl Iterator<Item = &String> {
        self.peers.get(data).into_iter().flatten()
    }

    /// The answers of a point's runs on some data.
    fn answers(&self, id: &str, data: &str) -> impl Iterator<Item = Answer> {
        let runs =
            self.points.get(id).into_iter().flat_map(|history| history.data.iter().zip(&history.samples));
        runs.filter(move |(own, _)| *own == data).filter_map(|(_, sample)| sample.answer())
    }

    /// Why the point's answer cannot be trusted, if it differs from the verified one or from another point's.
    /// Without a verified answer nobody can say who is right, so a disagreement fails all sides.
    fn dispute(&self, point: &Point) -> Option<String> {
        self.data_of(point).into_iter().find_map(|data| {
            let mut own = self.answers(&point.id, data);
            if let Some(right) = self.verified.get(data) {
                return own.find(|answer| answer != right).map(|answer| wrong_answer(&answer, right));
            }
            let first = own.next()?;
            self.peers(data).find_map(|peer| {
                let other = self.answers(peer, data).find(|other| *other != first)?;
                Some(format!("disputed answer: {first}, but `{peer}` gave {other}"))
            })
        })
    }
}

pub fn wrong_answer(answer: &Answer, right: &Answer) -> String {
    format!("wrong answer: {answer}, but the verified one is {right}")
}
