//! The machine's NUMA nodes, from hwloc or from sysfs.

use std::fs::read_to_string;
use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use crate::memory::kilobytes;

#[derive(Clone, Debug, PartialEq, Serialize, serde::Deserialize)]
pub struct Node {
    /// The kernel's number for the node.
    pub id: u32,
    /// Its allowed CPUs: one of each core first, then their SMT siblings.
    pub cpus: Vec<usize>,
    /// 0 if it has no memory, or none that the cpuset allows.
    pub memory_bytes: u64,
    /// The kernel's distance to each node, in the order of their numbers.
    pub distances: Vec<u32>,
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
        let mut nodes = sysfs_nodes(Path::new("/sys/devices/system/node"));
        // hwloc merges or drops nodes that lack CPUs or memory, so it is followed only if it has them all.
        let same_nodes =
            |found: &Vec<Node>| found.iter().map(|node| node.id).eq(nodes.iter().map(|node| node.id));
        let regular = nodes.iter().all(|node| !node.cpus.is_empty() && node.memory_bytes > 0);
        let from_hwloc = hwloc_nodes().filter(|found| regular && same_nodes(found));
        let source = if from_hwloc.is_some() { "hwloc" } else { "sysfs" };
        for (node, found) in nodes.iter_mut().zip(from_hwloc.into_iter().flatten()) {
            (node.cpus, node.memory_bytes) = (found.cpus, found.memory_bytes);
        }
        let status = read_to_string("/proc/self/status").unwrap_or_default();
        let allowed_memory =
            status.lines().find_map(|line| line.strip_prefix("Mems_allowed_list:")).map(numbers);
        for node in &mut nodes {
            node.cpus.retain(|cpu| allowed.contains(cpu));
            cores_first(&mut node.cpus, |cpu| {
                numbers(
                    &read_to_string(format!(
                        "/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list"
                    ))
                    .unwrap_or_default(),
                )
            });
            if allowed_memory.as_ref().is_some_and(|allowed| !allowed.contains(&(node.id as usize))) {
                node.memory_bytes = 0;
            }
        }
        let l2 = read_to_string(format!("/sys/devices/system/cpu/cpu{}/cache/index2/size", allowed[0]));
        let l2_kilobytes = l2.ok().and_then(|size| size.trim().strip_suffix('K')?.parse::<u64>().ok());
        if nodes.iter().all(|node| node.cpus.is_empty()) {
            // A kernel without NUMA support lists no nodes.
            let memory = kilobytes(&read_to_string("/proc/meminfo").unwrap_or_default(), "MemTotal:");
            nodes =
                vec![Node { id: 0, cpus: allowed, memory_bytes: memory.unwrap_or(0), distances: vec![10] }];
        }
        Ok(Self { source, nodes, l2_bytes: l2_kilobytes.unwrap_or(512) * 1024 })
    }

    pub fn memory_nodes(&self) -> Vec<u32> {
        self.nodes.iter().filter(|node| node.memory_bytes > 0).map(|node| node.id).collect()
    }

    /// Leaves only the nodes `ids` to the workers.
    pub fn keep(&mut self, ids: &[u32]) -> Result<()> {
        let usable: Vec<u32> =
            self.nodes.iter().filter(|node| !node.cpus.is_empty()).map(|node| node.id).collect();
        if let Some(id) = ids.iter().find(|id| !usable.contains(id)) {
            anyhow::bail!("node {id} has no allowed CPUs or does not exist; choose from {usable:?}");
        }
        self.nodes.iter_mut().filter(|node| !ids.contains(&node.id)).for_each(|node| node.cpus.clear());
        Ok(())
    }
}

/// The numbers in a list such as `0-2,8`.
fn numbers(list: &str) -> Vec<usize> {
    let span = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Some(first.parse::<usize>().ok()?..=last.parse().ok()?)
    };
    list.trim().split(',').filter_map(span).flatten().collect()
}

fn cores_first(cpus: &mut [usize], siblings: impl Fn(usize) -> Vec<usize>) {
    let allowed = cpus.to_vec();
    cpus.sort_by_cached_key(|&cpu| {
        siblings(cpu).iter().filter(|&&other| other < cpu && allowed.contains(&other)).count()
    });
}

/// `None` for a synthetic or XML topology too: it describes some other machine.
#[cfg(feature = "hwloc")]
fn hwloc_nodes() -> Option<Vec<Node>> {
    let topology = hwlocality::Topology::new().ok().filter(hwlocality::Topology::is_this_system)?;
    let nodes = topology.objects_with_type(hwlocality::object::types::ObjectType::NUMANode).map(|node| {
        let cpus = node.cpuset()?.iter_set().map(usize::from).collect();
        Some(Node {
            id: node.os_index()? as u32,
            cpus,
            memory_bytes: node.total_memory(),
            distances: Vec::new(),
        })
    });
    let mut nodes: Vec<Node> = nodes.collect::<Option<_>>()?;
    nodes.sort_by_key(|node| node.id);
    Some(nodes)
}

#[cfg(not(feature = "hwloc"))]
fn hwloc_nodes() -> Option<Vec<Node>> {
    None
}

fn sysfs_nodes(root: &Path) -> Vec<Node> {
    let node = |entry: std::fs::DirEntry| {
        let id = entry.file_name().to_str()?.strip_prefix("node")?.parse().ok()?;
        let read = |file| read_to_string(entry.path().join(file)).ok();
        let distances =
            read("distance").unwrap_or_default().split_whitespace().flat_map(str::parse).collect();
        Some(Node {
            id,
            cpus: numbers(&read("cpulist")?),
            memory_bytes: kilobytes(&read("meminfo")?, "MemTotal:")?,
            distances,
        })
    };
    let mut nodes: Vec<Node> = root.read_dir().into_iter().flatten().flatten().filter_map(node).collect();
    nodes.sort_by_key(|node| node.id);
    nodes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cores_come_before_their_siblings() {
        let mut cpus = [0, 1, 2, 3, 5];
        cores_first(&mut cpus, |cpu| vec![cpu & !1, cpu | 1]);
        assert_eq!(cpus, [0, 2, 5, 1, 3]);
    }

    #[test]
    fn sysfs_may_have_gaps_and_nodes_without_cpus() {
        let root = tempfile::tempdir().unwrap();
        for (name, cpus) in [("node0", "0-2,8\n"), ("node4", "\n")] {
            let folder = root.path().join(name);
            std::fs::create_dir(&folder).unwrap();
            std::fs::write(folder.join("cpulist"), cpus).unwrap();
            std::fs::write(folder.join("meminfo"), "Node 0 MemTotal:   2 kB\n").unwrap();
        }
        let nodes = sysfs_nodes(root.path());
        let node = |id, cpus| Node { id, cpus, memory_bytes: 2048, distances: vec![] };
        assert_eq!(nodes, [node(0, vec![0, 1, 2, 8]), node(4, vec![])]);
    }
}
