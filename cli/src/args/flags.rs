//! Turning declared settings into clap's arguments, and what clap has parsed into [`Given`] settings.

use std::ffi::{OsStr, OsString};
use std::marker::PhantomData;

use clap::builder::{OsStringValueParser, PossibleValue, TypedValueParser};
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, ValueHint};
use ljcoord_engine::settings::names::{Choice, choose};
use ljcoord_engine::settings::{Declaration, Flag, Form, Given};
use ljcoord_joins::Visibility;

/// The settings that a command takes.
pub trait FlagSet {
    /// Whether `-h` lists only the common ones, because there are many.
    const IS_ABRIDGED: bool = false;
    /// Whether they may stand before or after the name of any command.
    const IS_GLOBAL: bool = false;

    fn declarations() -> Vec<Declaration>;
}

/// The flags of a [`FlagSet`], for `#[command(flatten)]`.
pub struct Flags<Set> {
    pub given: Given,
    set: PhantomData<fn() -> Set>,
}

impl<Set: FlagSet> Args for Flags<Set> {
    fn augment_args(command: Command) -> Command {
        command.args(args(Set::declarations(), Set::IS_ABRIDGED, Set::IS_GLOBAL))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<Set: FlagSet> FromArgMatches for Flags<Set> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self { given: given(Set::declarations(), matches), set: PhantomData })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|parsed| *self = parsed)
    }
}

/// clap is told of no default and no conflict. [`Given`] applies those, as it does for the library.
fn args(declarations: Vec<Declaration>, is_abridged: bool, is_global: bool) -> Vec<Arg> {
    let arg = |declaration: Declaration| {
        let Flag { name, heading, value_name, form, is_common, takes_hyphens, .. } = declaration.flag;
        let arg = Arg::new(name).long(name).global(is_global).help_heading(heading);
        // The man page takes the long help of a flag that the short one leaves out.
        let arg = match is_abridged && !is_common {
            true => arg.hide_short_help(true).long_help(&declaration.help),
            false => arg.help(&declaration.help),
        };
        let arg = arg.hide(declaration.visibility == Visibility::Hidden);
        let arg = match form {
            Form::Switch => return arg.action(ArgAction::SetTrue),
            Form::SwitchOrValue => arg.num_args(0..=1).default_missing_value("true"),
            Form::One => arg,
            Form::List => arg.action(ArgAction::Append).value_delimiter(','),
            Form::Repeated | Form::PerSide => arg.action(ArgAction::Append),
        };
        let arg = arg.value_name(value_name).allow_hyphen_values(takes_hyphens);
        let hint = if value_name == "FILE" { ValueHint::AnyPath } else { ValueHint::Unknown };
        arg.value_hint(hint).value_parser(Checked(declaration))
    };
    declarations.into_iter().map(arg).collect()
}

fn given(declarations: Vec<Declaration>, matches: &ArgMatches) -> Given {
    let mut given = Given::default();
    for Declaration { flag, .. } in declarations {
        match flag.form {
            Form::Switch if matches.get_flag(flag.name) => given.put(flag, ["true"]),
            Form::Switch => {}
            _ => {
                matches.get_many::<OsString>(flag.name).into_iter().for_each(|values| given.put(flag, values))
            }
        }
    }
    given
}

/// Passes on a value as it was written, once its setting has accepted it.
#[derive(Clone)]
struct Checked(Declaration);

impl TypedValueParser for Checked {
    type Value = OsString;

    fn parse_ref(
        &self,
        command: &Command,
        arg: Option<&Arg>,
        value: &OsStr,
    ) -> Result<OsString, clap::Error> {
        let check = self.0.check.clone();
        let parser = OsStringValueParser::new().try_map(move |text| check(&text).map(|()| text));
        parser.parse_ref(command, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        let names = &self.0.names;
        (!names.is_empty()).then(|| Box::new(names.iter().map(PossibleValue::new)) as _)
    }
}

/// Parses a choice among names, in which case, hyphens and underscores do not count.
#[derive(Clone)]
pub struct Named<T>(pub Vec<Choice<T>>);

pub fn named<T>(choices: impl IntoIterator<Item = (&'static str, T)>) -> Named<T> {
    let listed = |(name, value)| Choice { name, value, visibility: Visibility::Listed };
    Named(choices.into_iter().map(listed).collect())
}

impl<T: Clone + Send + Sync + 'static> TypedValueParser for Named<T> {
    type Value = T;

    fn parse_ref(&self, command: &Command, arg: Option<&Arg>, value: &OsStr) -> Result<T, clap::Error> {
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
