//! The machine and the settings that all results in one folder share.

use std::fs;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use crate::sweep::Scale;
use crate::units::{self, counted};
use crate::{Runner, SweepRequest};

/// The bytes of memory that the machine must have for each row of the default base size. The largest built-in
/// point has about twice the base size, and takes under 500 bytes a row while it is verified.
const MEMORY_PER_BASE_ROW: u64 = 1500;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    pub version: String,
    /// The commit of the build. Version 0.1.0 did not record it, and a build may not know it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub commit: Option<String>,
    pub scale: Scale,
    pub base_rows: u64,
    pub seed: u64,
    pub machine_flags: Vec<String>,
    pub cpu: String,
    pub llc_bytes: Option<u64>,
    pub kernel: String,
    pub topology: Topology,
}

/// The part of `topology --json` that matters here.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Topology {
    pub nodes: Vec<Node>,
    pub workers: Vec<Worker>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Node {
    pub id: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub socket: Option<u32>,
    pub cpus: Vec<usize>,
    pub memory_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Worker {
    /// The CPU of each of the worker's threads.
    pub cpus: Vec<usize>,
    pub emulated: bool,
    /// The real nodes on which its segments lie. Version 0.1.0 did not tell them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub memory_nodes: Vec<u32>,
}

impl Setup {
    pub fn discover(request: &SweepRequest, runner: &mut dyn Runner) -> Result<Self> {
        let topology: Topology =
            serde_json::from_value(runner.run(&["topology".into()])?).context("cannot read the topology")?;
        let context = runner.context();
        let base_rows = request.base_size.unwrap_or(match request.scale {
            Scale::Quick => 500_000,
            Scale::Default => topology.default_rows(),
            Scale::Paper => 640_000_000,
        });
        Ok(Self {
            version: context.version,
            commit: Some(context.commit).filter(|commit| !commit.is_empty()),
            scale: request.scale,
            base_rows,
            seed: request.seed,
            machine_flags: without_timeout(context.machine_words),
            cpu: cpu_model().unwrap_or_else(|| std::env::consts::ARCH.into()),
            llc_bytes: llc_bytes(),
            kernel: fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().into(),
            topology,
        })
    }

    /// The version and, if it is known, the commit: "0.2.0 (commit 1a2b3c4)".
    pub fn build(&self) -> String {
        match &self.commit {
            Some(commit) => format!("{} (commit {commit})", self.version),
            None => self.version.clone(),
        }
    }

    /// Whether so many threads have to share CPUs. Over MPI that is unknown, as the topology describes only
    /// the first host.
    pub fn is_oversubscribed_by(&self, threads: usize) -> bool {
        threads > self.topology.cpus() && !self.machine_flags.iter().any(|word| word == "mpi")
    }

    /// What must be equal for two sets of results to share a folder, each fact under the name that users see.
    pub fn identity(&self) -> [(&'static str, String); 10] {
        let memory = self.topology.workers.iter().flat_map(|worker| &worker.memory_nodes);
        let memory = units::distinct(memory.map(u32::to_string)).join(",");
        [
            ("version", self.version.clone()),
            ("build commit", self.commit.as_deref().unwrap_or("unknown").into()),
            ("scale", self.scale.name().into()),
            ("machine flags", self.machine_flags.join(" ")),
            ("CPU", self.cpu.clone()),
            ("kernel", self.kernel.clone()),
            ("topology", self.topology.to_string()),
            ("memory nodes", if memory.is_empty() { "unknown".into() } else { memory }),
            ("base size", units::rows(self.base_rows)),
            ("seed", self.seed.to_string()),
        ]
    }
}

impl Topology {
    pub fn threads(&self) -> usize {
        self.workers.iter().map(|worker| worker.cpus.len()).sum()
    }

    pub fn cpus(&self) -> usize {
        self.nodes.iter().map(|node| node.cpus.len()).sum()
    }

    /// The real nodes on which a worker has a thread. The sockets take turns to give one.
    pub fn nodes_in_use(&self) -> Vec<&Node> {
        let used = |cpu| self.workers.iter().any(|worker| worker.cpus.contains(cpu));
        let in_use = || self.nodes.iter().filter(|node| node.cpus.iter().any(used));
        let mut nodes: Vec<_> = in_use().collect();
        nodes.sort_by_key(|node| {
            in_use().filter(|other| other.socket == node.socket && other.id < node.id).count()
        });
        nodes
    }

    /// 4M rows a core, as memory allows, rounded down so that small changes of the machine do not move it.
    /// Beyond 64M, verifying and the runs on one thread would take most of an hour.
    fn default_rows(&self) -> u64 {
        let memory: u64 = self.nodes.iter().map(|node| node.memory_bytes).sum();
        let cores = self.threads().min(self.cpus()) as u64;
        let millions = (4 * cores).min(memory / MEMORY_PER_BASE_ROW / 1_000_000).clamp(1, 64);
        1_000_000 << millions.ilog2()
    }
}

impl std::fmt::Display for Topology {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let emulated = self.workers.iter().any(|worker| worker.emulated);
        write!(
            out,
            "{} with {}; {} with {}",
            counted(self.nodes.len(), "real node"),
            counted(self.cpus(), "CPU"),
            counted(self.workers.len(), if emulated { "emulated worker node" } else { "worker" }),
            counted(self.threads(), "thread"),
        )
    }
}

/// A time limit changes no measurement, and a sweep that hit one is resumed with a longer one.
fn without_timeout(mut words: Vec<String>) -> Vec<String> {
    if let Some(at) = words.iter().position(|word| word == "--timeout") {
        words.drain(at..words.len().min(at + 2));
    }
    words.retain(|word| !word.starts_with("--timeout="));
    words
}

fn cpu_model() -> Option<String> {
    let text = fs::read_to_string("/proc/cpuinfo").ok()?;
    let line = text.lines().find(|line| line.starts_with("model name"))?;
    Some(line.split_once(':')?.1.trim().into())
}

/// The largest cache of the first CPU.
fn llc_bytes() -> Option<u64> {
    let size = |entry: fs::DirEntry| {
        let text = fs::read_to_string(entry.path().join("size")).ok()?;
        Some(text.trim().strip_suffix('K')?.parse::<u64>().ok()? << 10)
    };
    fs::read_dir("/sys/devices/system/cpu/cpu0/cache").ok()?.flatten().filter_map(size).max()
}
