//! Settings, each of which is declared once.
//!
//! A [`Setting`] is a constant with a name, a help text, a type, a default and its conflicts. The flags of the
//! command line, `Job::set` in the library, Python's keywords and the keys of sweep files all come from it:
//!
//! ```text
//!                  +--> Declaration --> a flag, or a name that `set` accepts --> Given
//! Setting<usize> --+                                                              |
//!                  +--> given.value(&SIZE) <--------------------------------------+
//! ```
//!
//! To add a setting, declare it in a [`settings!`](crate::settings!) block and read it where its job is made.

mod given;
pub mod names;
pub mod values;

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

pub use given::Given;
use ljcoord_joins::{Syntax, Visibility};

/// What a user interface has to know of a setting, whatever its type is.
#[derive(Clone, Copy)]
pub struct Flag {
    /// The flag without its two hyphens.
    pub name: &'static str,
    pub help: &'static str,
    /// The section of `--help` that lists it.
    pub heading: &'static str,
    /// What stands for the value in `--help`.
    pub value_name: &'static str,
    pub form: Form,
    /// The default, as a user would write it. One that depends on the data or the machine is told in `help`.
    pub default: Option<&'static str>,
    /// The settings beside which this one would mean nothing.
    pub excludes: &'static [&'static str],
    /// Unless this is empty, one of these settings must be given too. An error names the first.
    pub needs: &'static [&'static str],
    /// Whether most people need it, so that the short help of `-h` lists it.
    pub is_common: bool,
    /// Whether its value may begin with a hyphen, as in `--null -`.
    pub takes_hyphens: bool,
}

/// How many values a setting takes.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// A flag takes none. In the library it takes `true` or `false`.
    Switch,
    /// A switch that may have a value in place of `true`.
    SwitchOrValue,
    One,
    /// Any number, separated by commas or given in turn.
    List,
    /// Any number, given in turn, so that each may contain commas.
    Repeated,
    /// One for both relations, or one for R and then one for S.
    PerSide,
}

/// A setting whose values have the type `T`.
pub struct Setting<T: 'static> {
    pub flag: Flag,
    parser: Parser<T>,
}

/// The error of a parser says what values there are.
enum Parser<T: 'static> {
    Text(fn(&str) -> Result<T, String>),
    Names(&'static [(&'static str, T)]),
    /// A path need not be UTF-8.
    Path(fn(&OsStr) -> T),
}

impl Flag {
    const fn new(name: &'static str, value_name: &'static str) -> Self {
        Self {
            name,
            help: "",
            heading: "",
            value_name,
            form: Form::One,
            default: None,
            excludes: &[],
            needs: &[],
            is_common: false,
            takes_hyphens: false,
        }
    }
}

pub const fn value<T>(
    name: &'static str,
    value_name: &'static str,
    parse: fn(&str) -> Result<T, String>,
) -> Setting<T> {
    Setting { flag: Flag::new(name, value_name), parser: Parser::Text(parse) }
}

pub const fn text(name: &'static str, value_name: &'static str) -> Setting<String> {
    value(name, value_name, |text| Ok(text.into()))
}

pub const fn choice<T>(
    name: &'static str,
    value_name: &'static str,
    names: &'static [(&'static str, T)],
) -> Setting<T> {
    Setting { flag: Flag::new(name, value_name), parser: Parser::Names(names) }
}

pub const fn file(name: &'static str) -> Setting<PathBuf> {
    Setting { flag: Flag::new(name, "FILE"), parser: Parser::Path(|path| path.into()) }
}

pub const fn switch(name: &'static str) -> Setting<bool> {
    value(name, "", |text| text.parse().map_err(|_| "give true or false".into())).form(Form::Switch)
}

/// Each of these sets the field of [`Flag`] that it is named after.
impl<T> Setting<T> {
    pub const fn form(mut self, form: Form) -> Self {
        self.flag.form = form;
        self
    }

    pub const fn default(mut self, text: &'static str) -> Self {
        self.flag.default = Some(text);
        self
    }

    pub const fn excludes(mut self, names: &'static [&'static str]) -> Self {
        self.flag.excludes = names;
        self
    }

    pub const fn needs(mut self, names: &'static [&'static str]) -> Self {
        self.flag.needs = names;
        self
    }

    pub const fn common(mut self) -> Self {
        self.flag.is_common = true;
        self
    }

    pub const fn takes_hyphens(mut self) -> Self {
        self.flag.takes_hyphens = true;
        self
    }

    pub const fn help(mut self, heading: &'static str, help: &'static str) -> Self {
        self.flag.heading = heading;
        self.flag.help = help.trim_ascii_start();
        self
    }
}

