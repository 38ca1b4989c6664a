//! The joins on a recursive model index, plain or gapped.

use ljcoord_kernels::index::DEFAULT_GAPS;
use ljcoord_kernels::index::structures::{GappedRmi, Rmi, RmiFanout};

use crate::indexed::{Buffered, IndexType, Plain, Prefetched, join};
use crate::{ChoiceParameter, Join, NumberParameter, Parameter, Preset, Settings};

pub const RMI: Join = join::<Rmi, Plain>("rmi-inlj", "recursive model index with bounded binary search");
pub const BRMI: Join = join::<Rmi, Buffered>("brmi-inlj", "RMI behind request buffers");
pub const PRMI: Join = join::<Rmi, Prefetched>("prmi-inlj", "RMI with lookups interleaved by prefetching");
pub const GRMI: Join = join::<GappedRmi, Plain>("grmi-inlj", "gapped RMI with exponential search");
pub const BGRMI: Join =
    join::<GappedRmi, Buffered>("bgrmi-inlj", "gapped RMI behind hierarchical request buffers");
pub const PGRMI: Join =
    join::<GappedRmi, Prefetched>("pgrmi-inlj", "gapped RMI with lookups interleaved by prefetching");

pub const GAPS: NumberParameter = NumberParameter {
    flag: "gaps",
    help: "Room for each key in a gapped RMI",
    range: 0..=64,
    default: DEFAULT_GAPS,
};

const RMI_FANOUT: ChoiceParameter<RmiFanout> = ChoiceParameter {
    flag: "rmi-fanout",
    field: "rmi_fanout",
    help: "The subtrees of an RMI's root, each of which has a request buffer in the buffered joins [default: tuned]",
    choices: &[("tuned", RmiFanout::Tuned), ("1000", RmiFanout::Thousand)],
    default: |settings| match settings.preset {
        Preset::Default => RmiFanout::Tuned,
        Preset::Paper => RmiFanout::Thousand,
    },
    shared_memory_only: &[],
};

impl IndexType for Rmi {
    const PARAMETERS: &[&dyn Parameter] = &[&RMI_FANOUT];

    fn new(settings: &Settings) -> Self {
        Self { fanout: RMI_FANOUT.get(settings) }
    }
}

impl IndexType for GappedRmi {
    const PARAMETERS: &[&dyn Parameter] = &[&GAPS, &RMI_FANOUT];

    fn new(settings: &Settings) -> Self {
        Self { gaps: GAPS.get(settings), fanout: RMI_FANOUT.get(settings) }
    }
}
