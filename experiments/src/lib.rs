//! Sweeps over `ljcoord`'s options, their stored results, and the report drawn from them.
//!
//! [`run_sweeps`] takes sweep files through all the steps below, and [`redraw`] repeats only the last.
//!
//! ```text
//! sweep file --parse--> Sweep --plan--> Plan --measure--> results.jsonl --report--> index.html, claims.md,
//!                                ^               ^                                  results.csv, figures/
//!                          Runner::check    Runner::run
//! ```
//!
//! - A *point* is one command line to be timed, such as `run blsj --seed 1 --size 8M`.
//! - A *sample* is one timed run of a point.
//! - A *plan* holds the points and the figures of one experiment, as they apply to this machine.
//! - The *setup* is the build, the machine and the settings that all results in one folder share.
//!
//! # Invariants
//!
//! - The engine is reached only through a [`Runner`], which lists the joins and checks their flags. A new
//!   join therefore needs no change here.
//! - Every point is checked before any runs.
//! - The report is drawn from `results.jsonl` alone, so a sweep can be killed, resumed and redrawn.
//! - Nothing here prints or exits. Progress goes to the caller as [`SweepEvent`]s, and the result as an
//!   [`Outcome`].
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

mod builtin;
mod claims;
mod duration;
mod experiment;
mod figure;
mod lock;
mod measure;
mod plan;
mod report;
mod results;
mod sample;
mod schedule;
mod setup;
mod sockets;
mod sosd;
mod store;
mod survey;
mod sweep;
mod units;

use std::path::PathBuf;

use anyhow::Result;
use serde_json::Value;

pub use duration::in_words as duration_in_words;
pub use experiment::run_sweeps;
pub use report::redraw;
pub use report::table::{Cells, read_table};
pub use sweep::{MOST_REPEATS, Scale};
pub use units::parse_rows;

/// Which sweeps to run, and how. The caller checks that the numbers are in their ranges.
#[derive(Clone, Debug)]
pub struct SweepRequest {
    /// `all`, `claims`, built-in experiments by name, or sweep files (`FILE.toml`); or `list`, or `show` and
    /// a name.
    pub names: Vec<String>,
    /// The folder for the results and the report. A sweep that was cut short there is resumed.
    pub out: PathBuf,
    pub scale: Scale,
    /// Lists the points with the memory and the time that they need, and runs nothing.
    pub dry_run: bool,
    /// A folder with the SOSD files of the face, osm and wiki datasets.
    pub sosd: Option<PathBuf>,
    /// The rows that a sweep file calls `1x`, at least 1. By default they follow from the scale and the
    /// machine.
    pub base_size: Option<u64>,
    /// The timed runs of every point, from 1 to [`MOST_REPEATS`]. By default the sweep file decides.
    pub repeats: Option<usize>,
    /// The seed of the data and of the samples.
    pub seed: u64,
}

/// The progress of [`run_sweeps`], for the caller to show. Every text is one line without control characters.
#[derive(Clone, Debug, PartialEq)]
pub enum SweepEvent {
    /// Planning is done and measuring begins. A request that only lists or plans sends no event at all.
    Started { estimated_seconds: f64 },
    /// The runs that follow are all on this data, which is given as the flags that define it.
    VisitStarted { data: String },
    /// It is the turn of this command line, for a warm-up or a timed run.
    RunStarted { command: String },
    /// The run has failed. The sweep goes on, and the point's remaining turns pass without running.
    PointFailed { command: String, error: String },
    /// The turn is over, and about this share of the sweep's work is done, from 0 to 1.
    Progress { share: f64 },
    /// Measuring is over, and the report is drawn next. An error ends the sweep without this event.
    Finished,
}

/// Runs `ljcoord` command lines, given as words without the program: `["run", "blsj", "--size", "8M"]`.
/// Machine flags among the words override the user's own.
pub trait Runner {
    /// Parses without running. An error is bad usage, in one line.
    fn check(&self, words: &[String]) -> Result<Forecast>;
    /// Runs `run`, `lookup`, `shuffle`, `list`, `topology` or `doctor` and returns its JSON. Workers are kept while
    /// the machine flags stay the same, and data while the data flags do. After an error, the next call
    /// starts afresh.
    fn run(&mut self, words: &[String]) -> Result<Value>;
    /// Describes the build and the machine that the commands run on.
    fn context(&self) -> Context;
}

/// What [`Runner::check`] can tell about a valid command line without running it.
pub struct Forecast {
    /// The memory that the command needs.
    pub bytes: u64,
    /// The rows of R and of S, before any deduplication.
    pub rows: [u64; 2],
    /// Why a valid command cannot run here.
    pub refusal: Option<String>,
    /// The flags, without their dashes, that change how this command joins but not what it joins. Commands
    /// that differ only in those take turns on the same loaded data, and must give the same answer.
    pub tuning_flags: Vec<String>,
}

/// What holds for every command of a [`Runner`].
pub struct Context {
    /// The user's own machine flags.
    pub machine_words: Vec<String>,
    /// The names of all machine flags, without their dashes. Each takes a value.
    pub machine_flags: Vec<String>,
    pub version: String,
    /// The commit that the running binary was built from, or empty if that is not known.
    pub commit: String,
    /// The memory that a point may use. One that needs more is skipped.
    pub available_bytes: u64,
}

/// The result of a request, as text for people and as JSON for programs.
pub struct Outcome {
    pub text: String,
    pub json: Value,
    /// The points that ended in an error or a wrong answer. If there are any, the command line exits with 1.
    pub failed_points: usize,
}
