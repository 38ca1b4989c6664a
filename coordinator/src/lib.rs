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

mod api;
mod cli;

pub use api::{Builder, Engine, How, Job, Rows, Table, init, read_results};
/// The version of Arrow's arrays that this crate takes and gives.
pub use arrow_array;
/// The version of Arrow's schemas that this crate takes and gives.
pub use arrow_schema;
/// ```
/// let error = ljcoord::Job::new("blsk").unwrap_err();
/// assert_eq!(error.kind(), ljcoord::ErrorKind::Usage);
/// assert!(error.to_string().contains("did you mean 'blsj'"));
/// ```
///
#[doc(inline)]
pub use ljcoord_engine::library::Error;
/// ```
/// # ljcoord::init();
/// # let mut engine = ljcoord::Engine::builder().start()?;
/// let report = engine.run(&ljcoord::Job::new("phj")?.generated("seq_h", 10_000)?)?;
/// assert_eq!(report.output_rows(), report.matches());
/// assert!(report.seconds() > 0.0 && !report.is_emulated());
/// assert!(report.to_json().contains(r#""r_rows":10000"#));
/// # Ok::<(), ljcoord::Error>(())
/// ```
///
#[doc(inline)]
pub use ljcoord_engine::library::Report;
#[doc(inline)]
pub use ljcoord_engine::library::{ErrorKind, Event};

/// Runs the `ljcoord` command line on this process's arguments.
pub fn main() -> std::process::ExitCode {
    ljcoord_cli::main::<cli::Whole>()
}
