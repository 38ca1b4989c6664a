//! What all indexed nested-loop joins share. R is sorted and indexed off the clock, and S probes on it.
//!
//! An index brings only its [`Structure`] and an [`IndexType`]. [`join`] makes a whole join of those.

mod build;
mod probe;
pub mod stages;

pub use build::{buffers, build, most_bytes, needs};
use ljcoord_kernels::Tuple;
use ljcoord_kernels::index::{Grouping, Probing, Structure};
use ljcoord_protocol::report::Transport;
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_protocol::{Area, Sharing};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::prefetch::{PREFETCH, Prefetch};
use crate::semi_filter::SEMI_FILTER;
use crate::{
    AddressSpace, ChoiceParameter, Family, Fanout, FanoutUnit, Join, KeyOrder, Parameter, Plan, Preset,
    Settings, Visibility,
};

/// The index that a node has built.
pub const INDEX: Area = Area::named("index", Sharing::AllNodes);
/// A node's copy of the first node's index.
const INDEX_COPY: Area = Area::named("indexcopy", Sharing::AllNodes);
/// The one index that all nodes probe. It is in the first node's region.
pub const SPREAD_INDEX: Area = Area::named("spreadindex", Sharing::Interleaved);

/// The request buffers of a node's threads, which exist before the clock starts, as in the paper.
const BUFFERS: Area = Area::named("buffers", Sharing::Owner);

/// A kind of index that a join can use.
pub trait IndexType: Structure + Serialize + DeserializeOwned + Send + 'static {
    /// Its own tuning flags.
    const PARAMETERS: &[&dyn Parameter] = &[];

    fn new(settings: &Settings) -> Self;
}

/// How a join probes its index. Each way is a type, so that a join can be put together as a constant.
pub trait ProbeMode {
    const BUFFERED: bool = false;
    const PREFETCH: Prefetch;
}

/// Probes with no buffers, and prefetches only if asked to.
pub struct Plain;
/// Probes through request buffers.
pub struct Buffered;
/// Interleaves probes by prefetching, whatever the flag and the preset say.
pub struct Prefetched;

impl ProbeMode for Plain {
    const PREFETCH: Prefetch = Prefetch::OnRequest;
}

impl ProbeMode for Buffered {
    const BUFFERED: bool = true;
    const PREFETCH: Prefetch = Prefetch::ByDefault;
}

impl ProbeMode for Prefetched {
    const PREFETCH: Prefetch = Prefetch::Always;
}

fn probing<P: ProbeMode>(settings: &Settings) -> Probing {
    Probing {
        buffered: P::BUFFERED,
        prefetching: P::PREFETCH.takes_effect(settings),
        grouping: PROBE.get(settings),
        uses_simd: INDEX_SIMD.get(settings),
    }
}

/// The join that builds an index of type `I` on R, and probes it with S in the way `P`.
pub const fn join<I: IndexType, P: ProbeMode>(name: &'static str, summary: &'static str) -> Join {
    Join {
        name,
        summary,
        family: Family::Index,
        visibility: Visibility::Listed,
        key_order: KeyOrder::Lost,
        address_space: AddressSpace::Any,
        parameters: I::PARAMETERS,
        stages: stages::add::<I>,
        needs: |environment, settings| {
            let geometry = &environment.geometry;
            let room = |node: usize| geometry.threads[node] * stages::buffer_room(geometry);
            let request_buffers = P::BUFFERED.then(|| environment.need::<Tuple>(BUFFERS, room));
            needs(environment, settings).into_iter().chain(request_buffers).collect()
        },
        buffers: |environment, settings| buffers(environment, settings, &I::new(settings)),
        homes: None,
        fanout: |_, settings| Fanout::as_in_blsj(FanoutUnit::BuildPartitions, settings),
        paper_transfer: Transfer::Pull,
        plan: Plan::Indexed {
            most_bytes: |environment, settings| {
                most_bytes(environment, settings, &I::new(settings))
                    .saturating_sub(build::freed_bytes(environment, settings))
            },
            probing: probing::<P>,
            build: |executor, settings| {
                Ok(Box::new(build(executor, settings, I::new(settings), probing::<P>(settings))?))
            },
        },
    }
}

impl Join {
    /// Its own parameters, after those that come with its family.
    pub fn all_parameters(&self) -> impl Iterator<Item = &'static dyn Parameter> + use<> {
        let of_family: &[&dyn Parameter] = match self.family {
            Family::Index => &[&PLACEMENT, &PREFETCH, &PROBE, &INDEX_SIMD],
            Family::Hash => &[&PREFETCH],
            Family::Sort | Family::Auto => &[],
        };
        let filter: Option<&dyn Parameter> = self.can_filter().then_some(&SEMI_FILTER);
        of_family.iter().chain(self.parameters).copied().chain(filter)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum IndexPlacement {
    /// There is one index, whose pages take turns among the nodes.
    Interleave,
    /// Each node has a copy of the whole index.
    Replicate,
    /// Each node indexes a key range, and the probes are shuffled on the clock.
    Partition,
}

pub const PLACEMENT: ChoiceParameter<IndexPlacement> = ChoiceParameter {
    flag: "index-placement",
    field: "placement",
    help: "One index over all nodes, a copy on each, or a key range on each [default: interleave; over MPI, partition]",
    choices: &[
        ("interleave", IndexPlacement::Interleave),
        ("replicate", IndexPlacement::Replicate),
        ("partition", IndexPlacement::Partition),
    ],
    default: |settings| match settings.transport {
        Transport::Shm => IndexPlacement::Interleave,
        Transport::Mpi => IndexPlacement::Partition,
    },
    shared_memory_only: &[IndexPlacement::Interleave],
};

const PROBE: ChoiceParameter<Grouping> = ChoiceParameter {
    flag: "probe",
    field: "probe",
    help: "Whether probes go through an index in batches, a level at a time, or one key at a time [default: batch]",
    choices: &[("batch", Grouping::Batch), ("single", Grouping::Single)],
    default: |settings| match settings.preset {
        Preset::Default => Grouping::Batch,
        Preset::Paper => Grouping::Single,
    },
    shared_memory_only: &[],
};

/// The paper's indexes use no SIMD. It is off for all of them alike, so that no baseline is slowed alone.
const INDEX_SIMD: ChoiceParameter<bool> = ChoiceParameter {
    flag: "index-simd",
    field: "simd",
    help: "Whether an index compares keys and evaluates its models by SIMD [default: on]",
    choices: &[("on", true), ("off", false)],
    default: |settings| settings.preset == Preset::Default,
    shared_memory_only: &[],
};
