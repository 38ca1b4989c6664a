//! The settings of a join of keys. Those of single joins are declared in their folders, as parameters.

use std::path::PathBuf;

use ljcoord_datasets::{Dataset, SyncPolicy};
use ljcoord_joins::{Family, Preset, registry};
use ljcoord_protocol::report::ResultKind;
use ljcoord_protocol::shuffle::{Strategy, Transfer};

use crate::settings;
use crate::settings::values::{percentage, share, size, within};
use crate::settings::{Declaration, choice, file, switch, value};

const DATA: &str = "Data";
const JOIN: &str = "Join";
const MEASUREMENT: &str = "Measurement";

/// `--r`, and then the settings that ask for generated data in its place. Those rows are in random order already,
/// so `--permute` may stand beside any of them.
const ORIGINS: &[&str] = &["r", "dataset", "size", "r-size", "sigma", "s-sigma", "theta", "duplicates"];

const RESULTS: [(&str, ResultKind); 2] = [("count", ResultKind::Count), ("pairs", ResultKind::Pairs)];
const PRESETS: [(&str, Preset); 2] = [("default", Preset::Default), ("paper", Preset::Paper)];
const TRANSFERS: [(&str, Transfer); 3] =
    [("pull", Transfer::Pull), ("push", Transfer::Push), ("inline", Transfer::Inline)];

settings! {
    /// Where the relations come from.
    fn of_origin under DATA;
    /// R as Parquet, Arrow, CSV, TSV, a SOSD key file or shm:NAME; alone, it is joined with itself
    R: PathBuf = file("r").excludes(ORIGINS.split_at(1).1).common();
    /// S, in any form that R may have
    S: PathBuf = file("s").needs(&["r"]).common();
    /// Shuffle the files' rows before they are numbered
    PERMUTE: bool = switch("permute").needs(ORIGINS);
    /// Generated keys
    DATASET: Dataset = choice("dataset", "DATASET", &Dataset::NAMED).default("seq_h").common();
}

settings! {
    /// The sizes and the shape of generated relations.
    fn of_generation under DATA;
    /// Rows of each relation; K, M and G are powers of ten
    SIZE: usize = value("size", "N", size).default("16M").common();
    /// Rows of R
    R_SIZE: usize = value("r-size", "N", size);
    /// Rows of S, also where they are drawn from R
    S_SIZE: usize = value("s-size", "N", size);
    /// Spread of `lognorm`
    SIGMA: f64 = value("sigma", "SIGMA", |text| within(0.0..=10.0, text)).default("1");
    /// Spread of `lognorm` in S [default: as --sigma]
    S_SIGMA: f64 = value("s-sigma", "SIGMA", |text| within(0.0..=10.0, text));
    /// Skew of `zipf`
    THETA: f64 = value("theta", "THETA", |text| within(0.0..=10.0, text)).default("1");
    /// Percentage of rows that repeat another row's key
    DUPLICATES: f64 = value("duplicates", "PCT", percentage).default("0");
    /// Keep only the first row of each key
    DEDUP: bool = switch("dedup").excludes(&["no-dedup"]);
}

settings! {
    /// What is done to the relations before the clock starts.
    fn of_arrangement under DATA;
    /// Keep every row, also under --preset paper
    NO_DEDUP: bool = switch("no-dedup");
    /// Give R only this share of its rows, such as 0.01; of a file, those that come first after any --permute
    R_SHARE: f64 = value("r-share", "SHARE", share);
    /// Draw S from R's keys, but for this share of keys that R lacks, such as 0.25
    MISS_RATIO: f64 = value("miss-ratio", "SHARE", share).excludes(&["s"]);
    /// Move this share of the rows, such as 0.8, to the node that will join them, before the clock starts
    LOCALITY: f64 = value("locality", "SHARE", share);
}

settings! {
    /// The settings that can bear on both the data and the join, and those that bear on neither.
    fn of_run under "Run";
    /// Run this often and report the median
    REPEAT: usize = value("repeat", "N", |text| within(1..=1_000_000, text)).default("1").common();
    /// `paper`: each join as the paper has it, on data without chance duplicates; any other flag overrides it
    PRESET: Preset = choice("preset", "PRESET", &PRESETS).default("default");
    /// Seed of the data and of the sample
    SEED: u64 = value("seed", "N", |text| within(0..=u64::MAX, text)).default("1");
    /// When a file is synced before it gets its name; `auto` does so unless its file system is a known local one
    SYNC: SyncPolicy = choice("sync", "WHEN", &SyncPolicy::NAMED).default("auto");
}

settings! {
    /// What is timed, and what is observed besides.
    fn of_measurement under MEASUREMENT;
    /// Recompute the answer by a plain method, and fail on a difference
    VERIFY: bool = switch("verify").common();
    /// Count the matches, folding equal keys, or write every pair into a buffer on the worker's node
    RESULT: ResultKind = choice("result", "RESULT", &RESULTS).default("count");
    /// Ask the kernel where the pages lie and the threads run
    AUDIT_PLACEMENT: bool = switch("audit-placement");
    /// Count cycles, instructions and misses for each stage and node
    COUNTERS: bool = switch("counters");
    /// Count these perf events too, by their names in sysfs, such as uncore_imc/cas_count_read/,msr/tsc/
    EVENTS: Vec<String> = value("events", "NAMES", ljcoord_shm::parse_event_names);
    /// Write a timeline for Chrome or Perfetto
    TRACE: PathBuf = file("trace");
    /// Split the time of an index's probes into prediction and search, in a pass of its own
    PROFILE_LOOKUPS: bool = switch("profile-lookups");
}

settings! {
    /// How any join partitions and shuffles.
    fn of_joins under JOIN;
    /// Partitions; under --preset paper, those of each thread in the sort joins [default: from the cache size]
    FANOUT: u32 = value("fanout", "N", |text| within(1..=1 << 20, text));
    /// Percentage of rows sampled [default: up to 1]
    SAMPLE: f64 = value("sample", "PCT", percentage);
    /// The order in which threads visit their pieces [default: ring]
    SHUFFLE: Strategy = choice("shuffle", "SHUFFLE", &Strategy::NAMED);
    /// Whether consumers fetch their pieces, producers deliver them, or the next stage reads them [default: pull]
    TRANSFER: Transfer = choice("transfer", "TRANSFER", &TRANSFERS);
}

/// The parameters that the joins declare for themselves.
pub fn parameters() -> Vec<Declaration> {
    let declare = |(parameter, join): (&dyn ljcoord_joins::Parameter, &ljcoord_joins::Join)| {
        let heading = if join.family == Family::Index { "Indexed joins" } else { "Sort and hash joins" };
        Declaration::of_parameter(parameter.flag(), heading, join.visibility)
    };
    registry::parameters().into_iter().map(declare).collect()
}

/// The settings that say what is joined.
pub fn of_data() -> Vec<Declaration> {
    [of_origin(), of_generation(), of_arrangement()].concat()
}

/// The settings that say how to join or what to observe, and that leave the data alone.
pub fn of_tuning() -> Vec<Declaration> {
    [of_measurement(), of_joins(), parameters()].concat()
}

/// Every setting of a job on keys.
pub fn all() -> Vec<Declaration> {
    [of_data(), of_run(), of_tuning()].concat()
}
