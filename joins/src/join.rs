//! What a join declares about itself.

use anyhow::Result;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::index::Probing;
use ljcoord_kernels::sink::Tally;
use ljcoord_protocol::PairOrder;
use ljcoord_protocol::report::{Choice, Lookups, SemiFilter};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_worker::StageTable;

use crate::{Environment, Executor, Fanout, Homes, Need, Parameter, Settings};

pub struct Join {
    /// The name on the command line and in reports.
    pub name: &'static str,
    /// One line for `list`.
    pub summary: &'static str,
    pub family: Family,
    pub visibility: Visibility,
    pub key_order: KeyOrder,
    pub address_space: AddressSpace,
    /// Its own tuning flags.
    pub parameters: &'static [&'static dyn Parameter],
    /// Adds the stages of its own folder to a worker's table.
    pub stages: fn(&mut StageTable),
    /// The areas, besides the inputs, that are faulted before the clock starts.
    pub needs: fn(&Environment, &Settings) -> Vec<Need>,
    /// The most bytes of private memory that one of its threads takes.
    pub buffers: fn(&Environment, &Settings) -> usize,
    /// How it divides the keys among the nodes, if it always does. `--locality` needs to know.
    pub homes: Option<Homes>,
    /// What its fan-out counts. The settings that it is given have no fan-out yet.
    pub fanout: fn(&Environment, &Settings) -> Fanout,
    /// How its tuples reach another node in the paper, and so under that preset.
    pub paper_transfer: Transfer,
    pub plan: Plan,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Sort,
    Hash,
    Index,
    Auto,
}

impl Family {
    pub const ALL: [Self; 4] = [Self::Sort, Self::Hash, Self::Index, Self::Auto];

    pub fn name(self) -> &'static str {
        match self {
            Self::Sort => "sort",
            Self::Hash => "hash",
            Self::Index => "index",
            Self::Auto => "auto",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visibility {
    Listed,
    /// It runs when it is named, but `list`, `--help` and the sweeps pass it over.
    Hidden,
}

/// Whether a join can list its matches in key order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyOrder {
    Kept,
    Lost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressSpace {
    /// Its stages reach other nodes only through the shuffle and the gather, so it also runs over MPI.
    Any,
    /// Its threads work in other nodes' memory. `instead` names the joins to use over MPI.
    Shared { instead: &'static str },
}

/// The coordinator's side of a join.
#[derive(Clone, Copy)]
pub enum Plan {
    /// All of it runs on the clock.
    Direct(fn(&mut dyn Executor, &Settings) -> Result<Outcome>),
    /// An index on R is built once, off the clock, and each repeat probes it.
    Indexed {
        /// The most bytes that the index can take with all its copies, less those that its build frees first.
        most_bytes: fn(&Environment, &Settings) -> usize,
        probing: fn(&Settings) -> Probing,
        build: fn(&mut dyn Executor, &Settings) -> Result<Box<dyn PreparedIndex>>,
    },
}

/// An index in the workers' memory.
pub trait PreparedIndex {
    fn probe(&self, executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome>;

    /// Repeats the last probes with the clocks and counts that the timed pass does without.
    fn profile(&self, executor: &mut dyn Executor) -> Result<Lookups>;

    fn cost(&self) -> IndexCost;
}

#[derive(Clone, Copy, Default)]
pub struct IndexCost {
    /// The size over all nodes, every copy included.
    pub bytes: usize,
    pub build_seconds: f64,
    /// The time to fault the index's pages, which is set-up here as it is for any join's scratch.
    pub setup_seconds: f64,
}

/// What one run of a plan found.
#[derive(Default)]
pub struct Outcome {
    pub tally: Tally,
    /// Whether each relation came sorted, and the join has made use of that.
    pub presorted: PerSide<bool>,
    /// Whether a learned hash table has turned to a hash somewhere, to avoid quadratic time.
    pub guard_fired: bool,
    pub semi_filter: Option<SemiFilter>,
    /// The join that `auto` picked.
    pub choice: Option<Choice>,
    /// The settings that took effect, if `auto` or a filter has changed those that were given.
    pub settings: Option<Settings>,
}

impl From<Tally> for Outcome {
    fn from(tally: Tally) -> Self {
        Self { tally, ..Self::default() }
    }
}

impl Join {
    /// Whether it takes `--semi-filter`, as the joins do that partition both relations.
    pub fn can_filter(&self) -> bool {
        self.homes.is_some() || self.family == Family::Auto
    }

    /// The order in which the join lists its pairs where `wanted` is asked for.
    pub fn order_of(&self, wanted: PairOrder) -> PairOrder {
        if self.key_order == KeyOrder::Kept { wanted } else { PairOrder::Any }
    }
}
