//! All remote pairs of nodes under load at once. Pairs that share a link then get less than each does alone.

use std::sync::Barrier;
use std::time::{Duration, Instant};

use anyhow::Result;
use ljcoord_kernels::probe;
use ljcoord_shm::Node;
use ljcoord_shm::process::bind_thread;

const BLOCK_WORDS: usize = 1 << 16;

/// One thread, which reads one node's memory.
#[derive(Debug, PartialEq)]
struct Reader {
    row: usize,
    column: usize,
    cpu: usize,
}

/// A node's CPUs take turns among the other nodes' memories, until each CPU and each memory has had one.
fn readers(memory_nodes: &[u32], nodes: &[&Node]) -> Vec<Reader> {
    let mut readers = Vec::new();
    for (column, node) in nodes.iter().enumerate() {
        let remote: Vec<_> = (0..memory_nodes.len()).filter(|&row| memory_nodes[row] != node.id).collect();
        let turns =
            remote.iter().cycle().zip(node.cpus.iter().cycle()).take(node.cpus.len().max(remote.len()));
        readers.extend(turns.map(|(&row, &cpu)| Reader { row, column, cpu }));
    }
    readers
}

/// The GB/s at which the CPUs of each of `nodes` read each of `memories`, while all do so for `duration`.
pub(super) fn read_gbps(
    memory_nodes: &[u32],
    memories: &[&[u64]],
    nodes: &[&Node],
    duration: Duration,
) -> Result<Vec<Vec<f64>>> {
    let readers = readers(memory_nodes, nodes);
    let together = &Barrier::new(readers.len());
    let read = |number: usize| -> Result<f64> {
        let Reader { row, cpu, .. } = readers[number];
        let sharers = |readers: &[Reader]| readers.iter().filter(|other| other.row == row).count();
        let own =
            ljcoord_protocol::share(memories[row].len(), sharers(&readers[..number]), sharers(&readers));
        let bound = bind_thread(&[cpu]);
        together.wait();
        let started = Instant::now();
        let blocks =
            memories[row][own].chunks(BLOCK_WORDS).cycle().take_while(|_| started.elapsed() < duration);
        let bytes: usize = blocks.inspect(|block| probe::read(block)).map(size_of_val).sum();
        bound.map(|()| bytes as f64 / 1e9 / started.elapsed().as_secs_f64())
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..readers.len()).map(|number| scope.spawn(move || read(number))).collect();
        let mut gbps = vec![vec![0.0; nodes.len()]; memories.len()];
        for (thread, reader) in threads.into_iter().zip(&readers) {
            gbps[reader.row][reader.column] += thread.join().expect("no panic")?;
        }
        Ok(gbps)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_remote_pair_is_loaded_and_no_local_one() {
        let cpu = ljcoord_shm::Topology::discover().unwrap().cpu_nodes().next().unwrap().cpus[0];
        let node = |id, cpus| Node {
            id,
            socket: None,
            cpus: vec![cpu; cpus],
            memory_bytes: 1,
            distances: Vec::new(),
        };
        let nodes = [&node(0, 1), &node(1, 3)];
        let rows: Vec<_> =
            readers(&[0, 1, 2], &nodes).iter().map(|reader| (reader.column, reader.row)).collect();
        assert_eq!(rows, [(0, 1), (0, 2), (1, 0), (1, 2), (1, 0)]);

        let gbps = read_gbps(&[0, 1, 2], &[&[1; 64][..]; 3], &nodes, Duration::from_millis(100)).unwrap();
        let is_loaded: Vec<_> = gbps.iter().flatten().map(|&gbps| gbps > 0.0).collect();
        assert_eq!(is_loaded, [false, true, true, false, true, true]);
    }
}
