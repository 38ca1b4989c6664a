//! The flags that say where and how the workers run.

use std::path::PathBuf;

use clap::Args;
use ljcoord_protocol::report::{Placement, Transport};
use ljcoord_shm::Pages;

use super::values::{named, within};

const PAGES: [(&str, Pages); 3] = [("auto", Pages::Auto), ("huge", Pages::Huge), ("4k", Pages::Small)];
const PLACEMENTS: [(&str, Placement); 3] =
    [("local", Placement::Local), ("interleave", Placement::Interleave), ("single", Placement::Single)];

#[derive(Args, Clone, PartialEq)]
#[command(next_help_heading = "Machine")]
pub struct Machine {
    /// Worker processes; emulated nodes if the machine has fewer [default: one per real node]
    #[arg(long, global = true, value_name = "N", value_parser = within(1..=256usize))]
    pub numa_nodes: Option<usize>,
    /// Threads over all workers [default: one per allowed CPU]
    #[arg(long, global = true, value_name = "TOTAL", value_parser = within(1..=4096usize))]
    pub threads: Option<usize>,
    /// Page size; `huge` fails if the kernel gives none
    #[arg(long, global = true, default_value = "auto",
          value_parser = named(PAGES))]
    pub pages: Pages,
    /// Code path
    #[arg(long = "simd", global = true, value_name = "PATH", default_value = "auto", action = clap::ArgAction::Set,
          value_parser = named([("auto", false), ("portable", true)]))]
    pub portable: bool,
    /// Use only these real nodes, such as 0,2
    #[arg(long, global = true, value_name = "IDS", value_delimiter = ',')]
    pub nodes: Vec<u32>,
    /// Where segments lie: on their owner's node, over all nodes in use, or all on the first
    #[arg(long, global = true, default_value = "local",
      value_parser = named(PLACEMENTS))]
    pub placement: Placement,
    /// Fail if a stage takes longer than this
    #[arg(long, global = true, value_name = "SECONDS", value_parser = within(0.001..=1e9))]
    pub timeout: Option<f64>,
    /// Forked workers in shared memory, or the ranks of an MPI job
    #[arg(long, global = true, default_value = "shm", value_parser = named([("shm", Transport::Shm), ("mpi", Transport::Mpi)]))]
    pub transport: Transport,
    /// The workers' program, if it is not this one.
    #[arg(skip)]
    pub program: Option<PathBuf>,
}

impl Machine {
    /// Each flag that differs from its default, followed by its value.
    pub fn words(&self) -> Vec<String> {
        fn name<T: PartialEq>(names: &[(&str, T)], value: T) -> Option<String> {
            names[1..].iter().find(|(_, other)| *other == value).map(|(name, _)| name.to_string())
        }
        let nodes: Vec<_> = self.nodes.iter().map(u32::to_string).collect();
        let flags = [
            ("--numa-nodes", self.numa_nodes.map(|count| count.to_string())),
            ("--threads", self.threads.map(|count| count.to_string())),
            ("--pages", name(&PAGES, self.pages)),
            ("--simd", self.portable.then(|| "portable".into())),
            ("--nodes", (!nodes.is_empty()).then(|| nodes.join(","))),
            ("--placement", name(&PLACEMENTS, self.placement)),
            ("--timeout", self.timeout.map(|seconds| seconds.to_string())),
            ("--transport", (self.transport == Transport::Mpi).then(|| "mpi".into())),
        ];
        flags.into_iter().filter_map(|(flag, value)| Some([flag.into(), value?])).flatten().collect()
    }
}
