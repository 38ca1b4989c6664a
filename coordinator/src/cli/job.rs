//! The flags that describe a join, a shuffle study and their data.

use std::path::PathBuf;

use clap::Args;
use ljcoord_datasets::Dataset;
use ljcoord_protocol::report::{IndexPlacement, Learned, Models};
use ljcoord_protocol::{Shuffle, Sorter, Transfer};

use super::values::{named, percentage, share, size, within};

pub const STRATEGIES: [(&str, Shuffle); 5] = [
    ("naive", Shuffle::Naive),
    ("ring", Shuffle::Ring),
    ("ring-sync", Shuffle::RingSync),
    ("random", Shuffle::Random),
    ("direct", Shuffle::Direct),
];
const INDEX_PLACEMENTS: [(&str, IndexPlacement); 3] = [
    ("interleave", IndexPlacement::Interleave),
    ("replicate", IndexPlacement::Replicate),
    ("partition", IndexPlacement::Partition),
];
const TRANSFERS: [(&str, Transfer); 2] = [("pull", Transfer::Pull), ("push", Transfer::Push)];

#[derive(Args, Clone)]
#[group(skip)]
pub struct Run {
    /// Generated keys
    #[arg(long, default_value = "seq_h", value_parser = named(Dataset::NAMED))]
    pub dataset: Dataset,
    /// R as Parquet, Arrow, CSV, TSV, a SOSD key file or shm:NAME; alone, it is joined with itself
    #[arg(long, value_name = "FILE", conflicts_with_all = ["dataset", "size", "r_size", "s_size", "sigma", "theta", "duplicates"])]
    pub r: Option<PathBuf>,
    /// S, in any form that R may have
    #[arg(long, value_name = "FILE", requires = "r")]
    pub s: Option<PathBuf>,
    /// Shuffle the files' rows before they are numbered
    #[arg(long, requires = "r")]
    pub permute: bool,
    /// Run this often and report the median
    #[arg(long, value_name = "N", default_value = "1", value_parser = within(1..=1_000_000usize))]
    pub repeat: usize,
    /// Recompute the answer by a plain method, and fail on a difference
    #[arg(long)]
    pub verify: bool,
    /// The order in which threads fetch their pieces
    #[arg(long, default_value = "ring", value_parser = named(STRATEGIES))]
    pub shuffle: Shuffle,
    /// Whether consumers fetch their pieces or producers deliver them
    #[arg(long, default_value = "pull", value_parser = named(TRANSFERS))]
    pub transfer: Transfer,
    /// Ask the kernel where the pages lie and the threads run
    #[arg(long)]
    pub audit_placement: bool,
    /// Count cycles, instructions and misses for each stage and node
    #[arg(long)]
    pub counters: bool,
    /// Write a timeline for Chrome or Perfetto
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
    /// `paper`: separate models, bitonic sort, fan-out 10000, 1% sample, generated data deduplicated
    #[arg(long = "preset", value_name = "PRESET", default_value = "default", action = clap::ArgAction::Set,
          value_parser = named([("default", false), ("paper", true)]))]
    pub paper: bool,
    /// One CDF for both relations, or one each with the Chunked-Join [default: shared]
    #[arg(long, value_parser = named([("shared", Models::Shared), ("separate", Models::Separate)]))]
    pub models: Option<Models>,
    /// The sort inside a partition [default: model]
    #[arg(long, value_parser = named([("model", Sorter::Model), ("bitonic", Sorter::Bitonic)]))]
    pub sorter: Option<Sorter>,
    /// What the model does in `lphj`: partition only, or also place keys in the tables
    #[arg(long, default_value = "both", value_parser = named([("partition", Learned::Partition), ("both", Learned::Both)]))]
    pub learned: Learned,
    /// Partitions [default: from the cache size]
    #[arg(long, value_name = "N", value_parser = within(1..=1u32 << 20))]
    pub fanout: Option<u32>,
    /// Percentage of rows sampled [default: up to 1]
    #[arg(long, value_name = "PCT", value_parser = percentage)]
    pub sample: Option<f64>,
    /// Draw S from R's keys, but for this share of keys that R lacks, such as 0.25
    #[arg(long, value_name = "SHARE", value_parser = share, conflicts_with = "s")]
    pub miss_ratio: Option<f64>,
    #[arg(skip)]
    pub lookup: bool,
    #[command(flatten)]
    pub index: Index,
    #[command(flatten)]
    pub data: Data,
    #[command(flatten)]
    pub tables: crate::tables::Options,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Indexed joins")]
