//! `topology --measure`: bandwidth and latency between the real nodes.

mod together;

use std::io::Write;
use std::path::Path;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ljcoord_datasets::{SyncPolicy, write_whole};
use ljcoord_errors::Error;
use ljcoord_kernels::probe::{self, Line};
use ljcoord_shm::memory::Room;
use ljcoord_shm::process::bind_thread;
use ljcoord_shm::{Mapping, Node, Policy, Segment, Topology};
use serde::{Deserialize, Serialize};

use super::described::Rates;
use crate::cluster::allowed_memory;
use crate::events::{Event, Events};
use crate::job::{Admission, Machine};
use crate::numbered;

const VERSION: u32 = 1;
const PASSES: usize = 3;
/// For how long all pairs are loaded at once.
const TOGETHER: Duration = Duration::from_millis(500);
/// The loads of one pass of the pointer chase, if the chain is long enough.
const MOST_LOADS: usize = 1 << 18;
/// The chain and the words that evict it each take four times the caches, which is also STREAM's rule.
const CACHE_MULTIPLE: usize = 8;
const LEAST_BYTES: usize = 64 << 20;
/// The caches that a node is taken to have if the kernel does not tell.
const ASSUMED_CACHE_BYTES: usize = 128 << 20;

/// Each matrix has a row for each of `memory_nodes`, and a column for the CPUs of each of `nodes`.
#[derive(Default, Serialize, Deserialize)]
pub struct Measured {
    version: u32,
    pub nodes: Vec<u32>,
    /// Version 0.1.0 saved none of the next three fields, and its rows were `nodes` too.
    #[serde(default)]
    pub memory_nodes: Vec<u32>,
    /// The bytes that each pass for a bandwidth covered.
    #[serde(default)]
    pub bytes: usize,
    /// The most that the caches of one node hold.
    #[serde(default)]
    cache_bytes: usize,
    pub read_gbps: Vec<Vec<f64>>,
    pub write_gbps: Vec<Vec<f64>>,
    pub latency_ns: Vec<Vec<f64>>,
    /// The reads while all remote pairs are loaded at once. Empty without any, and as the next two fields in the
    /// files of version 0.1.0.
    #[serde(default)]
    pub together_gbps: Vec<Vec<f64>>,
    /// The socket of each of `nodes`, numbered from 0.
    #[serde(default)]
    sockets: Vec<usize>,
    /// How fast one CPU copies within the first memory.
    #[serde(default)]
    pub core_gbps: Option<f64>,
}

/// The way from one socket to another, where several pairs of nodes take it.
pub struct SharedLink {
    pub sockets: [usize; 2],
    pub pairs: usize,
    pub best_alone: f64,
    pub together: f64,
}

impl Measured {
    /// Measures over `least_bytes`, or over more if the caches would hold too much of them.
    pub fn take(machine: &Machine, topology: &Topology, least_bytes: usize, events: &Events) -> Result<Self> {
        let (memory_nodes, nodes) = rows_and_columns(machine, topology)?;
        let cache_bytes = nodes.iter().map(|node| node.cache_bytes() as usize).max().unwrap_or(0);
        let bytes = least_bytes.max(bytes_beyond(cache_bytes));
        if bytes > least_bytes {
            events.send(Event::Note(format!(
                "measuring over {bytes} bytes, as the caches could hold too much of --bytes {least_bytes}"
            )));
        }
        if machine.admission == Admission::On {
            admit_measurement(&memory_nodes, bytes)?;
        }
        let mut measured = Self {
            version: VERSION,
            nodes: nodes.iter().map(|node| node.id).collect(),
            memory_nodes: memory_nodes.clone(),
            bytes,
            cache_bytes,
            sockets: numbered(&nodes.iter().map(|node| node.socket.ok_or(node.id)).collect::<Vec<_>>()),
            ..Self::default()
        };
        let mut segments = Vec::new();
        for &memory in &memory_nodes {
            let (_, mapping) = Mapping::create(&[bytes], machine.pages, true)?;
            mapping.fault(0, &Policy::Bind(memory), 0, 1)?;
            ensure!(
                mapping.place(0, &Policy::Bind(memory)).is_ok() || topology.nodes.len() == 1,
                "memory cannot be bound to a node; see `ljcoord doctor`"
            );
            let mut segment = Segment::from(mapping);
            let words: &mut [u64] = &mut segment.region_mut(0)[..bytes / size_of::<u64>()];
            measured.write_gbps.push(rates(&nodes, words, probe::write)?);
            measured.read_gbps.push(rates(&nodes, words, |words| probe::read(words))?);
            measured.latency_ns.push(latencies(&nodes, words)?);
            if segments.is_empty() {
                measured.core_gbps =
                    Some(bytes as f64 / 2e9 / fastest(&nodes[0].cpus[..1], words, probe::copy_half)?);
            }
            segments.push(segment);
        }
        if nodes.iter().any(|node| memory_nodes != [node.id]) {
            let memories: Vec<&[u64]> =
                segments.iter().map(|segment| &segment.region(0)[..bytes / size_of::<u64>()]).collect();
            measured.together_gbps = together::read_gbps(&memory_nodes, &memories, &nodes, TOGETHER)?;
        }
        Ok(measured)
    }

