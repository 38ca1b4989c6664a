//! `--prefetch`, which the indexed joins and the hash joins share.

use ljcoord_kernels::simd::CAN_PREFETCH;

use crate::{ChoiceParameter, Preset, Settings};

pub const PREFETCH: ChoiceParameter<bool> = ChoiceParameter {
    flag: "prefetch",
    field: "prefetch",
    help: "Prefetching in indexes and hash tables; `prmi-inlj` and `pgrmi-inlj` always prefetch [default: on in the buffered joins, the hash indexes and the hash joins]",
    choices: &[("on", true), ("off", false)],
    default: |settings| settings.preset == Preset::Default,
    shared_memory_only: &[],
};

/// When a join prefetches.
#[derive(Clone, Copy)]
pub enum Prefetch {
    /// Only with `--prefetch on`.
    OnRequest,
    /// Unless the flag or the preset turns it off.
    ByDefault,
    /// Whatever the flag says, because the join is named for it.
    Always,
}

impl Prefetch {
    /// No join prefetches on a CPU for which the kernels have no such instruction.
    pub fn takes_effect(self, settings: &Settings) -> bool {
        CAN_PREFETCH
            && match self {
                Self::OnRequest => PREFETCH.chosen(settings) == Some(true),
                Self::ByDefault => PREFETCH.get(settings),
                Self::Always => true,
            }
    }
}