pub struct Index {
    /// One index over all nodes, a copy on each, or a key range on each [default: interleave; over MPI, partition]
    #[arg(long, value_name = "HOW", value_parser = named(INDEX_PLACEMENTS))]
    pub index_placement: Option<IndexPlacement>,
    /// Room for each key in a gapped RMI
    #[arg(long, value_name = "N", default_value_t = ljcoord_kernels::index::DEFAULT_GAPS, value_parser = within(0..=64u32))]
    pub gaps: u32,
    /// The most by which a RadixSpline may miss a key's position
    #[arg(long, value_name = "N", default_value_t = ljcoord_kernels::index::DEFAULT_SPLINE_ERROR, value_parser = within(1..=1u32 << 20))]
    pub spline_error: u32,
    /// Prefetching in `hash-inlj` and `cuckoo-inlj`
    #[arg(long, value_name = "SWITCH", default_value = "on", action = clap::ArgAction::Set, value_parser = named([("on", true), ("off", false)]))]
    pub prefetch: bool,
    /// Split the probes' time into prediction and search, in a pass of its own
    #[arg(long)]
    pub profile_lookups: bool,
}

#[derive(Args)]
pub struct Study {
    /// Generated keys
    #[arg(long, default_value = "seq_h", value_parser = named(Dataset::NAMED))]
    pub dataset: Dataset,
    /// Only these strategies [default: all]
    #[arg(long, value_delimiter = ',', value_parser = named(STRATEGIES))]
    pub shuffle: Vec<Shuffle>,
    /// Whether consumers fetch their pieces or producers deliver them
    #[arg(long, default_value = "pull", value_parser = named(TRANSFERS))]
    pub transfer: Transfer,
    /// Numbers of workers to try, such as 2,4,8 [default: as --numa-nodes]
    #[arg(long, value_name = "COUNTS", value_delimiter = ',', value_parser = within(1..=256usize))]
    pub node_counts: Vec<usize>,
    /// Shuffle this often and report the median
    #[arg(long, value_name = "N", default_value = "5", value_parser = within(1..=1_000_000usize))]
    pub repeat: usize,
    /// Predict for mesh:N, ring:N or hypercube:N, an hwloc XML file or an hwloc synthetic description
    #[arg(long, value_name = "MACHINE", num_args = 0..=1, default_missing_value = "mesh:4", conflicts_with = "node_counts")]
    pub predict: Option<String>,
    /// Threads on each socket of a preset
    #[arg(long, value_name = "N", default_value = "8", requires = "predict", value_parser = within(1..=256usize))]
    pub socket_threads: usize,
    /// GB/s of a link in one direction [default: 20]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = within(0.001..=1e6))]
    pub link_gbps: Option<f64>,
    /// GB/s of a node's memory [default: 100]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = within(0.001..=1e6))]
    pub memory_gbps: Option<f64>,
    /// Bandwidths from `topology --measure --save`
    #[arg(long, value_name = "FILE", requires = "predict")]
    pub bandwidths: Option<PathBuf>,
    #[command(flatten)]
    pub data: Data,
}

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Data")]
pub struct Data {
    /// Rows of each relation; K, M and G are powers of ten
    #[arg(long, value_name = "N", default_value = "16M", value_parser = size)]
    pub size: usize,
    /// Rows of R
    #[arg(long, value_name = "N", value_parser = size)]
    pub r_size: Option<usize>,
    /// Rows of S
    #[arg(long, value_name = "N", value_parser = size)]
    pub s_size: Option<usize>,
    /// Seed of the data and of the sample
    #[arg(long, value_name = "N", default_value = "1")]
    pub seed: u64,
    /// Spread of `lognorm`
    #[arg(long, default_value = "1", value_parser = within(0.0..=10.0))]
    pub sigma: f64,
    /// Skew of `zipf`
    #[arg(long, default_value = "1", value_parser = within(0.0..=10.0))]
    pub theta: f64,
    /// Percentage of rows that repeat another row's key
    #[arg(long, value_name = "PCT", default_value = "0", value_parser = percentage)]
    pub duplicates: f64,
    /// Keep only the first row of each key
    #[arg(long)]
    pub dedup: bool,
}