    pub fn shared_links(&self) -> Vec<SharedLink> {
        let mut links: Vec<SharedLink> = Vec::new();
        let socket_of =
            |id: &u32| self.nodes.iter().position(|node| node == id).map(|node| self.sockets[node]);
        for ((id, alone), together) in self.memory_nodes.iter().zip(&self.read_gbps).zip(&self.together_gbps)
        {
            let Some(from) = socket_of(id) else { continue };
            for (column, &to) in self.sockets.iter().enumerate().filter(|&(_, &to)| to != from) {
                let at = links.iter().position(|link| link.sockets == [from, to]).unwrap_or_else(|| {
                    links.push(SharedLink { sockets: [from, to], pairs: 0, best_alone: 0.0, together: 0.0 });
                    links.len() - 1
                });
                links[at].pairs += 1;
                links[at].best_alone = links[at].best_alone.max(alone[column]);
                links[at].together += together[column];
            }
        }
        links.retain(|link| link.pairs > 1);
        links
    }

    /// For a file that was opened.
    pub(super) fn rates(self) -> Rates {
        let nodes = self.read_gbps.len();
        let square = |matrix: Vec<Vec<f64>>| {
            Some(matrix).filter(|rows| rows.len() == nodes && rows.iter().all(|row| row.len() == nodes))
        };
        Rates {
            read: self.read_gbps,
            write: square(self.write_gbps).filter(|rows| rows.iter().flatten().all(|&gbps| gbps > 0.0)),
            together: square(self.together_gbps),
            sockets: Some(self.sockets)
                .filter(|sockets| sockets.len() == nodes)
                .unwrap_or_else(|| (0..nodes).collect()),
            core: self.core_gbps.filter(|&gbps| gbps > 0.0),
        }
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
            ensure!(
                file.memory_nodes.is_empty() || file.memory_nodes == file.nodes,
                "its memory and its CPUs are of different nodes; measure without --memory-nodes and --membind"
            );
            let sound =
                |row: &Vec<f64>| row.len() == file.read_gbps.len() && row.iter().all(|&gbps| gbps > 0.0);
            ensure!(
                !file.read_gbps.is_empty() && file.read_gbps.iter().all(sound),
                "read_gbps is not a square of positive numbers"
            );
            Ok(file)
        };
        read().with_context(|| {
            format!("{} is not a file from `ljcoord topology --measure --save`", path.display())
        })
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let text = serde_json::to_string_pretty(self)?;
        write_whole(path, SyncPolicy::Always, |file| Ok(writeln!(file, "{text}")?)).map(drop)
    }
}

/// The nodes whose memory is measured, and those whose CPUs measure it. They are the nodes that have both,
/// unless the user has chosen other memory.
fn rows_and_columns<'a>(machine: &Machine, topology: &'a Topology) -> Result<(Vec<u32>, Vec<&'a Node>)> {
    let allowed = allowed_memory(machine, topology)?;
    let with_both: Vec<&Node> = topology.cpu_nodes().filter(|node| node.memory_bytes > 0).collect();
    let ids: Vec<u32> = with_both.iter().map(|node| node.id).collect();
    if machine.memory_nodes.is_empty() && !ids.is_empty() && ids.iter().all(|id| allowed.contains(id)) {
        return Ok((ids, with_both));
    }
    Ok((allowed, topology.cpu_nodes().collect()))
}

/// The fewest bytes over which memory is measured, and not caches of this size.
fn bytes_beyond(cache_bytes: usize) -> usize {
    let cache_bytes = if cache_bytes == 0 { ASSUMED_CACHE_BYTES } else { cache_bytes };
    (CACHE_MULTIPLE * cache_bytes).max(LEAST_BYTES)
}

fn admit_measurement(memory_nodes: &[u32], bytes: usize) -> Result<()> {
    let shortage = |bytes: usize, available: u64, place: &str| {
        Error::resources(format!(
            "the measurement needs {bytes} bytes, but {available} are available {place}; free some, or lower \
             --bytes if it is above {CACHE_MULTIPLE} times the caches"
        ))
    };
    let room = Room::read();
    let from_pool = |pool: u64| if pool >= bytes as u64 { pool } else { 0 };
    let (available, limit) = room.tightest(from_pool(room.pool));
    let all = bytes.saturating_mul(memory_nodes.len());
    ensure!(all as u64 <= available, shortage(all, available, &format!("in {limit}")));
    for (node, on_node) in room.nodes.iter().filter(|(node, _)| memory_nodes.contains(node)) {
        let available = on_node.free.max(from_pool(on_node.pool));
        ensure!(bytes as u64 <= available, shortage(bytes, available, &format!("on node {node}")));
    }
    Ok(())
}

