//! The settings that say where and how the workers run.

use ljcoord_protocol::SimdChoice;
use ljcoord_protocol::report::{Placement, Transport};
use ljcoord_shm::Pages;

use crate::settings;
use crate::settings::values::within;
use crate::settings::{Form, choice, switch, value};

const MACHINE: &str = "Machine";

const PAGE_SIZES: [(&str, Pages); 3] = [("auto", Pages::Auto), ("huge", Pages::Huge), ("4k", Pages::Small)];
const PLACEMENTS: [(&str, Placement); 3] =
    [("local", Placement::Local), ("interleave", Placement::Interleave), ("single", Placement::Single)];
const TRANSPORTS: [(&str, Transport); 2] = [("shm", Transport::Shm), ("mpi", Transport::Mpi)];

pub fn node_count(text: &str) -> Result<usize, String> {
    within(1..=256, text)
}

fn node_number(text: &str) -> Result<u32, String> {
    within(0..=u32::MAX, text)
}

settings! {
    /// The settings of the workers, which the library has too.
    fn of_workers under MACHINE;
    /// Worker processes; emulated nodes if the machine has fewer [default: one per real node]
    NUMA_NODES: usize = value("numa-nodes", "N", node_count).common();
    /// Threads over all workers [default: one per allowed CPU]
    THREADS: usize = value("threads", "TOTAL", |text| within(1..=4096, text)).common();
    /// Page size; `huge` fails if the kernel gives none
    PAGES: Pages = choice("pages", "PAGES", &PAGE_SIZES).default("auto");
    /// Instruction set of the kernels
    SIMD: SimdChoice = choice("simd", "PATH", &SimdChoice::NAMED).default("auto");
    /// Use only these real nodes, such as 0,2
    NODES: u32 = value("nodes", "IDS", node_number).form(Form::List);
    /// Put segments on these real nodes, which need no CPUs; each worker takes the nearest
    MEMORY_NODES: u32 = value("memory-nodes", "IDS", node_number).form(Form::List);
    /// Where segments lie: on their owner's node, over all nodes in use, or all on the first
    PLACEMENT: Placement = choice("placement", "PLACEMENT", &PLACEMENTS).default("local");
    /// Do not check whether the job fits in memory; the kernel may then kill it
    NO_ADMISSION: bool = switch("no-admission");
    /// Fail if a stage takes longer than this
    TIMEOUT: f64 = value("timeout", "SECONDS", |text| within(0.001..=1e9, text));
}

settings! {
    /// The settings that only the command line has, because a library cannot be a rank of an MPI job.
    fn of_launch under MACHINE;
    /// Forked workers in shared memory, or the ranks of an MPI job
    TRANSPORT: Transport = choice("transport", "TRANSPORT", &TRANSPORTS).default("shm");
}
