//! Shared segments, huge pages, topology and placement: all of ljcoord's raw system calls.
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.

pub mod memory;
pub mod process;
mod seats;
mod segment;
mod topology;

pub use seats::Seat;
pub use segment::{Layout, PageKind, Pages, Segment};
pub use topology::{Node, Topology};
