//! `--pack`: partitioning tuples into one word each, where their keys and row numbers allow it.
//!
//! A plan decides from its own sample, on the clock. If a tuple that the sample has missed does not fit, the
//! plan partitions again with wide tuples. Each later stage finds the format in `Partitioned`.

use anyhow::Result;
use ljcoord_kernels::format::{Packed, Packing, Word};
use ljcoord_kernels::model::Cdf;
use ljcoord_kernels::{Side, Tuple};
use ljcoord_protocol::stage;
use serde::Serialize;

use super::{payloads, sample};
use crate::{ChoiceParameter, Environment, Executor, Preset, Settings};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Pack {
    Auto,
    Off,
}

pub const PACK: ChoiceParameter<Pack> = ChoiceParameter {
    flag: "pack",
    field: "pack",
    help: "Whether the partitioning joins pack a key and a row number into 8 bytes where both fit [default: auto]",
    choices: &[("auto", Pack::Auto), ("off", Pack::Off)],
    default: |settings| match settings.preset {
        Preset::Default => Pack::Auto,
        Preset::Paper => Pack::Off,
    },
    shared_memory_only: &[],
};

fn format(environment: &Environment, settings: &Settings) -> Option<Packed> {
    let may_pack = PACK.get(settings) == Pack::Auto && payloads::of(settings).is_none();
    may_pack.then(|| Packed::new(environment.inputs.row_bound))
}

/// For partitions of `model`, which was trained on the sorted `sample`.
pub fn for_model(
    environment: &Environment,
    settings: &Settings,
    sample: &[u64],
    model: &Cdf,
) -> Option<Packing> {
    Packing::for_model(format(environment, settings)?, sample, model)
}

/// For partitions or runs that may hold keys from all over the sorted `sample`.
pub fn for_all_keys(environment: &Environment, settings: &Settings, sample: &[u64]) -> Option<Packing> {
    Packing::with_common_base(format(environment, settings)?, sample)
}

/// As [`for_all_keys`], for a plan that needs no sample otherwise. Its time counts as partitioning.
pub fn from_own_sample(executor: &mut dyn Executor, settings: &Settings) -> Result<Option<Packing>> {
    let Some(format) = format(executor.environment(), settings) else { return Ok(None) };
    let samples = sample::glance(executor, stage::PARTITION, settings)?;
    Ok(Packing::with_common_base(format, &samples.keys(&Side::BOTH)))
}

/// The bytes of a tuple for which memory is faulted in advance. They are few only if no sample can lead
/// a plan to wide tuples.
pub fn reserved_tuple_bytes(environment: &Environment, settings: &Settings) -> usize {
    let is_certain = |format: Packed| environment.inputs.key_span < format.key_values() / 2;
    if format(environment, settings).is_some_and(is_certain) { size_of::<Word>() } else { size_of::<Tuple>() }
}
