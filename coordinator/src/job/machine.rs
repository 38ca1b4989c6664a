//! Where and how the workers run.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{Result, bail};
use ljcoord_errors::Error;
use ljcoord_protocol::SimdChoice;
use ljcoord_protocol::report::{Placement, Transport};
use ljcoord_shm::Pages;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Machine {
    /// The number of workers. By default there is one for each real node.
    pub numa_nodes: Option<usize>,
    /// The number of threads over all workers. By default there is one for each allowed CPU.
    pub threads: Option<usize>,
    /// The real nodes to use. If it is empty, all are used.
    pub nodes: Vec<u32>,
    /// The real nodes for the segments. If it is empty, each worker takes the nearest that it may use.
    pub memory_nodes: Vec<u32>,
    pub pages: Pages,
    pub placement: Placement,
    pub simd: SimdChoice,
    pub transport: Transport,
    pub admission: Admission,
    /// The most seconds that a stage may take.
    pub timeout: Option<f64>,
    /// The workers' program, if it is not the running one.
    pub worker_program: Option<PathBuf>,
    /// Whether the coordinator is a library within another program, whose memory and signals are not its own.
    pub is_embedded: bool,
}

/// Whether work is refused or slowed down where it would not fit in memory, by our estimate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Admission {
    #[default]
    On,
    Off,
}

impl Admission {
    pub fn unless(is_off: bool) -> Self {
        if is_off { Self::Off } else { Self::On }
    }

    /// The bytes that this process may still take, and the name of the limit that says so.
    pub fn available(self) -> (u64, &'static str) {
        match self {
            Self::On => ljcoord_shm::memory::available(),
            Self::Off => (u64::MAX, "no limit"),
        }
    }
}

impl Machine {
    pub const NUMA_NODES: RangeInclusive<usize> = 1..=256;
    pub const THREADS: RangeInclusive<usize> = 1..=4096;

    pub fn check(&self) -> Result<()> {
        for (what, count, range) in
            [("workers", self.numa_nodes, Self::NUMA_NODES), ("threads", self.threads, Self::THREADS)]
        {
            if let Some(count) = count.filter(|count| !range.contains(count)) {
                bail!(Error::usage(format!(
                    "there cannot be {count} {what}; give a number from {} to {}",
                    range.start(),
                    range.end()
                )));
            }
        }
        Ok(())
    }
}
