//! Shared segments, huge pages, topology and placement: all of ljcoord's raw system calls.
//!
//! A [`Segment`] is one nameless memory file that every process maps, with a region for each worker.
//! The owner of a region binds it to a node and faults it before any stage is timed:
//!
//! ```text
//! coordinator   create --descriptor--+-----------------------------+
//! worker 0                           map, place and fault region 0 |
//! worker 1                                                         map, place and fault region 1
//! ```
//!
//! Nothing here changes a setting of the system, and only a [`resident`] segment outlives its processes.
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.

mod barrier;
mod bindings;
mod channels;
pub mod clock;
mod columns;
mod counters;
mod described;
pub mod health;
#[cfg(feature = "heap")]
pub mod heap;
mod layout;
mod limits;
pub mod memory;
mod paging;
mod placement;
pub mod process;
pub mod resident;
mod segment;
mod topology;
mod turnstile;

pub use barrier::Barrier;
pub use bindings::{CpuShare, WorkerBinding, bind_shares};
pub use channels::Channels;
pub use columns::{Columns, SpareColumns, Words};
pub use counters::Counters;
pub use described::as_hwloc_xml;
pub use layout::{Layout, PageKind, Pages};
pub use limits::{CpuQuota, Limits, MemoryPolicy};
pub use placement::Policy;
pub use segment::Segment;
pub use topology::{Node, Topology};
pub use turnstile::Turnstile;
