//! The report of `run --json`. Fields may be added; none is ever removed or changes its meaning.

use std::collections::BTreeMap;

use ljcoord_kernels::PerSide;
use ljcoord_shm::PageKind;
use serde::{Deserialize, Serialize};

use crate::shuffle::{Strategy, Transfer};

pub const SCHEMA: u32 = 1;

/// The values of joins' own parameters, by their field names.
pub type Parameters = serde_json::Map<String, serde_json::Value>;

/// Under MPI, a rank sends the report of its own share as JSON.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub schema: u32,
    pub algorithm: &'static str,
    pub r_rows: usize,
    pub s_rows: usize,
    /// Whether only the first row of each key was kept, of R and of S.
    pub deduplicated: [bool; 2],
    pub matches: u64,
    /// Written as a decimal string, as JSON readers round large numbers.
    pub checksum: String,
    /// The rows of the result: `matches` for an inner join.
    pub output_rows: u64,
    /// With tables, the rows of R that found no partner, those with a NULL key included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub r_unmatched: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s_unmatched: Option<u64>,
    pub verified: bool,
    pub seconds: f64,
    pub seconds_all: Vec<f64>,
    pub load_seconds: f64,
    pub setup_seconds: f64,
    /// The time spent on syncing the output, which is 0 if it was not synced.
    pub sync_seconds: f64,
    /// The time that the command took from its start until this report, with all that `seconds` leaves out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub total_seconds: Option<f64>,
    pub index_seconds: f64,
    /// The size of the index over all nodes, every copy included.
    pub index_bytes: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<Parameters>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lookups: Option<Lookups>,
    pub workload: Workload,
    /// The share of the rows that was to start on the node that joins them, with `--locality`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub locality: Option<f64>,
    pub result: ResultKind,
    pub transport: Transport,
    /// Rows of both relations a second; for `lookup`, those of S.
    pub throughput: f64,
    pub stages: Vec<Stage>,
    pub nodes: Vec<Node>,
    pub shuffle: Traffic,
    /// The size of a tuple once it is partitioned: 8 if tuples were packed, and otherwise 16.
    pub tuple_bytes: usize,
    pub settings: Settings,
    /// Whether R and S came sorted, and so were neither scattered nor sorted again.
    pub presorted: [bool; 2],
    /// Whether a learned hash join with plain tables placed some keys by a hash, to avoid quadratic time.
    pub guard_fired: bool,
    /// The semi-join filter, if one was used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub semi_filter: Option<SemiFilter>,
    /// What `auto` picked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub choice: Option<Choice>,
    /// With tables, the way that their rows took.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub way: Option<Way>,
    pub pages: PageKind,
    pub simd: String,
    pub peak_bytes: u64,
    pub placement: Placement,
    /// One audit for each node, with `--audit-placement`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audit: Option<Vec<Audit>>,
    /// The counts of the median repeat, with `--counters`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub counters: Option<Vec<Counted>>,
    pub build: Build,
}

impl Report {
    /// Counts all `rows` of two tables as joined, also those whose keys can match nothing.
    pub fn count_rows(&mut self, rows: PerSide<usize>) {
        self.r_rows = rows.r;
        self.s_rows = rows.s;
        self.throughput = (rows.r + rows.s) as f64 / self.seconds;
    }
}

/// The program that made a report.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Build {
    pub version: &'static str,
    /// The commit, followed by `+` and a digest of the sources if they differ from it.
    pub commit: &'static str,
}

impl Build {
    /// The first message of a coordinator and of a worker, whose encoding never changes. They work together
    /// only if theirs are equal, because two builds of one version may encode a stage differently.
    pub fn greeting(self) -> String {
        format!("ljcoord {} ({})", self.version, self.commit)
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
    pub area: String,
    /// Sampled pages by their node; a negative number stands for pages that are not in memory.
    pub pages: BTreeMap<i32, usize>,
}

/// The events of one stage on one node; `None` is an event that the machine cannot count.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Counted {
    pub stage: String,
    pub node: usize,
    pub events: BTreeMap<String, Option<u64>>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stage {
    pub name: &'static str,
    /// The wall time.
    pub seconds: f64,
    /// The CPU time of all pool threads, plus `serial_seconds`.
    pub cpu_seconds: f64,
    /// The CPU time of the coordinator, plus that of the busiest worker's main thread.
    pub serial_seconds: f64,
}

impl Stage {
    pub fn scaled(self, factor: f64) -> Self {
        Self {
            name: self.name,
            seconds: self.seconds * factor,
            cpu_seconds: self.cpu_seconds * factor,
            serial_seconds: self.serial_seconds * factor,
        }
    }

