//! Parsers of the flags' values.

use std::ops::RangeInclusive;

use clap::builder::{PossibleValue, TypedValueParser};
use ljcoord_joins::Visibility;

use crate::job::names::{Choice, choose};

pub fn within<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: std::str::FromStr + PartialOrd + std::fmt::Display + Clone,
{
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
    }
}

pub fn percentage(text: &str) -> Result<f64, String> {
    within(0.0..=100.0)(text.trim_end_matches('%'))
}

/// A share, as 0.25 or 25%.
pub fn share(text: &str) -> Result<f64, String> {
    if text.ends_with('%') {
        percentage(text).map(|percent| percent / 100.0)
    } else {
        within(0.0..=1.0)(text)
    }
}

pub fn size(text: &str) -> Result<usize, String> {
    let text = text.replace('_', "").to_uppercase().replace('K', "e3").replace('M', "e6").replace('G', "e9");
    let rows = text.parse::<f64>().ok().filter(|rows| (0.0..=1e12).contains(rows) && rows.fract() == 0.0);
    rows.map(|rows| rows as usize)
        .ok_or_else(|| "give a whole number of rows up to 1000G, such as 5000 or 1.5M".into())
}

/// Parses a choice among names, in which case, hyphens and underscores do not count.
#[derive(Clone)]
pub struct Named<T>(pub Vec<Choice<T>>);

pub fn named<T>(choices: impl IntoIterator<Item = (&'static str, T)>) -> Named<T> {
    Named(
        choices
            .into_iter()
            .map(|(name, value)| Choice { name, value, visibility: Visibility::Listed })
            .collect(),
    )
}

impl<T: Clone + Send + Sync + 'static> TypedValueParser for Named<T> {
    type Value = T;

    fn parse_ref(
        &self,
        command: &clap::Command,
        arg: Option<&clap::Arg>,
        value: &std::ffi::OsStr,
    ) -> Result<T, clap::Error> {
        let choices = self.0.clone();
        (move |text: &str| choose(&choices, text)).parse_ref(command, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        let possible = |choice: &Choice<T>| {
            PossibleValue::new(choice.name).hide(choice.visibility == Visibility::Hidden)
        };
        Some(Box::new(self.0.iter().map(possible)))
    }
}
