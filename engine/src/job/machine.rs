//! Where and how the workers run.

use std::path::PathBuf;

use anyhow::Result;
use ljcoord_protocol::SimdChoice;
use ljcoord_protocol::report::{Placement, Transport};
use ljcoord_shm::Pages;

use super::machine_settings::*;
use crate::settings::Given;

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
    /// The bytes that this process may still take, and the name of the limit that says so.
    pub fn available(self) -> (u64, &'static str) {
        match self {
            Self::On => ljcoord_shm::memory::available(),
            Self::Off => (u64::MAX, "no limit"),
        }
    }
}

impl Machine {
    pub fn new(given: &Given) -> Result<Self> {
        Ok(Self {
            numa_nodes: given.get(&NUMA_NODES)?,
            threads: given.get(&THREADS)?,
            nodes: given.all(&NODES)?,
            memory_nodes: given.all(&MEMORY_NODES)?,
            pages: given.value(&PAGES)?,
            placement: given.value(&PLACEMENT)?,
            simd: given.value(&SIMD)?,
            transport: given.value(&TRANSPORT)?,
            admission: if given.is_on(&NO_ADMISSION) { Admission::Off } else { Admission::On },
            timeout: given.get(&TIMEOUT)?,
            worker_program: None,
            is_embedded: false,
        })
    }

    /// The flags that decide what this machine measures: each that differs from its default, followed by its value.
    /// Sweeps store these words, and resume only with the same ones.
    pub fn words(&self) -> Vec<String> {
        let list = |ids: &[u32]| {
            (!ids.is_empty()).then(|| ids.iter().map(u32::to_string).collect::<Vec<_>>().join(","))
        };
        let flags = [
            (NUMA_NODES.flag, self.numa_nodes.map(|count| count.to_string())),
            (THREADS.flag, self.threads.map(|count| count.to_string())),
            (PAGES.flag, PAGES.name_unless_default(self.pages).map(String::from)),
            (SIMD.flag, SIMD.name_unless_default(self.simd).map(String::from)),
            (NODES.flag, list(&self.nodes)),
            (MEMORY_NODES.flag, list(&self.memory_nodes)),
            (PLACEMENT.flag, PLACEMENT.name_unless_default(self.placement).map(String::from)),
            (TIMEOUT.flag, self.timeout.map(|seconds| seconds.to_string())),
            (TRANSPORT.flag, TRANSPORT.name_unless_default(self.transport).map(String::from)),
        ];
        flags
            .into_iter()
            .filter_map(|(flag, value)| Some([format!("--{}", flag.name), value?]))
            .flatten()
            .collect()
    }
}
