//! Machines that are only described: by a preset, hwloc, `numactl -H` or Intel's Memory Latency Checker.

mod hwloc;
mod mlc;
mod numactl;
mod sockets;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use ljcoord_errors::Error;
pub use sockets::linked_sockets;

/// The most nodes with threads.
pub const MOST_NODES: usize = 64;

pub type Matrix = Vec<Vec<f64>>;

pub struct Description {
    /// In the order of their ids.
    pub nodes: Vec<DescribedNode>,
    pub wiring: Wiring,
    /// The relative distance between each two nodes.
    pub distances: Option<Matrix>,
    pub rates: Option<Rates>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DescribedNode {
    pub id: u32,
    /// 0 for a node that has only memory.
    pub threads: usize,
    /// Sockets are numbered from 0 without gaps.
    pub socket: usize,
}

/// Which sockets have a link.
#[derive(Clone, Copy, PartialEq)]
pub enum Wiring {
    Ring,
    Hypercube,
    /// Those that no third is nearer to. Without distances, that is all.
    ByDistance,
    /// None: each is a host with one port on a switch.
    Switch,
}

/// Measured GB/s. Each matrix has a row for each node's memory, and a column for each node's CPUs. Rows of nodes
/// without CPUs come last.
pub struct Rates {
    pub read: Matrix,
    pub write: Option<Matrix>,
    /// The reads while all remote pairs were loaded at once.
    pub together: Option<Matrix>,
    /// The socket of each column.
    pub sockets: Vec<usize>,
    /// How fast one core copies.
    pub core: Option<f64>,
}

impl Description {
    /// `socket_threads` are those of each node where the description has none.
    pub fn read(name: &str, socket_threads: usize) -> Result<Self> {
        let described = match name.split_once(':') {
            Some((shape @ ("mesh" | "ring" | "hypercube" | "switch"), count)) => preset(shape, count, socket_threads)?,
            _ if Path::new(name).is_file() => Self::of_file(name, socket_threads).with_context(|| format!("cannot read {name}"))?,
            _ => ljcoord_shm::as_hwloc_xml(name).and_then(|xml| hwloc::read(&xml)).with_context(|| {
                format!("'{name}' is no preset (mesh:4, ring:8, hypercube:16, switch:8), file or hwloc synthetic description")
            })?,
        };
        let workers = described.nodes.iter().filter(|node| node.threads > 0).count();
        ensure!(
            (2..=MOST_NODES).contains(&workers),
            Error::usage(format!(
                "--predict takes 2 to {MOST_NODES} nodes with CPUs, but '{name}' has {workers}"
            ))
        );
        Ok(described)
    }

    fn of_file(name: &str, socket_threads: usize) -> Result<Self> {
        let text = text_of(Path::new(name))?;
        if text.contains("<topology version=") {
            hwloc::read(&text)
        } else if text.contains("<topology") {
            // Format 1 has no version, and only hwloc itself reads it.
            hwloc::read(&ljcoord_shm::as_hwloc_xml(name)?)
        } else if numactl::is_output(&text) {
            numactl::read(&text)
        } else {
            mlc::read(&text, socket_threads)?
                .context("it is not hwloc XML, or the output of `numactl -H` or of `mlc`; save one of those on the machine")
        }
    }
}

impl Rates {
    /// `None` unless the file is the output of Intel's Memory Latency Checker.
    pub fn of_mlc(path: &Path) -> Result<Option<Self>> {
        let read = text_of(path).and_then(|text| mlc::read(&text, 1));
        let described = read.with_context(|| format!("cannot read {}", path.display()))?;
        let without_rates = || format!("{} has only latencies; run `mlc --bandwidth_matrix`", path.display());
        described.map(|described| described.rates.with_context(without_rates)).transpose()
    }
}

/// Output that was pasted may have a byte-order mark and no-break spaces.
fn text_of(path: &Path) -> Result<String> {
    let text = String::from_utf8_lossy(&std::fs::read(path)?).replace('\u{a0}', " ");
    Ok(text.trim_start_matches('\u{feff}').into())
}

fn preset(shape: &str, count: &str, socket_threads: usize) -> Result<Description> {
    let (wiring, threads) = match shape {
        "ring" => (Wiring::Ring, socket_threads),
        "hypercube" => (Wiring::Hypercube, socket_threads),
        // One thread makes all transfers of a rank.
        "switch" => (Wiring::Switch, 1),
        _ => (Wiring::ByDistance, socket_threads),
    };
    let count = match (count.parse::<usize>(), wiring) {
        (Ok(count @ 2..=MOST_NODES), Wiring::Switch) | (Ok(count @ (2 | 4 | 8 | 16 | 32 | 64)), _) => count,
        (_, Wiring::Switch) => {
            bail!(Error::usage(format!("the preset '{shape}:{count}' needs 2 to {MOST_NODES} hosts")))
        }
        _ => bail!(Error::usage(format!(
            "the preset '{shape}:{count}' needs 2, 4, 8 or 16 sockets, or 32 or 64"
        ))),
    };
    let nodes = (0..count).map(|socket| DescribedNode { id: socket as u32, threads, socket }).collect();
    Ok(Description { nodes, wiring, distances: None, rates: None })
}

/// All words of `text` as numbers, if they are all numbers.
fn numbers(text: &str) -> Option<Vec<f64>> {
    text.split_whitespace().map(|word| word.parse().ok().filter(|number: &f64| number.is_finite())).collect()
}
