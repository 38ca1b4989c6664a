//! The command line's grammar.

mod job;
mod machine;
mod values;

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{Parser, Subcommand};
pub use job::{Data, Run, STRATEGIES, Study};
use ljcoord_datasets::{Dataset, Side};
pub use machine::Machine;
pub use values::named;
use values::size;

use crate::plans::{ALGORITHMS, Algorithm};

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
