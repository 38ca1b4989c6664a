//! The flags that the joins declare for themselves, straight from the registry.

use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use ljcoord_joins::{Family, Flag, Syntax, Tuning, Visibility, registry};

use super::values::named;
use crate::job::values::within;

pub const INDEX_HEADING: &str = "Indexed joins";

pub struct TuningArgs(pub Tuning);

fn arg(Flag { name, help, syntax }: Flag) -> Arg {
    let arg = Arg::new(name).long(name);
    match syntax {
        Syntax::Number { range, default } => {
            arg.help(format!("{help} [default: {default}]")).value_name("N").value_parser(within(range))
        }
        Syntax::Choice { names } => {
            arg.help(help).value_name("NAME").value_parser(named(names.into_iter().zip(0u32..)))
        }
    }
}

impl Args for TuningArgs {
    fn augment_args(command: Command) -> Command {
        command.args(registry::parameters().into_iter().map(|(parameter, join)| {
            let heading = if join.family == Family::Index { INDEX_HEADING } else { "Sort and hash joins" };
            arg(parameter.flag()).help_heading(heading).hide(join.visibility == Visibility::Hidden)
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for TuningArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut args = Self(Tuning::default());
        args.update_from_arg_matches(matches).map(|()| args)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        let names = registry::parameters().into_iter().map(|(parameter, _)| parameter.flag().name);
        self.0.0.extend(names.filter_map(|name| Some((name, *matches.get_one::<u32>(name)?))));
        Ok(())
    }
}