    /// The times of both, under the name of this one.
    pub fn plus(self, other: Self) -> Self {
        Self {
            name: self.name,
            seconds: self.seconds + other.seconds,
            cpu_seconds: self.cpu_seconds + other.cpu_seconds,
            serial_seconds: self.serial_seconds + other.serial_seconds,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Node {
    pub pid: u32,
    pub cpus: Vec<usize>,
    /// The real nodes of its CPUs.
    pub cpu_nodes: Vec<u32>,
    /// The real nodes to which its regions are bound. There are none if the kernel refused that.
    pub memory_nodes: Vec<u32>,
    pub emulated: bool,
    pub tuples: usize,
    /// The node's regions and the peak of its private memory.
    pub peak_bytes: u64,
    /// The host, if the node is a rank of an MPI job.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    /// Whether another host of the job runs on the same kernel, and so on the same CPUs.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shares_kernel: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Traffic {
    pub strategy: Strategy,
    /// `bytes[from][to]`. The diagonal is zero.
    pub bytes: Vec<Vec<u64>>,
    /// The bytes that each node has copied or read of its own pieces, with `--local-visits on`.
    pub local_bytes: Vec<u64>,
    pub transfer: Transfer,
    /// Thread seconds for each pair; none where the next stage did the reading.
    pub seconds: Option<Vec<Vec<f64>>>,
    /// How many of all `bytes` were the words of wide payloads.
    pub payload_bytes: u64,
    /// The share of the joined tuples that came from another node.
    pub remote_share: f64,
    /// Each node's wait for the others, at the ends of stages and of synchronised steps.
    pub wait_seconds: Vec<f64>,
}

/// Where the pages of the segments lie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Placement {
    #[default]
    Local,
    Interleave,
    Single,
}

/// The join that `auto` picked, and why.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Choice {
    pub algorithm: &'static str,
    pub reason: &'static str,
}

/// A filter of the smaller relation's keys, which the larger had to pass before it was joined.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SemiFilter {
    /// `bitmap` or `bloom`.
    pub kind: &'static str,
    /// The size of the filter, of which each node has a copy.
    pub bytes: u64,
    /// The bytes that went from node to node to merge the copies.
    pub moved_bytes: u64,
    /// The tuples that were tested, which are all of the larger relation.
    pub tested: u64,
    pub dropped: u64,
}

/// The way from two tables to the result, and why it was taken.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Way {
    pub name: &'static str,
    pub reason: &'static str,
}

/// A join's settings, with every default filled in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    #[serde(flatten)]
    pub parameters: Parameters,
    pub fanout: u32,
    pub fanout_counts: FanoutUnit,
    pub sample_percent: f64,
    pub shuffle: Strategy,
    pub transfer: Transfer,
    pub seed: u64,
    /// The fields of `settings` and `index` that had no effect on the timed stages. They stay in the report only
    /// because programs may read them for every join.
    pub without_effect: Vec<String>,
}

/// What the fan-out of a join counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FanoutUnit {
    /// The partitions of a relation, over all threads.
    Partitions,
    /// The partitions that each thread makes of its own key range.
    PartitionsOfEachThread,
    /// The pieces into which each thread cuts its own rows before it sorts them.
    SegmentsOfEachThread,
    /// The most lines that a learned hash function has.
    ModelPieces,
    /// The partitions by which R is sorted for an index, before the clock starts.
    BuildPartitions,
    Nothing,
}

/// Where an index's time goes, from a pass of its own over the probes. Times are those of the mean thread.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Lookups {
    pub probes: u64,
    pub predict_seconds: f64,
    pub search_seconds: f64,
    pub mean_steps: f64,
    /// Whether the probes went through request buffers, whose time counts as prediction.
    pub buffered: bool,
}

/// Whether S is a relation of its own, or keys that are drawn from R to be looked up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Workload {
    #[default]
    Join,
    Lookup,
}

/// Whether the workers are forked and share memory, or are the ranks of an MPI job.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Transport {
    #[default]
    Shm,
    Mpi,
}

/// What a join has made of its matches within its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ResultKind {
    /// It has counted them, and may have done so for all rows of a key at once.
    Count,
    /// It has written every pair of rows.
    Pairs,
}
