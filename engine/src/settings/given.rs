//! The settings that a user has given, as they were written.

use std::ffi::{OsStr, OsString};

use anyhow::{Result, bail, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::{Tuning, registry};
use ljcoord_kernels::Side;

use super::{Declaration, Flag, Form, Setting, names, parameter_value};

/// The values of each setting, in the order in which they came. Where a setting takes one, the last counts.
#[derive(Clone, Default)]
pub struct Given(Vec<(Flag, Vec<OsString>)>);

fn refusal(name: &str, text: &OsStr, why: String) -> anyhow::Error {
    Error::usage(format!("--{name} cannot be '{}': {why}", text.display())).into()
}

impl Given {
    /// Replaces the values of a setting. They are checked when they are read.
    pub fn put(&mut self, flag: Flag, values: impl IntoIterator<Item: Into<OsString>>) {
        *self.entry(flag) = values.into_iter().map(Into::into).collect();
    }

    fn entry(&mut self, flag: Flag) -> &mut Vec<OsString> {
        let place = self.0.iter().position(|(own, _)| own.name == flag.name).unwrap_or_else(|| {
            self.0.push((flag, Vec::new()));
            self.0.len() - 1
        });
        &mut self.0[place].1
    }

    /// Adds a value to the setting that `name` means among those that are `known`, as one more flag would.
    pub fn set(&mut self, known: &[Declaration], name: &str, text: &str) -> Result<()> {
        let Declaration { flag, check, .. } = find(known, name)?;
        let values = if flag.form == Form::List { text.split(',').collect() } else { vec![text] };
        for value in &values {
            check(value.as_ref()).map_err(|why| refusal(flag.name, text.as_ref(), why))?;
        }
        let all = self.entry(*flag);
        all.extend(values.into_iter().map(OsString::from));
        check_count(flag, all)
    }

    /// As [`set`](Self::set), in place of any earlier values.
    pub fn replace(&mut self, known: &[Declaration], name: &str, text: &str) -> Result<()> {
        self.entry(find(known, name)?.flag).clear();
        self.set(known, name, text)
    }

    fn values(&self, name: &str) -> &[OsString] {
        self.0.iter().find(|(flag, _)| flag.name == name).map_or(&[], |(_, values)| values)
    }

    /// The settings that were given. A switch that is off counts as not given.
    fn flags(&self) -> impl Iterator<Item = &Flag> {
        let is_off = |flag: &Flag, values: &[OsString]| {
            matches!(flag.form, Form::Switch | Form::SwitchOrValue)
                && values.last().is_some_and(|last| last == "false" || last.is_empty())
        };
        self.0.iter().filter(move |(flag, values)| !is_off(flag, values)).map(|(flag, _)| flag)
    }

    pub fn has(&self, name: &str) -> bool {
        self.flags().any(|flag| flag.name == name)
    }

    /// The name of the first of these settings that was given.
    pub fn first_of(&self, declarations: &[Declaration]) -> Option<&'static str> {
        declarations.iter().map(|declaration| declaration.flag.name).find(|name| self.has(name))
    }

    pub fn is_on<T>(&self, setting: &Setting<T>) -> bool {
        self.has(setting.flag.name)
    }

    /// Every value of a setting.
    pub fn all<T: Clone + Sync>(&self, setting: &Setting<T>) -> Result<Vec<T>> {
        let name = setting.flag.name;
        let parse = |text: &OsString| setting.parse(text).map_err(|why| refusal(name, text, why));
        self.values(name).iter().map(parse).collect()
    }

    /// The value of a setting, if it was given.
    pub fn get<T: Clone + Sync>(&self, setting: &Setting<T>) -> Result<Option<T>> {
        self.all(setting).map(|mut values| values.pop())
    }

    /// The value of a setting that has a default.
    pub fn value<T: Clone + Sync>(&self, setting: &Setting<T>) -> Result<T> {
        let default = || setting.parse(setting.flag.default?.as_ref()).ok();
        Ok(self.get(setting)?.or_else(default).expect("the setting has a valid default"))
    }

    /// The settings as they hold for one relation.
    pub fn of_side(&self, side: Side) -> Self {
        let mut own = self.clone();
        for (_, values) in own.0.iter_mut().filter(|(flag, _)| flag.form == Form::PerSide) {
            values.truncate(side as usize + 1);
        }
        own
    }

    /// The values of the parameters that the joins declare for themselves.
    pub fn tuning(&self) -> Result<Tuning> {
        let mut tuning = Tuning::default();
        for own in registry::parameters().into_iter().map(|(parameter, _)| parameter.flag()) {
            if let Some(text) = self.values(own.name).last() {
                let value = parameter_value(&own.syntax, text).map_err(|why| refusal(own.name, text, why))?;
                tuning.0.insert(own.name, value);
            }
        }
        Ok(tuning)
    }

    /// Refuses settings that would have no effect beside the others.
    pub fn check(&self) -> Result<()> {
        for flag @ Flag { name, excludes, .. } in self.flags() {
            check_count(flag, self.values(name))?;
            if let Some(other) = excludes.iter().find(|other| self.has(other)) {
                bail!(Error::usage(format!("--{name} and --{other} exclude each other; leave one out")));
            }
        }
        for Flag { name, needs, .. } in self.flags() {
            ensure!(
                needs.is_empty() || needs.iter().any(|needed| self.has(needed)),
                Error::usage(format!("--{name} needs --{}; give that too, or leave it out", needs[0]))
            );
        }
        Ok(())
    }
}

impl std::fmt::Debug for Given {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_map().entries(self.0.iter().map(|(flag, values)| (flag.name, values))).finish()
    }
}

fn find<'a>(known: &'a [Declaration], name: &str) -> Result<&'a Declaration> {
    let all: Vec<_> = known.iter().map(|declaration| declaration.flag.name).collect();
    let Some(place) = all.iter().position(|own| names::is_same(own, name)) else {
        let nearest = names::nearest(&all, name);
        bail!(Error::usage(format!("cannot set '{name}': unknown name; did you mean '{nearest}'?")));
    };
    Ok(&known[place])
}

fn check_count(flag: &Flag, values: &[OsString]) -> Result<()> {
    ensure!(
        flag.form != Form::PerSide || values.len() <= 2,
        Error::usage(format!("give --{} once for both tables, or twice for R and S", flag.name))
    );
    Ok(())
}
