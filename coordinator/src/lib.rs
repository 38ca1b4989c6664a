//! In-memory joins for NUMA machines: the command line, worker lifetimes and one stage plan per join.
#![forbid(unsafe_code)]

mod cli;
mod commands;
mod crew;
mod engine;
mod observe;
mod plans;
mod render;
mod study;
mod verify;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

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
