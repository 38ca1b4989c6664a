//! The library: an engine, the jobs that it runs, and what it gives back.

mod builder;
mod engine;
mod error;
mod event;
mod job;
mod report;
#[cfg(feature = "experiments")]
mod results;
#[cfg(feature = "tables")]
mod rows;
mod settings;
#[cfg(feature = "tables")]
mod table_settings;
#[cfg(feature = "tables")]
mod tables;

pub use builder::{Builder, init};
pub use engine::Engine;
pub use error::{Error, ErrorKind};
pub use event::Event;
pub use job::{Job, Table};
pub use report::Report;
#[cfg(feature = "experiments")]
pub use results::read_results;
#[cfg(feature = "tables")]
pub use rows::Rows;
#[cfg(feature = "tables")]
pub use tables::How;
