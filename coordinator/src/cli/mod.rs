//! The command line's grammar.

mod values;

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{Args, Parser, Subcommand};
use ljcoord_datasets::{Dataset, Side};
use ljcoord_protocol::report::{IndexPlacement, Learned, Models, Placement, Transport};
use ljcoord_protocol::{Shuffle, Sorter, Transfer};
use ljcoord_shm::Pages;
pub use values::{named, within};
use values::{percentage, share, size};

use crate::plans::{ALGORITHMS, Algorithm};

pub const STRATEGIES: [(&str, Shuffle); 5] = [
    ("naive", Shuffle::Naive),
    ("ring", Shuffle::Ring),
    ("ring-sync", Shuffle::RingSync),
    ("random", Shuffle::Random),
    ("direct", Shuffle::Direct),
];
const PAGES: [(&str, Pages); 3] = [("auto", Pages::Auto), ("huge", Pages::Huge), ("4k", Pages::Small)];
const PLACEMENTS: [(&str, Placement); 3] =
    [("local", Placement::Local), ("interleave", Placement::Interleave), ("single", Placement::Single)];
const INDEX_PLACEMENTS: [(&str, IndexPlacement); 3] = [
    ("interleave", IndexPlacement::Interleave),
    ("replicate", IndexPlacement::Replicate),
    ("partition", IndexPlacement::Partition),
];
const TRANSFERS: [(&str, Transfer); 2] = [("pull", Transfer::Pull), ("push", Transfer::Push)];

/// In-memory joins for NUMA machines, with one worker process per node
#[derive(Parser)]
#[command(
    name = "ljcoord",
    version,
    after_help = "Examples:
  ljcoord --numa-nodes 2 run blsj
  ljcoord run blsj --dataset lognorm --size 32M --repeat 5 --json
  ljcoord run blsj --r osm_cellids_200M_uint64 --permute --verify
  ljcoord run auto --r flights.csv --s planes.csv --on tailnum --how left --output joined.parquet
  ljcoord compare sort hash index --size 8M
  ljcoord --numa-nodes 2 experiment all --quick --out results
  mpirun -n 8 --map-by numa --bind-to numa ljcoord --transport mpi run blsj --size 1000M"
)]
pub struct Cli {
    #[command(flatten)]
    pub machine: Machine,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args, Clone, PartialEq)]
#[command(next_help_heading = "Machine")]
pub struct Machine {
    /// Worker processes; emulated nodes if the machine has fewer [default: one per real node]
    #[arg(long, global = true, value_name = "N", value_parser = within(1..=256usize))]
    pub numa_nodes: Option<usize>,
    /// Threads over all workers [default: one per allowed CPU]
    #[arg(long, global = true, value_name = "TOTAL", value_parser = within(1..=4096usize))]
    pub threads: Option<usize>,
    /// Page size; `huge` fails if the kernel gives none
    #[arg(long, global = true, default_value = "auto",
          value_parser = named(PAGES))]
    pub pages: Pages,
    /// Code path
    #[arg(long = "simd", global = true, value_name = "PATH", default_value = "auto", action = clap::ArgAction::Set,
          value_parser = named([("auto", false), ("portable", true)]))]
    pub portable: bool,
    /// Use only these real nodes, such as 0,2
    #[arg(long, global = true, value_name = "IDS", value_delimiter = ',')]
    pub nodes: Vec<u32>,
    /// Where segments lie: on their owner's node, over all nodes in use, or all on the first
    #[arg(long, global = true, default_value = "local",
      value_parser = named(PLACEMENTS))]
    pub placement: Placement,
    /// Fail if a stage takes longer than this
    #[arg(long, global = true, value_name = "SECONDS", value_parser = within(0.001..=1e9))]
    pub timeout: Option<f64>,
    /// Forked workers in shared memory, or the ranks of an MPI job
    #[arg(long, global = true, default_value = "shm", value_parser = named([("shm", Transport::Shm), ("mpi", Transport::Mpi)]))]
    pub transport: Transport,
    /// The workers' program, if it is not this one.
    #[arg(skip)]
    pub program: Option<PathBuf>,
}

