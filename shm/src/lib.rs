//! Shared segments, huge pages, topology and placement: all of ljcoord's raw system calls.
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.

mod barrier;
mod counters;
mod described;
pub mod health;
pub mod memory;
pub mod process;
pub mod resident;
mod seats;
mod segment;
mod topology;

pub use counters::Counters;
pub use described::{Described, describe};
pub use seats::Seat;
pub use segment::{Layout, PageKind, Pages, Policy, Segment};
pub use topology::{Node, Topology};
