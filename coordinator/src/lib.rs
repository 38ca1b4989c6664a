//! In-memory joins for NUMA machines, learned and classical.
//!
//! An [`Engine`] forks one worker per node and joins slices of keys:
//!
//! ```no_run
#![doc = include_str!("../examples/join.rs")]
//! ```
#![warn(missing_docs)]
#![forbid(unsafe_code)]

mod across;
mod api;
mod cli;
mod commands;
mod crew;
mod engine;
mod inputs;
mod launch;
mod plans;
mod render;
mod session;
mod settings;
mod study;
mod tables;
mod verify;

use std::process::ExitCode;

pub use api::{Builder, Engine, Error, init};

/// Runs the `ljcoord` command line on this process's arguments.
pub fn main() -> ExitCode {
    launch::launch(cli::parse())
}
