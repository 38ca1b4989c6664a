//! Parsers of the flags' values.

use std::ops::RangeInclusive;

use clap::builder::{PossibleValue, TypedValueParser};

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

/// A choice among names, in which case, hyphens and underscores do not count.
#[derive(Clone)]
pub struct Named<T>(Vec<(&'static str, T)>);

pub fn named<T>(choices: impl IntoIterator<Item = (&'static str, T)>) -> Named<T> {
    Named(choices.into_iter().collect())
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
        let choose = move |text: &str| {
            let plain = |name: &str| name.to_lowercase().replace(['-', '_'], "");
            let distance = |name: &str| strsim::damerau_levenshtein(&plain(name), &plain(text));
            let (nearest, value) = choices.iter().min_by_key(|(name, _)| distance(name)).expect("a choice");
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            (distance(nearest) == 0).then(|| value.clone()).ok_or_else(|| {
                format!("unknown name; did you mean '{nearest}'? (known: {})", names.join(", "))
            })
        };
        choose.parse_ref(command, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(self.0.iter().map(|(name, _)| PossibleValue::new(name))))
    }
}
