//! `topology --measure`: bandwidth and latency between the real nodes.

use std::io::Write;
use std::path::Path;
use std::sync::Barrier;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use ljcoord_kernels::probe;
use ljcoord_shm::process::bind_thread;
use ljcoord_shm::{Pages, Policy, Segment, Topology};
use serde::{Deserialize, Serialize};

use crate::cluster::admission::admit;

const VERSION: u32 = 1;

/// Each matrix is `[node of the memory][node of the CPUs]`, over the nodes that have both.
#[derive(Serialize, Deserialize)]
pub struct Measured {
    version: u32,
    pub nodes: Vec<u32>,
    pub read_gbps: Vec<Vec<f64>>,
    pub write_gbps: Vec<Vec<f64>>,
    pub latency_ns: Vec<Vec<f64>>,
}

impl Measured {
    pub fn take(topology: &Topology, pages: Pages, bytes: usize) -> Result<Self> {
        const LOADS: usize = 1 << 20;
        admit("the measurement", bytes)?;
        let nodes: Vec<_> =
            topology.nodes.iter().filter(|node| node.memory_bytes > 0 && !node.cpus.is_empty()).collect();
        let mut read_gbps = Vec::new();
        let mut write_gbps = Vec::new();
        let mut latency_ns = Vec::new();
        for memory in &nodes {
            let (_, mut segment) = Segment::create(&[bytes.max(1 << 20)], pages, true)?;
            let placed = segment.place(0, &Policy::Bind(memory.id));
            ensure!(
                placed.is_ok() || topology.nodes.len() == 1,
                "memory cannot be bound to a node; see `ljcoord doctor`"
            );
            segment.fault(0, 0, 1)?;
            let words: &mut [u64] = segment.region_mut(0);
            let gigabytes = size_of_val(words) as f64 / 1e9;
            let mut rates = |work: fn(&mut [u64])| -> Result<Vec<f64>> {
                nodes.iter().map(|node| Ok(gigabytes / fastest(&node.cpus, words, work)?)).collect()
            };
            write_gbps.push(rates(probe::write)?);
            read_gbps.push(rates(|words| probe::read(words))?);
            probe::link(words.as_chunks_mut().0);
            let chase: fn(&mut [u64]) = |words| _ = probe::chase(words.as_chunks().0, LOADS);
            let latencies =
                nodes.iter().map(|node| Ok(fastest(&node.cpus[..1], words, chase)? * 1e9 / LOADS as f64));
            latency_ns.push(latencies.collect::<Result<_>>()?);
        }
        Ok(Self {
            version: VERSION,
            nodes: nodes.iter().map(|node| node.id).collect(),
            read_gbps,
            write_gbps,
            latency_ns,
        })
    }

    pub fn open(path: &Path) -> Result<Self> {
        let read = || {
            let value: serde_json::Value = serde_json::from_slice(&std::fs::read(path)?)?;
            ensure!(
                value["version"] == VERSION,
                "its version is {}, and this release reads {VERSION}",
                value["version"]
            );
            let file: Self = serde_json::from_value(value)?;
            let sound =
                |row: &Vec<f64>| row.len() == file.read_gbps.len() && row.iter().all(|&gbps| gbps > 0.0);
            ensure!(file.read_gbps.iter().all(sound), "read_gbps is not a square of positive numbers");
            Ok(file)
        };
        read().with_context(|| {
            format!("{} is not a file from `ljcoord topology --measure --save`", path.display())
        })
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        ljcoord_datasets::write_whole(path, |file| {
            Ok(writeln!(file, "{}", serde_json::to_string_pretty(self)?)?)
        })
    }
}

/// The best of three passes in which each of `cpus` works on its share of `words`, in seconds.
fn fastest(cpus: &[usize], words: &mut [u64], work: fn(&mut [u64])) -> Result<f64> {
    let shares = words.chunks_mut(words.len().div_ceil(cpus.len()));
    let together = &Barrier::new(shares.len());
    std::thread::scope(|scope| {
        let start = |(share, &cpu): (_, &usize)| {
            let share: &mut [u64] = share;
            scope.spawn(move || {
                let bound = bind_thread(&[cpu]);
                let pass = |_| {
                    together.wait();
                    let started = Instant::now();
                    work(share);
                    together.wait();
                    started.elapsed().as_secs_f64()
                };
                let best = (0..3).map(pass).fold(f64::INFINITY, f64::min);
                bound.map(|()| best)
            })
        };
        let threads: Vec<_> = shares.zip(cpus).map(start).collect();
        threads
            .into_iter()
            .try_fold(0.0, |slowest: f64, thread| Ok(slowest.max(thread.join().expect("no panic")?)))
    })
}
