//! The parser of a flag whose value is one of some names.

use clap::builder::{PossibleValue, TypedValueParser};
use ljcoord_joins::Visibility;

use crate::job::names::{Choice, choose, listed};

/// Parses a choice among names, in which case, hyphens and underscores do not count.
#[derive(Clone)]
pub struct Named<T>(pub Vec<Choice<T>>);

pub fn named<T>(choices: impl IntoIterator<Item = (&'static str, T)>) -> Named<T> {
    Named(listed(choices))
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
