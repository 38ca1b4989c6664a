//! The library: an engine, the jobs that it runs, and what it gives back.

mod builder;
mod engine;
mod growth;
mod job;
mod results;
mod rows;
mod tables;

pub use builder::{Builder, init};
pub use engine::Engine;
pub use job::Job;
pub(crate) use job::settings;
pub use results::read_results;
pub use rows::Rows;
pub use tables::{How, Table};
