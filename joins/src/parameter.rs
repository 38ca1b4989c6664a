//! The tuning flags that joins declare for themselves.
//!
//! A parameter is a constant in its join's folder. The command line turns it into a flag, the plan reads
//! it with `get`, and the report shows its value.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::Serialize;
use serde_json::{Value, json};

use crate::Settings;

/// The values that the user gave, by their flags' names. For a choice, the value is its place in the list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tuning(pub BTreeMap<&'static str, u32>);

/// What a user interface has to know of a parameter.
pub struct Flag {
    /// The flag without its two hyphens.
    pub name: &'static str,
    pub help: &'static str,
    pub syntax: Syntax,
}

pub enum Syntax {
    Number { range: RangeInclusive<u32>, default: u32 },
    Choice { names: Vec<&'static str> },
}

pub trait Parameter: Sync {
    fn flag(&self) -> Flag;

    /// Its field in the report, and the value that took effect.
    fn reported(&self, settings: &Settings) -> (String, Value);

    /// If the value that was given needs one address space: that value, and those to use over MPI.
    fn needs_shared_memory(&self, _: &Tuning) -> Option<(&'static str, String)> {
        None
    }
}

/// A whole number. Its field in the report is its flag with underscores for hyphens.
pub struct NumberParameter {
    pub flag: &'static str,
    pub help: &'static str,
    pub range: RangeInclusive<u32>,
    pub default: u32,
}

impl NumberParameter {
    pub fn get(&self, settings: &Settings) -> u32 {
        self.given(&settings.tuning)
    }

    /// The value that the user gave, or else the default.
    pub fn given(&self, tuning: &Tuning) -> u32 {
        tuning.0.get(self.flag).copied().unwrap_or(self.default)
    }
}

impl Parameter for NumberParameter {
    fn flag(&self) -> Flag {
        let syntax = Syntax::Number { range: self.range.clone(), default: self.default };
        Flag { name: self.flag, help: self.help, syntax }
    }

    fn reported(&self, settings: &Settings) -> (String, Value) {
        (self.flag.replace('-', "_"), self.get(settings).into())
    }
}

/// One of a few named values.
pub struct ChoiceParameter<T: 'static> {
    pub flag: &'static str,
    /// Its field in the report.
    pub field: &'static str,
    /// This should end by naming the default, which may depend on the preset or the transport.
    pub help: &'static str,
    pub choices: &'static [(&'static str, T)],
    pub default: fn(&Settings) -> T,
    /// The values that cannot work over MPI.
    pub shared_memory_only: &'static [T],
}

impl<T: Copy + PartialEq> ChoiceParameter<T> {
    pub fn get(&self, settings: &Settings) -> T {
        self.chosen(settings).unwrap_or_else(|| (self.default)(settings))
    }

    /// The value that the user gave, if any.
    pub fn chosen(&self, settings: &Settings) -> Option<T> {
        self.given(&settings.tuning).map(|(_, value)| value)
    }

    /// Overrides whatever the user gave.
    pub fn set(&self, settings: &mut Settings, value: T) {
        self.choose(&mut settings.tuning, value);
    }

    /// Does as if the user had given `value`.
    pub fn choose(&self, tuning: &mut Tuning, value: T) {
        let place = self.choices.iter().position(|&(_, choice)| choice == value).expect("a listed choice");
        tuning.0.insert(self.flag, place as u32);
    }

    pub fn is_given(&self, tuning: &Tuning, value: T) -> bool {
        self.given(tuning).is_some_and(|(_, given)| given == value)
    }

    fn given(&self, tuning: &Tuning) -> Option<(&'static str, T)> {
        tuning.0.get(self.flag).map(|&place| self.choices[place as usize])
    }
}

impl<T: Copy + PartialEq + Serialize + Sync> Parameter for ChoiceParameter<T> {
    fn flag(&self) -> Flag {
        let names = self.choices.iter().map(|&(name, _)| name).collect();
        Flag { name: self.flag, help: self.help, syntax: Syntax::Choice { names } }
    }

    fn reported(&self, settings: &Settings) -> (String, Value) {
        (self.field.into(), json!(self.get(settings)))
    }

    fn needs_shared_memory(&self, tuning: &Tuning) -> Option<(&'static str, String)> {
        let (name, _) = self.given(tuning).filter(|(_, value)| self.shared_memory_only.contains(value))?;
        let others = self.choices.iter().filter(|(_, value)| !self.shared_memory_only.contains(value));
        let mut others: Vec<_> = others.map(|&(name, _)| name).collect();
        others.sort_unstable();
        Some((name, others.join(" or ")))
    }
}
