//! The coordinator's orders, and the one reply that each gets.

use std::collections::BTreeMap;
use std::ops::Range;

use ljcoord_datasets::Source;
use ljcoord_kernels::hash::Placement;
use ljcoord_kernels::index::{Probing, Profile, Spec};
use ljcoord_kernels::model::{Cdf, Spread};
use ljcoord_kernels::partition::{Rule, Stores};
use ljcoord_kernels::sink::Tally;
use ljcoord_kernels::sort::Method;
use ljcoord_shm::{Layout, Node, PageKind, Pages, Policy, Seat};
use serde::{Deserialize, Serialize};

use crate::{Area, Claim, Part, Shuffle, Sorter, Transfer};

#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    /// For the ranks of an MPI job, at any time. Reply: `Introduction`.
    Introduce,
    /// The first order. Reply: `Started`.
    Start(Start),
    /// The rows of the next relations.
    Resize([usize; 2]),
    /// Replace an area by the segment whose descriptor follows, and fault one's region. Reply: `Mapped`.
    Map {
        area: Area,
        layout: Layout,
        policy: Policy,
    },
    /// As `Map`, where no memory is shared: the worker makes a segment of its own.
    Allocate {
        area: Area,
        bytes: usize,
        pages: Pages,
        try_pool: bool,
        policy: Policy,
    },
    Unmap(Area),
    /// Nothing, while other nodes obey an order of their own.
    Idle,
    /// The next join stage writes its row pairs to the descriptor that follows, perhaps in key order.
    List {
        ordered: bool,
    },
    /// What was counted since this was last asked. Reply: `Counters`.
    Counters,
    /// Fill the page tables for the other nodes' regions.
    Attach(Area),
    Load {
        side: usize,
        source: Source,
    },
    /// Draw this many keys of each relation. Reply: `Samples`.
    Sample {
        counts: [usize; 2],
        seed: u64,
    },
    /// One model for both relations, or one each; and which relations are sorted already.
    Models {
        models: Vec<Cdf>,
        sorted: [bool; 2],
        /// A relation that is left out of the partitioning.
        except: Option<usize>,
    },
    /// Reply: `Histograms`.
    Partition(Stores),
    /// Bring these parts of each relation here from every thread.
    Shuffle {
        strategy: Shuffle,
        transfer: Transfer,
        claims: [Claim; 2],
    },
    /// Read what a `direct` shuffle has left on other nodes.
    ReadInPlace,
    /// Reply: `Traffic`.
    Traffic,
    /// Reply: `Audit`.
    Audit,
    /// Reply: `Spans`.
    Spans,
    /// Sort and join each pair of partitions while it is in the cache. Reply: `Joined`.
    SortJoin(Sorter),
    /// Sort all partitions into `Area::Sorted`.
    Sort(Sorter),
    /// Join each sorted partition of R with those of S that overlap it. Reply: `Joined`.
    ChunkedJoin,
    /// Start a repeat by partitioning without a model, perhaps leaving a relation out. Reply: `Histograms`.
    PartitionBy {
        rule: Rule,
        except: Option<usize>,
    },
    /// Sort each thread's partitions where they lie, and perhaps cut them anew. Reply: `Histograms`.
    SortPartitions {
        method: Method,
        sides: Vec<usize>,
        ranges: Option<Rule>,
    },
    /// Sort each thread's rows of the relation that was left out. Reply: `Histograms`.
    SortUnpartitioned(Method),
    /// Merge each partition's runs and join them. Reply: `Joined`.
    MergeJoin,
    /// Sort each partition of the smaller relation and join it with every run. Reply: `Joined`.
    RangeJoin(Method),
    /// Build and probe a table for each partition. Reply: `Joined`.
    HashJoin(Placement),
    /// Start a repeat by copying all of the smaller relation to this node.
    Broadcast,
    /// Probe an array of that copy with this node's own rows. Reply: `Joined`.
    ArrayJoin,
    /// The same with a filter and an index. Reply: `Joined`.
    FilteredJoin(Spec),
    /// Start a repeat by emptying the shared table, which is then addressed by this model or by a hash.
    ClearTable(Option<Spread>),
    BuildTable,
    /// Reply: `Joined`.
    ProbeTable,
    /// Copy these parts, one after the other, into an area.
    Gather {
        into: Area,
        parts: Vec<Part>,
    },
    /// Train an index on sorted tuples, perhaps with threads on these CPUs. Reply: `Trained`.
    TrainIndex {
        spec: Spec,
        sorted: Part,
        cpus: Option<Vec<usize>>,
    },
    WriteIndex(Area),
    /// Reply: `Joined`.
    ProbeIndex {
        image: Part,
        probing: Probing,
        cache_bytes: usize,
    },
    /// Reply: `Profile`.
    ProfileIndex(Part),
    /// Copy both inputs to the scratch area, as a floor for any join.
    Copy,
    /// Reply: `Memory`.
    Memory,
}

