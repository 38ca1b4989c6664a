//! Tells a sweep which flags leave the data alone, so that points which differ in them can take turns.
//!
//! Any other flag counts as changing the data. That is safe: each of its values is verified by itself.

use ljcoord_cli::args::{FlagSet, OfMachine};
use ljcoord_engine::job::Job;
use ljcoord_engine::job::settings::{self, PRESET};
use ljcoord_engine::settings::Form;
use ljcoord_joins::Preset;

/// The flags with a value that every command takes.
pub fn machine_flags() -> Vec<String> {
    let flags = OfMachine::declarations().into_iter().map(|declaration| declaration.flag);
    flags.filter(|flag| flag.form != Form::Switch).map(|flag| flag.name.into()).collect()
}

/// The flags that say how to join or what to observe, and the preset unless it decides the `job`'s data.
pub fn tuning_flags(job: Option<&Job>) -> Vec<String> {
    let flags = settings::of_tuning().into_iter().map(|declaration| declaration.flag);
    let preset = job.filter(|job| has_data_of_default_preset(job)).map(|_| PRESET.flag);
    flags.chain(preset).map(|flag| flag.name.into()).collect()
}

fn has_data_of_default_preset(job: &Job) -> bool {
    let mut with_defaults = job.clone();
    with_defaults.options.preset = Preset::Default;
    with_defaults.deduplicated_sides() == job.deduplicated_sides()
}
