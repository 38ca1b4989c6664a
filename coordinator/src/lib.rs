//! In-memory joins for NUMA machines, learned and classical.
//!
//! An [`Engine`] forks one worker per node and joins slices of keys:
//!
//! ```no_run
#![doc = include_str!("../examples/join.rs")]
//! ```
#![warn(missing_docs)]
#![forbid(unsafe_code)]

mod api;
mod cli;
mod commands;
mod crew;
mod engine;
mod inputs;
mod plans;
mod render;
mod session;
mod settings;
mod study;
mod tables;
mod verify;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

pub use api::{Builder, Engine, Error, init};

/// Runs the `ljcoord` command line on this process's arguments.
pub fn main() -> ExitCode {
    let outcome = commands::execute(cli::parse()).and_then(|output| {
        match std::io::stdout().write_all(output.as_bytes()) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                anyhow::bail!("cannot print the result: {error}")
            }
            _ => Ok(()),
        }
    });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::from(if error.is::<cli::Misuse>() { 2 } else { 1 })
}
