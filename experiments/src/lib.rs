//! Sweeps over `ljcoord`'s options, their stored results, and the report drawn from them.
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

mod builtin;
mod cli;
mod experiment;
mod figure;
mod measure;
mod plan;
mod report;
mod results;
mod sample;
mod setup;
mod sosd;
mod store;
mod sweep;
mod units;

use anyhow::Result;
use serde_json::Value;

pub use cli::Command;

/// Runs `ljcoord` command lines, given as words without the program: `["run", "blsj", "--size", "8M"]`.
/// Machine flags among the words override the user's own.
pub trait Runner {
    /// Parses without running. An error is bad usage, in one line.
    fn check(&self, words: &[String]) -> Result<Forecast>;
    /// Runs `run`, `lookup`, `shuffle`, `list` or `topology` and returns its JSON. Workers are kept while
    /// the machine flags stay the same, and data while the data flags do. After an error, the next call
    /// starts afresh.
    fn run(&mut self, words: &[String]) -> Result<Value>;
    fn context(&self) -> Context;
}

pub struct Forecast {
    /// The memory that the command needs.
    pub bytes: u64,
    /// Why a valid command cannot run here.
    pub refusal: Option<String>,
}

pub struct Context {
    /// The user's own machine flags.
    pub machine_words: Vec<String>,
    pub version: String,
    pub available_bytes: u64,
}

pub struct Outcome {
    pub text: String,
    pub json: Value,
    /// If there are any, the program exits with 1 after printing.
    pub failed_points: usize,
}

/// An error that exits with 2.
#[derive(Debug)]
pub struct BadUsage(pub String);

impl std::fmt::Display for BadUsage {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for BadUsage {}

pub fn execute(command: Command, runner: &mut dyn Runner) -> Result<Outcome> {
    match command {
        Command::Experiment(options) => experiment::execute(&options, runner),
        Command::Report(options) => report::redraw(&options),
    }
}
