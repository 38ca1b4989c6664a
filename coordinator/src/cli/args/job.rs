//! The flags that describe a join and its data.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use ljcoord_datasets::{Dataset, SyncPolicy};
use ljcoord_errors::Error;
use ljcoord_joins::{Join, JoinOptions, Preset};
use ljcoord_kernels::PerSide;
use ljcoord_protocol::report::{ResultKind, Workload};
use ljcoord_protocol::shuffle::{Strategy, Transfer};

use super::tuning::{INDEX_HEADING, TuningArgs};
use super::values::named;
use crate::job::values::{
    FANOUTS, PRESETS, REPEATS, RESULTS, SHAPES, TRANSFERS, percentage, share, size, within,
};
use crate::job::{Generation, Inputs, Job, Measurement, Origin};

#[derive(Args)]
#[group(skip)]
pub struct RunArgs {
    /// Generated keys
    #[arg(long, default_value = "seq_h", value_parser = named(Dataset::NAMED))]
    dataset: Dataset,
    /// R as Parquet, Arrow, CSV, TSV, a SOSD key file or shm:NAME; alone, it is joined with itself
    #[arg(long, value_name = "FILE", conflicts_with_all = ["dataset", "size", "r_size", "sigma", "theta", "duplicates"])]
    r: Option<PathBuf>,
    /// S, in any form that R may have
    #[arg(long, value_name = "FILE", requires = "r")]
    s: Option<PathBuf>,
    /// Shuffle the files' rows before they are numbered
    #[arg(long, requires = "r")]
    permute: bool,
    /// Run this often and report the median
    #[arg(long, value_name = "N", default_value = "1", value_parser = within(REPEATS))]
    repeat: usize,
    /// Recompute the answer by a plain method, and fail on a difference
    #[arg(long)]
    verify: bool,
    /// Count the matches, folding equal keys, or write every pair into a buffer on the worker's node
    #[arg(long, default_value = "count", value_parser = named(RESULTS))]
    result: ResultKind,
    /// The order in which threads visit their pieces [default: ring]
    #[arg(long, value_parser = named(Strategy::NAMED))]
    shuffle: Option<Strategy>,
    /// Whether consumers fetch their pieces, producers deliver them, or the next stage reads them [default: pull]
    #[arg(long, value_parser = named(TRANSFERS))]
    transfer: Option<Transfer>,
    /// Ask the kernel where the pages lie and the threads run
    #[arg(long)]
    audit_placement: bool,
    /// Count cycles, instructions and misses for each stage and node
    #[arg(long)]
    counters: bool,
    /// Write a timeline for Chrome or Perfetto
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    sync: SyncArgs,
    /// `paper`: each join as the paper has it, on data without chance duplicates; any other flag overrides it
    #[arg(long, default_value = "default", value_parser = named(PRESETS))]
    preset: Preset,
    /// Partitions [default: from the cache size]
    #[arg(long, value_name = "N", value_parser = within(FANOUTS))]
    fanout: Option<u32>,
    /// Percentage of rows sampled [default: up to 1]
    #[arg(long, value_name = "PCT", value_parser = percentage)]
    sample: Option<f64>,
    /// Draw S from R's keys, but for this share of keys that R lacks, such as 0.25
    #[arg(long, value_name = "SHARE", value_parser = share, conflicts_with = "s")]
    miss_ratio: Option<f64>,
    /// Move this share of the rows, such as 0.8, to the node that will join them, before the clock starts
    #[arg(long, value_name = "SHARE", value_parser = share, help_heading = "Data")]
    locality: Option<f64>,
    /// Split the probes' time into prediction and search, in a pass of its own
    #[arg(long, help_heading = INDEX_HEADING)]
    profile_lookups: bool,
    #[command(flatten)]
    tuning: TuningArgs,
    #[command(flatten)]
    data: DataArgs,
    /// Keep every row, also under --preset paper
    #[arg(long, conflicts_with = "dedup", help_heading = "Data")]
    no_dedup: bool,
    #[cfg(feature = "tables")]
    #[command(flatten)]
    tables: super::tables::TableArgs,
}

impl RunArgs {
    pub fn job(&self, join: &'static Join, workload: Workload) -> Result<Job> {
        let origin = match &self.r {
            Some(r) => Origin::Files { r: r.clone(), s: self.s.clone(), permute: self.permute },
            None => Origin::Generated(self.dataset),
        };
        // The parser lets this pass if a flag that conflicts with --r is given too.
        ensure!(
            self.r.is_some() || self.s.is_none(),
            Error::usage("--s needs --r; name a file for R too, and leave out the flags for generated data")
        );
        Ok(Job {
            join,
            options: JoinOptions {
                preset: self.preset,
                fanout: self.fanout,
                sample_percent: self.sample,
                shuffle: self.shuffle,
                transfer: self.transfer,
                tuning: self.tuning.0.clone(),
            },
            inputs: Inputs {
                origin,
                generation: self.data.generation(),
                dedup: (self.data.dedup || self.no_dedup).then_some(self.data.dedup),
                workload,
                miss_ratio: self.miss_ratio,
                locality: self.locality,
            },
            measurement: Measurement {
                result: self.result,
                repeat: self.repeat,
                verify: self.verify,
                audit_placement: self.audit_placement,
                counters: self.counters,
                trace: self.trace.clone(),
                profile_lookups: self.profile_lookups || workload == Workload::Lookup,
            },
            sync: self.sync.sync,
            #[cfg(feature = "tables")]
            tables: self.tables.options()?,
        })
    }
}

#[derive(Args)]
pub struct SyncArgs {
    /// When a file is synced before it gets its name; `auto` does so unless its file system is a known local one
    #[arg(long, value_name = "WHEN", default_value = "auto", value_parser = named(SyncPolicy::NAMED))]
    pub sync: SyncPolicy,
}

#[derive(Args)]
#[command(next_help_heading = "Data")]
pub struct DataArgs {
    /// Rows of each relation; K, M and G are powers of ten
    #[arg(long, value_name = "N", default_value = "16M", value_parser = size)]
    size: usize,
    /// Rows of R
    #[arg(long, value_name = "N", value_parser = size)]
    r_size: Option<usize>,
    /// Rows of S, also where they are drawn from R
    #[arg(long, value_name = "N", value_parser = size)]
    s_size: Option<usize>,
    /// Seed of the data and of the sample
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,
    /// Spread of `lognorm`
    #[arg(long, default_value = "1", value_parser = within(SHAPES))]
    sigma: f64,
    /// Skew of `zipf`
    #[arg(long, default_value = "1", value_parser = within(SHAPES))]
    theta: f64,
    /// Percentage of rows that repeat another row's key
    #[arg(long, value_name = "PCT", default_value = "0", value_parser = percentage)]
    duplicates: f64,
    /// Keep only the first row of each key
    #[arg(long)]
    pub dedup: bool,
}

impl DataArgs {
    pub fn generation(&self) -> Generation {
        let &Self { size, r_size, s_size, seed, sigma, theta, duplicates, .. } = self;
        Generation { size, own_sizes: PerSide { r: r_size, s: s_size }, seed, sigma, theta, duplicates }
    }
}
