//! The machine's NUMA nodes, from hwloc or from sysfs.

use std::fs::read_to_string;
use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use crate::memory::kilobytes;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Node {
    /// The kernel's number for the node.
    pub id: u32,
    /// Its allowed CPUs.
    pub cpus: Vec<usize>,
    pub memory_bytes: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Topology {
    /// `hwloc` or `sysfs`.
    pub source: &'static str,
    pub nodes: Vec<Node>,
    /// The level 2 cache of one core.
    pub l2_bytes: u64,
}

impl Topology {
    pub fn discover() -> Result<Self> {
        let allowed = crate::process::allowed_cpus()?;
        let (source, mut nodes) = match hwloc_nodes() {
            Some(nodes) => ("hwloc", nodes),
            None => ("sysfs", sysfs_nodes(Path::new("/sys/devices/system/node"))),
        };
        nodes.sort_by_key(|node| node.id);
        // hwloc gives a node without CPUs those of its neighbour; the lower number keeps them.
        let mut unclaimed: std::collections::BTreeSet<usize> = allowed.iter().copied().collect();
        nodes.iter_mut().for_each(|node| node.cpus.retain(|cpu| unclaimed.remove(cpu)));
        let l2 = read_to_string(format!("/sys/devices/system/cpu/cpu{}/cache/index2/size", allowed[0]));
        let l2_kilobytes = l2.ok().and_then(|size| size.trim().strip_suffix('K')?.parse::<u64>().ok());
        if nodes.iter().all(|node| node.cpus.is_empty()) {
            // A kernel without NUMA support lists no nodes.
            let memory = kilobytes(&read_to_string("/proc/meminfo").unwrap_or_default(), "MemTotal:");
            nodes = vec![Node { id: 0, cpus: allowed, memory_bytes: memory.unwrap_or(0) }];
        }
        Ok(Self { source, nodes, l2_bytes: l2_kilobytes.unwrap_or(512) * 1024 })
    }
}

/// `None` for a synthetic or XML topology too: it describes some other machine.
#[cfg(feature = "hwloc")]
fn hwloc_nodes() -> Option<Vec<Node>> {
    let topology = hwlocality::Topology::new().ok().filter(hwlocality::Topology::is_this_system)?;
    let nodes = topology.objects_with_type(hwlocality::object::types::ObjectType::NUMANode).map(|node| {
        let cpus = node.cpuset()?.iter_set().map(usize::from).collect();
        Some(Node { id: node.os_index()? as u32, cpus, memory_bytes: node.total_memory() })
    });
    nodes.collect()
}

#[cfg(not(feature = "hwloc"))]
fn hwloc_nodes() -> Option<Vec<Node>> {
    None
}

fn sysfs_nodes(root: &Path) -> Vec<Node> {
    let node = |entry: std::fs::DirEntry| {
        let id = entry.file_name().to_str()?.strip_prefix("node")?.parse().ok()?;
        let read = |file| read_to_string(entry.path().join(file)).ok();
        let span = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.parse::<usize>().ok()?..=last.parse().ok()?)
        };
        let cpus = read("cpulist")?.trim().split(',').filter_map(span).flatten().collect();
        Some(Node { id, cpus, memory_bytes: kilobytes(&read("meminfo")?, "MemTotal:")? })
    };
    root.read_dir().into_iter().flatten().flatten().filter_map(node).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sysfs_may_have_gaps_and_nodes_without_cpus() {
        let root = tempfile::tempdir().unwrap();
        for (name, cpus) in [("node0", "0-2,8\n"), ("node4", "\n")] {
            let folder = root.path().join(name);
            std::fs::create_dir(&folder).unwrap();
            std::fs::write(folder.join("cpulist"), cpus).unwrap();
            std::fs::write(folder.join("meminfo"), "Node 0 MemTotal:   2 kB\n").unwrap();
        }
        let mut nodes = sysfs_nodes(root.path());
        nodes.sort_by_key(|node| node.id);
        let node = |id, cpus| Node { id, cpus, memory_bytes: 2048 };
        assert_eq!(nodes, [node(0, vec![0, 1, 2, 8]), node(4, vec![])]);
    }
}
