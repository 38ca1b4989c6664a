//! What `doctor` and `topology --measure` say of the machine, as it is stored beside a sweep's runs.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Runner;
use crate::setup::Setup;
use crate::sweep::Scale;

pub type Matrix = Vec<Vec<f64>>;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Survey {
    /// As `doctor --json` prints it.
    doctor: Value,
    /// As `topology --measure --save` writes it.
    measured: Value,
    /// Why either is missing.
    pub errors: Vec<String>,
}

#[derive(Deserialize)]
pub struct Finding {
    pub check: String,
    pub found: String,
    pub remedy: Option<String>,
}

/// Each matrix has a row for each of `memory_nodes`, and a column for the CPUs of each of `nodes`.
#[derive(Deserialize)]
pub struct Bandwidths {
    pub nodes: Vec<u32>,
    pub memory_nodes: Vec<u32>,
    pub read_gbps: Matrix,
    pub write_gbps: Matrix,
    /// The reads while all remote pairs are loaded at once. Empty without any.
    pub together_gbps: Matrix,
    pub latency_ns: Matrix,
}

impl Survey {
    /// A step that fails is noted, and the sweep goes on without it.
    pub fn take(runner: &mut dyn Runner, setup: &Setup) -> Self {
        let mut errors = Vec::new();
        let mut ask = |line: &str| {
            let words: Vec<_> = line.split(' ').map(String::from).collect();
            runner.run(&words).inspect_err(|error| errors.push(format!("`{line}` failed: {error:#}"))).ok()
        };
        let doctor = ask("doctor").unwrap_or_default();
        // The measurement covers more than it is asked to, if the caches would hold too much of that.
        let measuring =
            if setup.scale == Scale::Quick { "topology --measure --bytes 64M" } else { "topology --measure" };
        // A memory binding may forbid the nodes without CPUs. The others are then measured all the same.
        let answer = all_memory_nodes(setup)
            .and_then(|nodes| ask(&format!("{measuring} --memory-nodes {nodes}")))
            .or_else(|| ask(measuring));
        let measured = answer.and_then(|answer| answer.get("measured").cloned()).unwrap_or_default();
        Self { doctor, measured, errors }
    }

    pub fn findings(&self) -> Vec<Finding> {
        Deserialize::deserialize(&self.doctor).unwrap_or_default()
    }

    pub fn bandwidths(&self) -> Option<Bandwidths> {
        Deserialize::deserialize(&self.measured).ok()
    }
}

/// `topology --measure` leaves out the memory of nodes without CPUs unless `--memory-nodes` names it. This is the
/// value that does so, or None if there is no such node or the user has chosen the memory.
fn all_memory_nodes(setup: &Setup) -> Option<String> {
    let is_chosen = setup.machine_flags.iter().any(|word| word.starts_with("--memory-nodes"));
    let with_memory = || setup.topology.nodes.iter().filter(|node| node.memory_bytes > 0);
    (!is_chosen && with_memory().any(|node| node.cpus.is_empty()))
        .then(|| with_memory().map(|node| node.id.to_string()).collect::<Vec<_>>().join(","))
}

impl Bandwidths {
    /// The cells of a matrix whose memory node and CPU node pass `keep`.
    pub fn cells(&self, matrix: &Matrix, keep: impl Fn(u32, u32) -> bool) -> Vec<f64> {
        let mut cells = Vec::new();
        for (&memory, row) in self.memory_nodes.iter().zip(matrix) {
            cells.extend(
                self.nodes.iter().zip(row).filter(|&(&cpus, _)| keep(memory, cpus)).map(|(_, cell)| cell),
            );
        }
        cells
    }
}
