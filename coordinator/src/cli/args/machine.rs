//! The flags that say where and how the workers run.

use clap::Args;
use ljcoord_protocol::SimdChoice;
use ljcoord_protocol::report::{Placement, Transport};
use ljcoord_shm::Pages;

use super::values::named;
use crate::job::values::{PAGES, PLACEMENTS, SIMD, TIMEOUT_SECONDS, within};
use crate::job::{Admission, Machine};

const TRANSPORTS: [(&str, Transport); 2] = [("shm", Transport::Shm), ("mpi", Transport::Mpi)];

#[derive(Args)]
#[command(next_help_heading = "Machine")]
pub struct MachineArgs {
    /// Worker processes; emulated nodes if the machine has fewer [default: one per real node]
    #[arg(long, global = true, value_name = "N", value_parser = within(Machine::NUMA_NODES))]
    numa_nodes: Option<usize>,
    /// Threads over all workers [default: one per allowed CPU]
    #[arg(long, global = true, value_name = "TOTAL", value_parser = within(Machine::THREADS))]
    threads: Option<usize>,
    /// Page size; `huge` fails if the kernel gives none
    #[arg(long, global = true, default_value = "auto", value_parser = named(PAGES))]
    pages: Pages,
    /// Code path
    #[arg(long, global = true, value_name = "PATH", default_value = "auto", value_parser = named(SIMD))]
    simd: SimdChoice,
    /// Use only these real nodes, such as 0,2
    #[arg(long, global = true, value_name = "IDS", value_delimiter = ',')]
    nodes: Vec<u32>,
    /// Put segments on these real nodes, which need no CPUs; each worker takes the nearest
    #[arg(long, global = true, value_name = "IDS", value_delimiter = ',')]
    memory_nodes: Vec<u32>,
    /// Where segments lie: on their owner's node, over all nodes in use, or all on the first
    #[arg(long, global = true, default_value = "local", value_parser = named(PLACEMENTS))]
    placement: Placement,
    /// Do not check whether the job fits in memory; the kernel may then kill it
    #[arg(long, global = true)]
    no_admission: bool,
    /// Fail if a stage takes longer than this
    #[arg(long, global = true, value_name = "SECONDS", value_parser = within(TIMEOUT_SECONDS))]
    timeout: Option<f64>,
    /// Forked workers in shared memory, or the ranks of an MPI job
    #[arg(long, global = true, default_value = "shm", value_parser = named(TRANSPORTS))]
    transport: Transport,
}

impl MachineArgs {
    pub fn machine(&self) -> Machine {
        let Self { numa_nodes, threads, pages, simd, placement, timeout, transport, .. } = *self;
        Machine {
            numa_nodes,
            threads,
            pages,
            simd,
            nodes: self.nodes.clone(),
            memory_nodes: self.memory_nodes.clone(),
            placement,
            admission: Admission::unless(self.no_admission),
            timeout,
            transport,
            ..Machine::default()
        }
    }
}

/// The flags that decide what this machine measures: each that differs from its default, followed by its value.
pub fn machine_words(machine: &Machine) -> Vec<String> {
    /// The name of a value, unless it is the default, which comes first.
    fn name<T: PartialEq>(names: &[(&str, T)], value: T) -> Option<String> {
        names[1..].iter().find(|(_, other)| *other == value).map(|(name, _)| name.to_string())
    }
    let list =
        |ids: &[u32]| (!ids.is_empty()).then(|| ids.iter().map(u32::to_string).collect::<Vec<_>>().join(","));
    let flags = [
        ("--numa-nodes", machine.numa_nodes.map(|count| count.to_string())),
        ("--threads", machine.threads.map(|count| count.to_string())),
        ("--pages", name(&PAGES, machine.pages)),
        ("--simd", name(&SIMD, machine.simd)),
        ("--nodes", list(&machine.nodes)),
        ("--memory-nodes", list(&machine.memory_nodes)),
        ("--placement", name(&PLACEMENTS, machine.placement)),
        ("--timeout", machine.timeout.map(|seconds| seconds.to_string())),
        ("--transport", name(&TRANSPORTS, machine.transport)),
    ];
    flags.into_iter().filter_map(|(flag, value)| Some([flag.into(), value?])).flatten().collect()
}