impl<T: Clone + Sync> Setting<T> {
    fn parse(&self, text: &OsStr) -> Result<T, String> {
        match self.parser {
            Parser::Text(parse) => parse(unicode(text)?),
            Parser::Names(names) => {
                names::position(&self.names(), unicode(text)?).map(|place| names[place].1.clone())
            }
            Parser::Path(_) if text.is_empty() => Err("give the name of a file".into()),
            Parser::Path(parse) => Ok(parse(text)),
        }
    }

    fn names(&self) -> Vec<&'static str> {
        let Parser::Names(names) = self.parser else { return Vec::new() };
        names.iter().map(|&(name, _)| name).collect()
    }

    /// The name of one of the choices, unless that is the default.
    pub fn name_unless_default(&self, value: T) -> Option<&'static str>
    where
        T: PartialEq,
    {
        let Parser::Names(names) = self.parser else { return None };
        let (name, _) = names.iter().find(|(_, other)| *other == value)?;
        Some(*name).filter(|&name| Some(name) != self.flag.default)
    }

    pub fn declaration(&'static self) -> Declaration {
        let check = Arc::new(|text: &OsStr| self.parse(text).map(drop));
        Declaration::new(self.flag, self.flag.default.map(String::from), self.names(), check)
    }
}

fn unicode(text: &OsStr) -> Result<&str, String> {
    text.to_str().ok_or_else(|| "give text in UTF-8".into())
}

type Check = Arc<dyn Fn(&OsStr) -> Result<(), String> + Send + Sync>;

/// A setting without its type, so that settings of all types can be in one list.
#[derive(Clone)]
pub struct Declaration {
    pub flag: Flag,
    /// The flag's help, followed by its default.
    pub help: String,
    /// The values to choose from, if they have names.
    pub names: Vec<&'static str>,
    pub visibility: Visibility,
    /// Refuses a value that the setting cannot have, and says what values there are.
    pub check: Check,
}

impl Declaration {
    fn new(flag: Flag, default: Option<String>, names: Vec<&'static str>, check: Check) -> Self {
        let help = default.map_or(flag.help.into(), |default| format!("{} [default: {default}]", flag.help));
        Self { flag, help, names, visibility: Visibility::Listed, check }
    }

    /// The declaration of a parameter that a join declares in its own folder.
    pub fn of_parameter(own: ljcoord_joins::Flag, heading: &'static str, visibility: Visibility) -> Self {
        let (value_name, default, names) = match &own.syntax {
            Syntax::Number { default, .. } => ("N", Some(default.to_string()), Vec::new()),
            Syntax::Choice { names } => ("NAME", None, names.clone()),
        };
        let flag = Flag { help: own.help, heading, ..Flag::new(own.name, value_name) };
        let check = Arc::new(move |text: &OsStr| parameter_value(&own.syntax, text).map(drop));
        Self { visibility, ..Self::new(flag, default, names, check) }
    }
}

/// A parameter's value as a join's `Tuning` holds it. One that is `on` or `off` also takes a Boolean.
fn parameter_value(syntax: &Syntax, text: &OsStr) -> Result<u32, String> {
    let place = |names, name| names::position(names, name).map(|place| place as u32);
    match (syntax, unicode(text)?) {
        (Syntax::Number { range, .. }, text) => values::within(range.clone(), text),
        (Syntax::Choice { names }, "true") if names.contains(&"on") => place(names, "on"),
        (Syntax::Choice { names }, "false") if names.contains(&"off") => place(names, "off"),
        (Syntax::Choice { names }, text) => place(names, text),
    }
}

/// Declares settings as constants, and a function that lists their declarations.
///
/// A setting's doc comment is its help.
///
/// ```
/// use ljcoord_engine::settings::{Given, switch, value, values::size};
///
/// ljcoord_engine::settings! {
///     /// The settings of a loader.
///     fn of_loading under "Loading";
///     /// Rows in a batch
///     BATCH: usize = value("batch", "N", size).default("64K").excludes(&["whole"]);
///     /// Load all rows at once
///     WHOLE: bool = switch("whole");
/// }
///
/// let mut given = Given::default();
/// assert_eq!(given.value(&BATCH)?, 64_000);
/// given.set(&of_loading(), "batch", "1.5M")?;
/// assert_eq!(given.value(&BATCH)?, 1_500_000);
/// given.set(&of_loading(), "whole", "true")?;
/// assert!(given.is_on(&WHOLE) && given.check().is_err());
/// # Ok::<(), anyhow::Error>(())
/// ```
#[macro_export]
macro_rules! settings {
    (
        $(#[$about:meta])* fn $list:ident under $heading:expr;
        $($(#[doc = $help:literal])+ $name:ident: $type:ty = $setting:expr;)+
    ) => {
        $(
            $(#[doc = $help])+
            pub const $name: $crate::settings::Setting<$type> = $setting.help($heading, concat!($($help),+));
        )+

        $(#[$about])*
        pub fn $list() -> Vec<$crate::settings::Declaration> {
            vec![$($name.declaration()),+]
        }
    };
}
