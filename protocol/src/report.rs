//! The report of `run --json`. Fields may be added; none is ever removed or changes its meaning.

use std::collections::BTreeMap;

use ljcoord_shm::PageKind;
use serde::Serialize;

use crate::{Audit, Shuffle, Sorter, Transfer};

pub const SCHEMA: u32 = 1;

#[derive(Debug, Serialize)]
pub struct Report {
    pub schema: u32,
    pub algorithm: &'static str,
    pub r_rows: usize,
    pub s_rows: usize,
    pub matches: u64,
    /// Decimal, as JSON readers round large numbers.
    pub checksum: String,
    /// The rows of the result: `matches` for an inner join.
    pub output_rows: u64,
    pub verified: bool,
    pub seconds: f64,
    pub seconds_all: Vec<f64>,
    pub load_seconds: f64,
    pub setup_seconds: f64,
    pub index_seconds: f64,
    /// Over all nodes, every copy included.
    pub index_bytes: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<IndexSettings>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lookups: Option<Lookups>,
    pub workload: Workload,
    pub transport: Transport,
    /// Rows of both relations a second; for `lookup`, those of S.
    pub throughput: f64,
    pub stages: Vec<Stage>,
    pub nodes: Vec<Node>,
    pub shuffle: Traffic,
    pub settings: Settings,
    /// Whether R and S came sorted, and so were neither scattered nor sorted again.
    pub presorted: [bool; 2],
    /// What `auto` picked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub choice: Option<Choice>,
    pub pages: PageKind,
    pub simd: String,
    pub peak_bytes: u64,
    pub placement: Placement,
    /// One for each node, with `--audit-placement`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audit: Option<Vec<Audit>>,
    /// With `--counters`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub counters: Option<Vec<Counted>>,
}

/// The events of one stage on one node; `None` is an event that the machine cannot count.
#[derive(Clone, Debug, Serialize)]
pub struct Counted {
    pub stage: String,
    pub node: usize,
    pub events: BTreeMap<String, Option<u64>>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Stage {
    pub name: &'static str,
    pub seconds: f64,
}

#[derive(Debug, Serialize)]
pub struct Node {
    pub pid: u32,
    pub cpus: Vec<usize>,
    pub emulated: bool,
    pub tuples: usize,
    /// Its regions and its private peak.
    pub peak_bytes: u64,
    /// Over MPI.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Traffic {
    pub strategy: Shuffle,
    /// `bytes[from][to]`. A node's own pieces are not copied, so the diagonal is zero.
    pub bytes: Vec<Vec<u64>>,
    pub transfer: Transfer,
    /// Thread seconds for each pair; none where the next stage did the reading.
    pub seconds: Option<Vec<Vec<f64>>>,
    /// The share of the joined tuples that came from another node.
    pub remote_share: f64,
    /// Each node's wait for the others, at the ends of stages and of synchronised steps.
    pub wait_seconds: Vec<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Placement {
    Local,
    Interleave,
    Single,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Models {
    Shared,
    Separate,
}

/// What the model does in the learned partitioned hash join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Learned {
    Partition,
    Both,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Choice {
    pub algorithm: &'static str,
    pub reason: &'static str,
}

/// A join's settings, with every default filled in.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Settings {
    pub models: Models,
    pub sorter: Sorter,
    pub learned: Learned,
    pub fanout: u32,
    pub sample_percent: f64,
    pub shuffle: Shuffle,
    pub transfer: Transfer,
    pub seed: u64,
    /// Reported on their own, by the joins that use them.
    #[serde(skip)]
    pub index: IndexSettings,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct IndexSettings {
    pub placement: IndexPlacement,
    pub gaps: u32,
    pub spline_error: u32,
    pub prefetch: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum IndexPlacement {
    #[default]
    Interleave,
    Replicate,
    Partition,
}

/// From a pass of its own over the probes. Times are those of the mean thread.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Lookups {
    pub probes: u64,
    pub predict_seconds: f64,
    pub search_seconds: f64,
    pub mean_steps: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Workload {
    Join,
    Lookup,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Transport {
    Shm,
    Mpi,
}
