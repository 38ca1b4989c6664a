//! What the coordinator and its workers say to each other, and the report of a run.
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

pub mod frame;
mod job;
mod message;
pub mod report;
pub mod schedule;

pub use job::{Area, Claim, Geometry, Part, Shuffle, Sorter, Transfer, share};
pub use message::{
    Audit, Events, Introduction, Moved, Order, Reply, Sample, SegmentAudit, Span, Start, Worked,
};
