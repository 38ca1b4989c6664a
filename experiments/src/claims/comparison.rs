//! What a claim or a question sets against what.

use crate::sample::Sample;

/// A join that is expected to be faster than its rivals.
#[derive(Clone)]
pub struct Comparison {
    /// The built-in experiment whose points are compared.
    pub experiment: &'static str,
    pub join: &'static str,
    /// Of several, the fastest in each case counts.
    pub rivals: Vec<&'static str>,
    pub option: Option<DifferingOption>,
    pub varied: Option<Varied>,
    pub measure: Measure,
    pub requirement: Requirement,
}

/// An option in which the two sides differ. A side with `None` does not set it.
#[derive(Clone, Copy)]
pub struct DifferingOption {
    pub key: &'static str,
    pub own: Option<&'static str>,
    pub rivals: Option<&'static str>,
}

/// A key that the experiment varies, so that a dataset has a case for each of these values.
#[derive(Clone, Copy)]
pub struct Varied {
    pub key: &'static str,
    pub values: Values,
}

#[derive(Clone, Copy)]
pub enum Values {
    All,
    Largest,
    Only(&'static [&'static str]),
}

/// The part of a run whose time is compared.
#[derive(Clone, Copy)]
pub enum Measure {
    Whole,
    Sort,
    Join,
    LastMile,
}

impl Measure {
    pub fn seconds(self, run: &Sample) -> Option<f64> {
        let seconds = match self {
            Self::Whole => run.seconds,
            Self::Sort => run.stage_seconds(&["sort", "sort-runs"])?,
            Self::Join => run.stage_seconds(&["join"])?,
            Self::LastMile => run.lookups.as_ref()?.search_seconds?,
        };
        (seconds > 0.0).then_some(seconds)
    }
}

/// What a comparison needs of the machine, beyond large inputs and enough seeds.
#[derive(Clone, Copy, PartialEq)]
pub enum Requirement {
    Nothing,
    RealNodes,
    /// The join must have been given huge pages, and its rival none.
    HugePages,
}

impl Comparison {
    pub fn of_joins(experiment: &'static str, join: &'static str, rivals: &[&'static str]) -> Self {
        Self {
            experiment,
            join,
            rivals: rivals.into(),
            option: None,
            varied: None,
            measure: Measure::Whole,
            requirement: Requirement::Nothing,
        }
    }

    /// One join under two values of an option.
    pub fn of_values(
        experiment: &'static str,
        join: &'static str,
        key: &'static str,
        [own, rivals]: [&'static str; 2],
    ) -> Self {
        let option = DifferingOption { key, own: Some(own), rivals: Some(rivals) };
        Self { option: Some(option), ..Self::of_joins(experiment, join, &[join]) }
    }

    /// The rivals have this value of an option that the join leaves alone.
    pub fn with_rivals_at(self, key: &'static str, value: &'static str) -> Self {
        Self { option: Some(DifferingOption { key, own: None, rivals: Some(value) }), ..self }
    }

    pub fn at(self, key: &'static str, values: Values) -> Self {
        Self { varied: Some(Varied { key, values }), ..self }
    }

    pub fn timing(self, measure: Measure) -> Self {
        Self { measure, ..self }
    }

    pub fn needing(self, requirement: Requirement) -> Self {
        Self { requirement, ..self }
    }

    /// The two sides in words, as in "The sort of blsj" and "that of mway".
    pub fn sides(&self) -> [String; 2] {
        let rivals = match &self.rivals[..] {
            [rival] => rival.to_string(),
            [first, second] => format!("the faster of {first} and {second}"),
            _ => "its fastest rival".into(),
        };
        let join = self.join;
        let part = match (self.measure, self.option) {
            (_, Some(DifferingOption { key, own: Some(own), rivals: Some(other) })) => {
                return [format!("With --{key} {own}, {join}"), format!("with {other}")];
            }
            (Measure::Whole, _) => return [join.into(), rivals],
            (Measure::Sort, _) => "sort",
            (Measure::Join, _) => "join stage",
            (Measure::LastMile, _) => "search",
        };
        [format!("The {part} of {join}"), format!("that of {rivals}")]
    }
}
