//! The settings that the library takes by the names of their flags.

use ljcoord_datasets::{Dataset, SyncPolicy};
use ljcoord_joins::{Flag, Syntax, registry};
use ljcoord_kernels::Side;
use ljcoord_protocol::shuffle::Strategy;

use super::{Error, Job};
use crate::job::names::{choose, listed};
use crate::job::values::{
    FANOUTS, PAGES, PLACEMENTS, PRESETS, REPEATS, RESULTS, SHAPES, SIMD, TIMEOUT_SECONDS, TRANSFERS,
    percentage, share, size, within,
};
use crate::job::{Admission, Machine, Origin};

/// The error says what values there are.
type Apply<Target> = fn(&mut Target, &str) -> Result<(), String>;

#[derive(Clone, Copy)]
pub(super) enum Setting {
    Value(Apply<Job>),
    Switch(fn(&mut Job) -> &mut bool),
    /// One that a join declares for itself.
    Parameter(&'static dyn ljcoord_joins::Parameter),
}

use Setting::{Switch, Value};

pub(super) fn named<T: Clone>(
    choices: impl IntoIterator<Item = (&'static str, T)>,
    text: &str,
) -> Result<T, String> {
    choose(&listed(choices), text)
}

fn switch(text: &str) -> Result<bool, String> {
    text.parse().map_err(|_| "give true or false".into())
}

/// Stores a value if it could be parsed.
pub(super) fn put<T, Why: Into<String>>(
    place: &mut T,
    parsed: Result<impl Into<T>, Why>,
) -> Result<(), String> {
    parsed.map(|value| *place = value.into()).map_err(Into::into)
}

fn node_numbers(text: &str) -> Result<Vec<u32>, String> {
    text.split(',').map(within(0..=u32::MAX)).collect()
}

const OF_MACHINE: &[(&str, Apply<Machine>)] = &[
    ("numa-nodes", |machine, text| put(&mut machine.numa_nodes, within(Machine::NUMA_NODES)(text))),
    ("threads", |machine, text| put(&mut machine.threads, within(Machine::THREADS)(text))),
    ("nodes", |machine, text| put(&mut machine.nodes, node_numbers(text))),
    ("memory-nodes", |machine, text| put(&mut machine.memory_nodes, node_numbers(text))),
    ("pages", |machine, text| put(&mut machine.pages, named(PAGES, text))),
    ("placement", |machine, text| put(&mut machine.placement, named(PLACEMENTS, text))),
    ("simd", |machine, text| put(&mut machine.simd, named(SIMD, text))),
    ("no-admission", |machine, text| put(&mut machine.admission, switch(text).map(Admission::unless))),
    ("timeout", |machine, text| put(&mut machine.timeout, within(TIMEOUT_SECONDS)(text))),
];

/// The settings that say what is joined.
const OF_DATA: &[(&str, Setting)] = &[
    ("r", Value(|job, path| put::<_, String>(&mut job.tables[Side::R], Ok(super::Table::from(path))))),
    ("s", Value(|job, path| put::<_, String>(&mut job.tables[Side::S], Ok(super::Table::from(path))))),
    ("permute", Switch(|job| &mut job.permute)),
    (
        "dataset",
        Value(|job, text| {
            put(&mut job.inner.inputs.origin, named(Dataset::NAMED, text).map(Origin::Generated))
        }),
    ),
    ("size", Value(|job, text| put(&mut job.inner.inputs.generation.size, size(text)))),
    ("r-size", Value(|job, text| put(&mut job.inner.inputs.generation.own_sizes.r, size(text)))),
    ("s-size", Value(|job, text| put(&mut job.inner.inputs.generation.own_sizes.s, size(text)))),
    ("sigma", Value(|job, text| put(&mut job.inner.inputs.generation.sigma, within(SHAPES)(text)))),
    ("theta", Value(|job, text| put(&mut job.inner.inputs.generation.theta, within(SHAPES)(text)))),
    ("duplicates", Value(|job, text| put(&mut job.inner.inputs.generation.duplicates, percentage(text)))),
    ("dedup", Value(|job, text| put(&mut job.inner.inputs.dedup, switch(text)))),
    (
        "no-dedup",
        Value(|job, text| put(&mut job.inner.inputs.dedup, switch(text).map(|all| all.then_some(false)))),
    ),
    ("miss-ratio", Value(|job, text| put(&mut job.inner.inputs.miss_ratio, share(text)))),
    ("locality", Value(|job, text| put(&mut job.inner.inputs.locality, share(text)))),
];

/// The settings that say how it is joined and measured, apart from the joins' own parameters.
const OF_JOIN: &[(&str, Setting)] = &[
    ("preset", Value(|job, text| put(&mut job.inner.options.preset, named(PRESETS, text)))),
    ("fanout", Value(|job, text| put(&mut job.inner.options.fanout, within(FANOUTS)(text)))),
    ("sample", Value(|job, text| put(&mut job.inner.options.sample_percent, percentage(text)))),
    ("shuffle", Value(|job, text| put(&mut job.inner.options.shuffle, named(Strategy::NAMED, text)))),
    ("transfer", Value(|job, text| put(&mut job.inner.options.transfer, named(TRANSFERS, text)))),
    ("seed", Value(|job, text| put(&mut job.inner.inputs.generation.seed, within(0..=u64::MAX)(text)))),
    ("result", Value(|job, text| put(&mut job.inner.measurement.result, named(RESULTS, text)))),
    ("repeat", Value(|job, text| put(&mut job.inner.measurement.repeat, within(REPEATS)(text)))),
    ("trace", Value(|job, path| put::<_, String>(&mut job.inner.measurement.trace, Ok(Some(path.into()))))),
    ("sync", Value(|job, text| put(&mut job.inner.sync, named(SyncPolicy::NAMED, text)))),
    ("verify", Switch(|job| &mut job.inner.measurement.verify)),
    ("audit-placement", Switch(|job| &mut job.inner.measurement.audit_placement)),
    ("counters", Switch(|job| &mut job.inner.measurement.counters)),
    ("profile-lookups", Switch(|job| &mut job.inner.measurement.profile_lookups)),
];

/// Each of these settings means nothing beside any of those after it.
const CONFLICTS: &[(&str, &[&str])] = &[
    ("r", &["dataset", "size", "r-size", "sigma", "theta", "duplicates"]),
    ("miss-ratio", &["s"]),
    ("dedup", &["no-dedup"]),
    ("on", &["r-key", "s-key"]),
    ("pairs", &["select", "suffix", "indicator", "coalesce", "infer-types"]),
];

/// Each of these settings is needed by those after it.
const NEEDS: &[(&str, &[&str])] = &[
    ("r", &["s", "permute"]),
    ("output", &["output-format", "compression", "parquet-encoding", "escape-formulas"]),
    (ROWS, &["select", "suffix", "indicator", "pairs", "coalesce", "order", "infer-types"]),
];

/// Counts as given where the rows go to a file or to the caller.
pub(super) const ROWS: &str = "rows";

/// The entry that `name` means, with its name as the flag spells it.
fn find<T: Clone>(
    entries: impl Iterator<Item = (&'static str, T)>,
    name: &str,
) -> Result<(&'static str, T), Error> {
    let choices = listed(entries.map(|(name, entry)| (name, (name, entry))));
    choose(&choices, name).map_err(|why| {
        let without_the_list = why.split_once(" (known").map_or(&*why, |(suggestion, _)| suggestion);
        Error::usage(format!("cannot set '{name}': {without_the_list}"))
    })
}

fn refusal(name: &str, text: &str, why: String) -> Error {
    Error::usage(format!("--{name} cannot be '{text}': {why}"))
}

pub(super) fn set_for_machine(machine: &mut Machine, name: &str, text: &str) -> Result<(), Error> {
    let (name, apply) = find(OF_MACHINE.iter().copied(), name)?;
    apply(machine, text).map_err(|why| refusal(name, text, why))
}

pub(super) fn set_for_job(job: &mut Job, name: &str, text: &str) -> Result<(), Error> {
    if let Ok((name, _)) = find(OF_MACHINE.iter().copied(), name) {
        return Err(Error::usage(format!("--{name} is a setting of the engine; give it when that starts")));
    }
    let fixed = OF_DATA.iter().chain(OF_JOIN);
    #[cfg(feature = "tables")]
    let fixed = fixed.chain(super::table_settings::OF_TABLES);
    let parameters =
        registry::parameters().into_iter().map(|(own, _)| (own.flag().name, Setting::Parameter(own)));
    let (name, setting) = find(fixed.copied().chain(parameters), name)?;
    job.given.push(name);
    let applied = match setting {
        Value(apply) => apply(job, text),
        // Even an unset switch for tables would make this a job of tables.
        Switch(_) if text == "false" && job.times_given(name) == 1 => {
            job.given.pop();
            Ok(())
        }
        Switch(place) => switch(text).map(|is_on| {
            *place(job) = is_on;
            job.given.retain(|&given| is_on || given != name);
        }),
        Setting::Parameter(parameter) => parameter_value(parameter.flag(), text)
            .map(|value| _ = job.inner.options.tuning.0.insert(name, value)),
    };
    applied.map_err(|why| refusal(name, text, why))
}

fn parameter_value(flag: Flag, text: &str) -> Result<u32, String> {
    match (flag.syntax, text) {
        (Syntax::Number { range, .. }, _) => within(range)(text),
        (Syntax::Choice { names }, "true") if names.contains(&"on") => {
            named(names.into_iter().zip(0..), "on")
        }
        (Syntax::Choice { names }, "false") if names.contains(&"off") => {
            named(names.into_iter().zip(0..), "off")
        }
        (Syntax::Choice { names }, _) => named(names.into_iter().zip(0..), text),
    }
}

impl Job {
    pub(super) fn times_given(&self, name: &str) -> usize {
        self.given.iter().filter(|&&given| given == name).count()
    }
}

/// Refuses settings that would have no effect beside the others.
pub(super) fn check_together(given: &[&'static str]) -> Result<(), Error> {
    let first_of = |names: &[&'static str]| names.iter().copied().find(|name| given.contains(name));
    for &(one, others) in CONFLICTS.iter().filter(|(one, _)| given.contains(one)) {
        if let Some(other) = first_of(others) {
            return Err(Error::usage(format!("--{one} and --{other} exclude each other; leave one out")));
        }
    }
    let is_met = |needed: &str| given.contains(&needed) || needed == ROWS && given.contains(&"output");
    for &(needed, others) in NEEDS.iter().filter(|(needed, _)| !is_met(needed)) {
        if let Some(other) = first_of(others) {
            let needed = if needed == ROWS { "output" } else { needed };
            return Err(Error::usage(format!("--{other} needs --{needed}; give that too, or leave it out")));
        }
    }
    Ok(())
}

/// Refuses all that is not about the join itself, for keys that the caller gives beside the job.
#[cfg(feature = "tables")]
pub(super) fn check_only_join(given: &[&'static str]) -> Result<(), Error> {
    let mut others = OF_DATA
        .iter()
        .chain(super::table_settings::OF_TABLES)
        .map(|&(name, _)| name)
        .chain(["payload-bytes"]);
    others.find(|name| given.contains(name)).map_or(Ok(()), |name| {
        Err(Error::usage(format!(
            "--{name} does not apply to two arrays of keys; leave it out, or join tables"
        )))
    })
}