/// The GB/s at which all CPUs of each node do `work`.
fn rates(nodes: &[&Node], words: &mut [u64], work: fn(&mut [u64])) -> Result<Vec<f64>> {
    let gigabytes = size_of_val(words) as f64 / 1e9;
    nodes.iter().map(|node| Ok(gigabytes / fastest(&node.cpus, words, work)?)).collect()
}

/// The nanoseconds of a load for each node's first CPU. Half of `words` hold a chain of pointers. A CPU that
/// has touched the chain then writes the other half, so that no cache can serve the next chase.
fn latencies(nodes: &[&Node], words: &mut [u64]) -> Result<Vec<f64>> {
    let (chain, filler) = words.split_at_mut(words.len() / 2);
    let chain: &mut [Line] = chain.as_chunks_mut().0;
    on_cpu(nodes[0].cpus[0], || {
        probe::link(chain);
        probe::write(filler);
    })?;
    let latency = |node: &&Node| {
        on_cpu(node.cpus[0], || {
            let passes = chase(chain);
            probe::write(filler);
            passes.iter().map(|pass| pass.nanoseconds).fold(f64::INFINITY, f64::min)
        })
    };
    nodes.iter().map(latency).collect()
}

/// One timed stretch of a chase.
struct Pass {
    /// The line at which it stopped.
    end: u64,
    /// The mean time of a load.
    nanoseconds: f64,
}

/// Each pass goes on where the last one stopped, and all together stay within the one cycle of `chain`. So no
/// line is loaded twice.
fn chase(chain: &[Line]) -> Vec<Pass> {
    let loads = MOST_LOADS.min(chain.len() / PASSES);
    let mut passes: Vec<Pass> = Vec::new();
    for _ in 0..PASSES {
        let start = passes.last().map_or(0, |pass| pass.end);
        let started = Instant::now();
        let end = probe::chase(chain, start, loads);
        passes.push(Pass { end, nanoseconds: started.elapsed().as_secs_f64() * 1e9 / loads as f64 });
    }
    passes
}

fn on_cpu<T: Send>(cpu: usize, work: impl FnOnce() -> T + Send) -> Result<T> {
    std::thread::scope(|scope| scope.spawn(|| bind_thread(&[cpu]).map(|()| work())).join().expect("no panic"))
}

/// The best of the passes in which each of `cpus` works on its share of `words`, in seconds.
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
                let best = (0..PASSES).map(pass).fold(f64::INFINITY, f64::min);
                bound.map(|()| best)
            })
        };
        let threads: Vec<_> = shares.zip(cpus).map(start).collect();
        threads
            .into_iter()
            .try_fold(0.0, |slowest: f64, thread| Ok(slowest.max(thread.join().expect("no panic")?)))
    })
}

#[cfg(test)]
mod tests {
    use ljcoord_shm::{Limits, MemoryPolicy};

    use super::*;

    #[test]
    fn the_size_follows_the_caches() {
        let mebibytes = [1, 32, 1152, 0].map(|cache| bytes_beyond(cache << 20) >> 20);
        assert_eq!(mebibytes, [64, 256, 9216, 1024]);
    }

    #[test]
    fn no_line_is_chased_twice() {
        // Line i leads to line i + 1, so the ends of the passes tell which lines they loaded.
        let ends = |lines: u64| -> Vec<u64> {
            let chain: Vec<Line> = (0..lines).map(|line| [(line + 1) % lines; 16]).collect();
            chase(&chain).iter().map(|pass| pass.end).collect()
        };
        assert_eq!(ends(100), [33, 66, 99]);
        assert_eq!(ends(1001), [333, 666, 999]);
    }

    #[test]
    fn only_allowed_memory_is_measured() {
        // Node 2 has no CPUs.
        let node = |id| Node {
            id,
            socket: None,
            cpus: (id as usize..2).take(1).collect(),
            memory_bytes: 1,
            distances: Vec::new(),
        };
        let rows = |memory_nodes: Vec<u32>, bound: Vec<u32>| {
            let limits =
                Limits { memory_policy: MemoryPolicy::Bind, policy_nodes: bound, ..Limits::default() };
            let topology =
                Topology { source: "sysfs", nodes: (0..3).map(node).collect(), l2_bytes: 1, limits };
            let machine = Machine { memory_nodes, ..Machine::default() };
            let (rows, columns) = rows_and_columns(&machine, &topology).unwrap();
            assert!(columns.iter().map(|node| node.id).eq([0, 1]));
            rows
        };
        assert_eq!(rows(vec![], vec![0, 1, 2]), [0, 1]);
        assert_eq!(rows(vec![], vec![1]), [1]);
        assert_eq!(rows(vec![2], vec![0, 1, 2]), [2]);
    }
}
