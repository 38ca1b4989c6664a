//! Users' own tables: their flags, resident relations, and joins that hand back rows.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use ljcoord_protocol::report::Report;
use serde_json::Value;

use crate::cli::{Machine, Run};
use crate::plans::Algorithm;
use crate::session::Session;

#[derive(Args, Clone)]
#[group(skip)]
#[command(next_help_heading = "Tables")]
pub struct Options {}

#[derive(Subcommand)]
pub enum Command {}

/// Whether the flags ask for more than a count over generated data or SOSD files.
pub fn wanted(options: &Run) -> bool {
    let Options {} = options.tables;
    false
}

/// Whether the rows go to standard output, and so the report to standard error.
pub fn takes_standard_output(_: &Run) -> bool {
    false
}

pub fn run(_: &Machine, _: &Algorithm, _: &Run) -> Result<Report> {
    bail!("this build joins no tables")
}

/// Loads the inputs for `compare`, which only counts.
pub fn load_for_counting(_: &mut Session, _: &Machine, _: &Algorithm, _: &Run) -> Result<()> {
    bail!("this build joins no tables")
}

/// The text and the JSON to print.
pub fn execute(command: Command) -> Result<(String, Value)> {
    match command {}
}
