//! Refusing work that the memory cannot hold, before the kernel would kill a process for it.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::Need;
use ljcoord_protocol::{Area, Introduction, Order};
use ljcoord_shm::{Segment, memory};

use super::Cluster;

/// The memory that a join takes in the workers.
pub struct Footprint {
    /// The inputs, and the areas that are faulted before the clock starts.
    pub needs: Vec<Need>,
    /// The most that the join's index can take.
    pub index_bytes: usize,
    /// The most private memory that each thread takes.
    pub thread_bytes: usize,
}

/// Refuses `what` if this process cannot have `bytes` more.
pub fn admit(what: &str, bytes: usize) -> Result<()> {
    let (available, limit) = memory::available();
    ensure!(
        bytes as u64 <= available,
        Error::resources(format!(
            "{what} needs {bytes} bytes, but {available} are available in {limit}; use fewer rows"
        ))
    );
    Ok(())
}

/// The bytes of areas, with a generous guess at the private buffers that come on top.
pub fn with_buffers(bytes: usize) -> usize {
    bytes / 32 * 33
}

impl Cluster {
    /// Refuses to go on unless each node can take this much more private memory.
    pub(super) fn admit_buffers(&mut self, bytes: Vec<usize>) -> Result<()> {
        self.admit_areas(&[Need { area: Area::Scratch, bytes }])
    }

    /// Refuses areas that the machine, or a node that they are bound to, cannot hold.
    pub(super) fn admit_areas(&mut self, needs: &[Need]) -> Result<()> {
        if !self.environment.shares_memory() {
            return self.admit_on_hosts(needs);
        }
        let mut by_node = BTreeMap::<u32, usize>::new();
        for need in needs {
            for (worker, &bytes) in need.bytes.iter().enumerate() {
                let bytes = with_buffers(Segment::padded(bytes, self.machine.pages));
                let policy = self.policy(need.area, worker);
                let nodes = policy.nodes();
                nodes.iter().for_each(|&node| *by_node.entry(node).or_default() += bytes / nodes.len());
            }
        }
        admit("the join", by_node.values().sum())?;
        for (node, bytes) in by_node.into_iter().filter(|_| self.topology.nodes.len() > 1) {
            let available = memory::available_on(node).unwrap_or(u64::MAX);
            ensure!(
                bytes as u64 <= available,
                Error::resources(format!(
                    "the join needs {bytes} bytes on node {node}, but {available} are available; use fewer rows or more nodes"
                ))
            );
        }
        Ok(())
    }

    fn admit_on_hosts(&mut self, needs: &[Need]) -> Result<()> {
        let ranks: Vec<Introduction> = self.workers.command("setup", None, |_| Order::Introduce)?;
        let mut by_host = BTreeMap::<&str, usize>::new();
        for (number, rank) in ranks.iter().enumerate() {
            let bytes = by_host.entry(&rank.host).or_default();
            let own = needs
                .iter()
                .map(|need| with_buffers(Segment::padded(need.bytes[number], self.machine.pages)));
            *bytes += own.sum::<usize>();
            ensure!(
                *bytes as u64 <= rank.available_bytes,
                Error::resources(format!(
                    "the join needs at least {bytes} bytes on {}, but {} are available; use fewer rows or more hosts",
                    rank.host, rank.available_bytes
                ))
            );
        }
        Ok(())
    }
}
