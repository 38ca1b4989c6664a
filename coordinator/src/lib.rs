//! In-memory joins for NUMA machines, learned and classical.
//!
//! An [`Engine`] forks one worker per node and joins slices of keys:
//!
//! ```no_run
#![doc = include_str!("../examples/join.rs")]
//! ```
//!
//! Every join gives the same answer for any keys. The workers end with their engine or with the process,
//! however that ends, and leave no memory behind.
#![warn(missing_docs)]
#![forbid(unsafe_code)]
// `ljcoord-slim` compiles these sources without some of the callers.
#![cfg_attr(not(feature = "experiments"), allow(dead_code, unused_imports))]

// The modules are layers, from the top down. Each uses only those after it, which a test checks.
#[cfg(feature = "cli")]
mod cli;

mod api;

#[cfg(feature = "cli")]
mod study;

mod session;

mod cluster;

mod job;

mod events;

pub use api::{Builder, Engine, Error, init};

/// Runs the `ljcoord` command line on this process's arguments.
#[cfg(feature = "cli")]
pub fn main() -> std::process::ExitCode {
    cli::main()
}
