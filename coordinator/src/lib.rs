//! In-memory joins for NUMA machines, learned and classical.
//!
//! An [`Engine`] forks one worker per node. It joins slices of keys:
//!
//! ```
#![doc = include_str!("../examples/join.rs")]
//! ```
//!
//! It also runs a [`Job`], which has all that `ljcoord run` has: any join with its settings, on generated data,
//! files or Arrow record batches. The outcome is a [`Report`] and, if wanted, the rows.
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

#[cfg(feature = "experiments")]
pub use api::read_results;
pub use api::{Builder, Engine, Error, ErrorKind, Event, Job, Report, Table, init};
#[cfg(feature = "tables")]
pub use api::{How, Rows};
/// The version of Arrow's arrays that this crate takes and gives.
#[cfg(feature = "tables")]
pub use arrow_array;
/// The version of Arrow's schemas that this crate takes and gives.
#[cfg(feature = "tables")]
pub use arrow_schema;

/// Runs the `ljcoord` command line on this process's arguments.
#[cfg(feature = "cli")]
pub fn main() -> std::process::ExitCode {
    cli::main()
}
