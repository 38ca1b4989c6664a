//! Tells a sweep which flags leave the data alone, so that points which differ in them can take turns.
//!
//! Any other flag counts as changing the data. That is safe: each of its values is verified by itself.

use clap::CommandFactory;
use ljcoord_joins::{Preset, registry};

use crate::cli::args::Cli;
use crate::job::Job;

/// The flags that all joins have, and that say how to join or what to observe.
const COMMON_TUNING_FLAGS: [&str; 10] = [
    "shuffle",
    "transfer",
    "fanout",
    "sample",
    "result",
    "counters",
    "profile-lookups",
    "audit-placement",
    "verify",
    "trace",
];

/// The flags with a value that every command takes.
pub fn machine_flags() -> Vec<String> {
    let grammar = Cli::command();
    let flags =
        grammar.get_arguments().filter(|flag| flag.is_global_set() && flag.get_action().takes_values());
    flags.filter_map(|flag| flag.get_long()).map(String::from).collect()
}

/// The common flags, those that the joins declare, and the preset unless it decides the `job`'s data.
pub fn tuning_flags(job: Option<&Job>) -> Vec<String> {
    let declared = registry::parameters().into_iter().map(|(parameter, _)| parameter.flag().name);
    let preset = job.filter(|job| has_data_of_default_preset(job)).map(|_| "preset");
    COMMON_TUNING_FLAGS.into_iter().chain(declared).chain(preset).map(String::from).collect()
}

fn has_data_of_default_preset(job: &Job) -> bool {
    let mut with_defaults = job.clone();
    with_defaults.options.preset = Preset::Default;
    with_defaults.deduplicated_sides() == job.deduplicated_sides()
}
