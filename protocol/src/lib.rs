//! What the coordinator and its workers say to each other, and the report of a run.
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

pub mod frame;
mod job;
mod message;
pub mod report;

pub use job::{Area, Geometry, Shuffle, Sorter, share};
pub use message::{Order, Reply, Sample, Worked};