impl Order {
    pub fn has_descriptor(&self) -> bool {
        matches!(self, Self::Map { .. } | Self::List { .. })
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Start {
    pub node: usize,
    pub seat: Seat,
    /// Whether all nodes map the same segments.
    pub shared: bool,
    pub portable: bool,
    pub trace: bool,
    pub counters: bool,
    /// The threads of each node.
    pub threads: Vec<usize>,
}

/// A rank of an MPI job, and its machine.
#[derive(Debug, Serialize, Deserialize)]
pub struct Introduction {
    pub version: String,
    pub host: String,
    pub pid: u32,
    /// With the CPUs that the launcher has left to the rank.
    pub nodes: Vec<Node>,
    pub available_bytes: u64,
}

/// Each event's name and count; no count where it is unavailable.
pub type Events = Vec<(String, Option<u64>)>;

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Failed(String),
    Started {
        simd: String,
    },
    /// Without `pages`, the kernel had no memory for the region.
    Mapped {
        pages: Option<PageKind>,
        placed: bool,
        /// The region's size, in whole pages.
        bytes: usize,
    },
    /// For each order, its stage and events.
    Counters(Vec<(String, Events)>),
    Samples([Sample; 2]),
    /// The tuples in each partition of each relation.
    Histograms([Vec<usize>; 2]),
    Traffic {
        moved: Moved,
        tuples: usize,
    },
    Audit(Audit),
    Spans(Vec<Span>),
    Joined(Worked),
    Trained {
        bytes: usize,
        last_key: Option<u64>,
    },
    Profile(Profile),
    Introduction(Introduction),
    Memory {
        private_peak: u64,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Sample {
    /// In order.
    pub keys: Vec<u64>,
    /// If the whole chunk is sorted: its first and last key, or nothing for an empty one.
    pub sorted_ends: Option<Vec<u64>>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Worked {
    pub tally: Tally,
    /// Summed over threads.
    pub sort_seconds: f64,
    pub join_seconds: f64,
}

impl std::iter::Sum for Worked {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |mut all, part| {
            all.tally += part.tally;
            all.sort_seconds += part.sort_seconds;
            all.join_seconds += part.join_seconds;
            all
        })
    }
}

/// What a node's threads moved from, or for a push to, each node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Moved {
    pub bytes: Vec<u64>,
    /// Summed over threads.
    pub seconds: Vec<f64>,
    /// The mean thread's wait between steps.
    pub wait_seconds: f64,
}

impl Moved {
    pub fn new(nodes: usize) -> Self {
        Self { bytes: vec![0; nodes], seconds: vec![0.0; nodes], wait_seconds: 0.0 }
    }

    pub fn merged(mut self, other: Self) -> Self {
        self.bytes.iter_mut().zip(other.bytes).for_each(|(all, part)| *all += part);
        self.seconds.iter_mut().zip(other.seconds).for_each(|(all, part)| *all += part);
        Self { wait_seconds: self.wait_seconds + other.wait_seconds, ..self }
    }
}

/// Where the kernel says that a worker's pages and threads are.
#[derive(Debug, Serialize, Deserialize)]
pub struct Audit {
    pub memory_node: u32,
    pub thread_cpus: Vec<usize>,
    pub segments: Vec<SegmentAudit>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SegmentAudit {
    pub area: Area,
    /// Sampled pages by their node; a negative number stands for pages that are not in memory.
    pub pages: BTreeMap<i32, usize>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Span {
    pub thread: usize,
    pub name: String,
    /// Since the Unix epoch.
    pub micros: Range<u64>,
}