impl Machine {
    /// Each flag that differs from its default, followed by its value.
    pub fn words(&self) -> Vec<String> {
        fn name<T: PartialEq>(names: &[(&str, T)], value: T) -> Option<String> {
            names[1..].iter().find(|(_, other)| *other == value).map(|(name, _)| name.to_string())
        }
        let nodes: Vec<_> = self.nodes.iter().map(u32::to_string).collect();
        let flags = [
            ("--numa-nodes", self.numa_nodes.map(|count| count.to_string())),
            ("--threads", self.threads.map(|count| count.to_string())),
            ("--pages", name(&PAGES, self.pages)),
            ("--simd", self.portable.then(|| "portable".into())),
            ("--nodes", (!nodes.is_empty()).then(|| nodes.join(","))),
            ("--placement", name(&PLACEMENTS, self.placement)),
            ("--timeout", self.timeout.map(|seconds| seconds.to_string())),
            ("--transport", (self.transport == Transport::Mpi).then(|| "mpi".into())),
        ];
        flags.into_iter().filter_map(|(flag, value)| Some([flag.into(), value?])).flatten().collect()
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Join two relations and report the answer and its cost
    Run {
        #[arg(value_parser = named(ALGORITHMS.iter().map(|algorithm| (algorithm.name, algorithm))))]
        algorithm: &'static Algorithm,
        #[command(flatten)]
        options: Run,
    },
    /// Look up keys drawn from R in an index on it; by default half as many as R has rows
    Lookup {
        #[arg(value_name = "INDEX", value_parser = named(indexes()))]
        algorithm: &'static Algorithm,
        #[command(flatten)]
        options: Run,
    },
    /// Run several joins on the same data, check that they agree, and rank them
    Compare {
        /// Joins or families of joins [default: all]
        #[arg(value_name = "ALGORITHM", value_parser = named(names_and_families()))]
        names: Vec<&'static str>,
        #[command(flatten)]
        options: Run,
    },
    /// List the joins
    List,
    /// Show the NUMA nodes and where workers would sit
    Topology {
        /// Measure bandwidth and latency for each pair of real nodes
        #[arg(long)]
        measure: bool,
        /// Save the measurement, for `shuffle --bandwidths`
        #[arg(long, value_name = "FILE", requires = "measure")]
        save: Option<PathBuf>,
        /// Bytes to measure over; keep them well above the last-level cache
        #[arg(long, value_name = "N", default_value = "1G", value_parser = size)]
        bytes: usize,
    },
    /// Time the shuffle alone under every strategy, or predict it for another machine
    Shuffle(Study),
    /// Check the settings that bear on a measurement, and print how to mend them
    Doctor,
    /// Write a generated relation as a SOSD file
    Gen {
        #[arg(value_parser = named(Dataset::NAMED))]
        dataset: Dataset,
        /// The file; a name that ends in uint32 gets 32-bit keys, and one in .zst is compressed
        #[arg(long, value_name = "FILE")]
        output: PathBuf,
        /// Which of the two relations that `run` would generate
        #[arg(long, default_value = "r", value_parser = named([("r", Side::R), ("s", Side::S)]))]
        side: Side,
        #[command(flatten)]
        data: Data,
    },
    #[command(flatten)]
    Tables(crate::tables::Command),
    #[command(flatten)]
    Experiments(ljcoord_experiments::Command),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man,
    /// Time one parallel copy of both inputs, for the peer benchmark
    #[command(hide = true)]
    Memcpy(Data),
    #[command(hide = true)]
    Worker { parent: u32 },
}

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

/// Bad usage that shows only after parsing; exits with 2.
#[derive(Debug)]
pub struct Misuse(pub String);

impl std::fmt::Display for Misuse {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Misuse {}

impl Cli {
    fn settled(mut self) -> Self {
        if let Command::Lookup { options, .. } = &mut self.command {
            (options.lookup, options.index.profile_lookups) = (true, true);
        }
        self
    }
}

/// Exits on bad usage; a bad value gets one line.
pub fn parse() -> Cli {
    Cli::try_parse().map(Cli::settled).unwrap_or_else(|error| {
        if error.kind() != ErrorKind::ValueValidation {
            error.exit();
        }
        eprintln!("{}", error.to_string().lines().next().unwrap_or_default());
        std::process::exit(2)
    })
}

/// Parses a command line without the program's name. An error is one line.
pub fn parse_words(words: impl IntoIterator<Item = String>) -> anyhow::Result<Cli> {
    Cli::try_parse_from(["ljcoord".into()].into_iter().chain(words)).map(Cli::settled).map_err(|error| {
        let text = error.to_string();
        let lines = text
            .lines()
            .map(str::trim)
            .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
        let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
        Misuse(lines.join(" ").trim_start_matches("error: ").into()).into()
    })
}

/// The indexed joins, with and without their common ending.
fn indexes() -> impl Iterator<Item = (&'static str, &'static Algorithm)> {
    let both = |algorithm: &'static Algorithm| {
        Some([(algorithm.name.strip_suffix("-inlj")?, algorithm), (algorithm.name, algorithm)])
    };
    ALGORITHMS.iter().filter_map(both).flatten()
}

fn names_and_families() -> impl Iterator<Item = (&'static str, &'static str)> {
    let names: std::collections::BTreeSet<_> =
        ALGORITHMS.iter().flat_map(|algorithm| [algorithm.name, algorithm.family]).collect();
    names.into_iter().map(|name| (name, name))
}
