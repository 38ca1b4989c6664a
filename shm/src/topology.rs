//! The machine's NUMA nodes, from hwloc or from sysfs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::read_to_string;
use std::path::Path;

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::Limits;
use crate::memory::kilobytes;

const CPU_FOLDER: &str = "/sys/devices/system/cpu";

#[derive(Clone, Debug, PartialEq, Serialize, serde::Deserialize)]
pub struct Node {
    /// The kernel's number for the node.
    pub id: u32,
    /// The socket of its CPUs, if it has any and the firmware tells.
    pub socket: Option<u32>,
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
    pub limits: Limits,
}

impl Topology {
    pub fn discover() -> Result<Self> {
        let allowed = crate::process::allowed_cpus()?;
        let status = read_to_string("/proc/self/status").unwrap_or_default();
        let allowed_memory =
            status.lines().find_map(|line| line.strip_prefix("Mems_allowed_list:")).map(numbers);
        let cpu_folder = Path::new(CPU_FOLDER);
        let mut nodes = sysfs_nodes(Path::new("/sys/devices/system/node"), cpu_folder);
        // hwloc merges or drops nodes that lack CPUs or memory, so it is followed only if it has them all.
        let same_nodes =
            |found: &Vec<Node>| found.iter().map(|node| node.id).eq(nodes.iter().map(|node| node.id));
        let regular = nodes.iter().all(|node| !node.cpus.is_empty() && node.memory_bytes > 0);
        let from_hwloc = remembered_hwloc_nodes((allowed.clone(), allowed_memory.clone()))
            .filter(|found| regular && same_nodes(found));
        let source = if from_hwloc.is_some() { "hwloc" } else { "sysfs" };
        for (node, found) in nodes.iter_mut().zip(from_hwloc.into_iter().flatten()) {
            node.socket = found.socket.or(node.socket);
            node.cpus = found.cpus;
            node.memory_bytes = found.memory_bytes;
        }
        for node in &mut nodes {
            node.cpus.retain(|cpu| allowed.contains(cpu));
            cores_first(&mut node.cpus, siblings);
            if allowed_memory.as_ref().is_some_and(|allowed| !allowed.contains(&(node.id as usize))) {
                node.memory_bytes = 0;
            }
        }
        let l2_bytes = cache_size(&cpu_folder.join(format!("cpu{}/cache/index2", allowed[0])));
        let bound_to_one_core = is_bound_to_one_core(&allowed);
        if nodes.iter().all(|node| node.cpus.is_empty()) {
            // A kernel without NUMA support lists no nodes.
            let memory = kilobytes(&read_to_string("/proc/meminfo").unwrap_or_default(), "MemTotal:");
            let memory_bytes = memory.unwrap_or(0);
            nodes = vec![Node { id: 0, socket: None, cpus: allowed, memory_bytes, distances: vec![10] }];
        }
        let topology =
            Self { source, nodes, l2_bytes: l2_bytes.unwrap_or(512 << 10), limits: Limits::default() };
        Ok(Self { limits: Limits::discover(&topology.memory_nodes(), bound_to_one_core), ..topology })
    }

    /// The nodes that have allowed CPUs.
    pub fn cpu_nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| !node.cpus.is_empty())
    }

    pub fn memory_nodes(&self) -> Vec<u32> {
        self.nodes.iter().filter(|node| node.memory_bytes > 0).map(|node| node.id).collect()
    }

    /// The nodes on which segments may lie: those `chosen`, or else all that the memory policy allows.
    pub fn allowed_memory(&self, chosen: &[u32]) -> Result<Vec<u32>> {
        let mut allowed = self.memory_nodes();
        allowed.retain(|&id| self.limits.allows_memory_on(id));
        if chosen.is_empty() {
            return Ok(allowed);
        }
        for &id in chosen {
            let node = self.nodes.iter().find(|node| node.id == id);
            ensure!(node.is_some(), "node {id} does not exist; choose from {allowed:?}");
            ensure!(
                node.is_some_and(|node| node.memory_bytes > 0),
                "node {id} has no memory, or none that the cpuset allows; choose from {allowed:?}"
            );
            ensure!(
                allowed.contains(&id),
                "node {id} lies outside the inherited memory binding; choose from {allowed:?} or widen `numactl --membind`"
            );
        }
        ensure!(
            !self.limits.mbind_denied || self.nodes.len() == 1,
            "memory cannot be bound to a node here; give the container CAP_SYS_NICE or leave the flag out"
        );
        allowed.retain(|id| chosen.contains(id));
        Ok(allowed)
    }

    /// Leaves only the nodes `ids` to the workers.
    pub fn keep(&mut self, ids: &[u32]) -> Result<()> {
        let usable: Vec<u32> = self.cpu_nodes().map(|node| node.id).collect();
        if let Some(id) = ids.iter().find(|id| !usable.contains(id)) {
            anyhow::bail!("node {id} has no allowed CPUs or does not exist; choose from {usable:?}");
        }
        self.nodes.iter_mut().filter(|node| !ids.contains(&node.id)).for_each(|node| node.cpus.clear());
        Ok(())
    }
}

impl Node {
    /// The bytes that the caches of its allowed CPUs hold together, or 0 if the kernel does not tell.
    pub fn cache_bytes(&self) -> u64 {
        cache_bytes(Path::new(CPU_FOLDER), &self.cpus)
    }
}

/// Counts each cache of every level once, since a last-level cache need not include those above it.
fn cache_bytes(cpu_folder: &Path, cpus: &[usize]) -> u64 {
    let cache = |entry: std::fs::DirEntry| {
        let sharers = read_to_string(entry.path().join("shared_cpu_list")).ok()?;
        Some(((entry.file_name(), sharers), cache_size(&entry.path())?))
    };
    let folders = cpus.iter().filter_map(|cpu| cpu_folder.join(format!("cpu{cpu}/cache")).read_dir().ok());
    folders.flatten().flatten().filter_map(cache).collect::<BTreeMap<_, _>>().values().sum()
}

fn cache_size(cache_folder: &Path) -> Option<u64> {
    let size = read_to_string(cache_folder.join("size")).ok()?;
    Some(size.trim().strip_suffix('K')?.parse::<u64>().ok()? * 1024)
}

/// The CPUs of the core that `cpu` belongs to.
fn siblings(cpu: usize) -> Vec<usize> {
    numbers(
        &read_to_string(format!("{CPU_FOLDER}/cpu{cpu}/topology/thread_siblings_list")).unwrap_or_default(),
    )
}

fn is_bound_to_one_core(allowed: &[usize]) -> bool {
    let core = siblings(allowed[0]);
    let online = numbers(&read_to_string(format!("{CPU_FOLDER}/online")).unwrap_or_default());
    allowed[1..].iter().all(|cpu| core.contains(cpu)) && online.len() > core.len().max(1)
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

/// The CPUs, and any nodes of memory, that a process may use.
type Allowed = (Vec<usize>, Option<Vec<usize>>);

/// hwloc takes milliseconds on two cores and far longer on hundreds, and a sweep plans a thousand points. Its answer
/// depends on the cpuset, so it is asked again when that has changed. A lock could be held during a fork, so each
/// thread remembers for itself.
fn remembered_hwloc_nodes(allowed: Allowed) -> Option<Vec<Node>> {
    thread_local!(static LAST: RefCell<Option<(Allowed, Option<Vec<Node>>)>> = const { RefCell::new(None) });
    LAST.with_borrow_mut(|last| {
        last.take_if(|(earlier, _)| *earlier != allowed);
        last.get_or_insert_with(|| (allowed, hwloc_nodes())).1.clone()
    })
}

/// `None` for a synthetic or XML topology too: it describes some other machine.
#[cfg(feature = "hwloc")]
fn hwloc_nodes() -> Option<Vec<Node>> {
    nodes_of(&hwlocality::Topology::new().ok().filter(hwlocality::Topology::is_this_system)?)
}

#[cfg(feature = "hwloc")]
fn nodes_of(topology: &hwlocality::Topology) -> Option<Vec<Node>> {
    use hwlocality::object::types::ObjectType::{NUMANode, Package};

    let nodes = topology.objects_with_type(NUMANode).map(|node| {
        let cpus = node.cpuset()?.iter_set().map(usize::from).collect();
        let package = node.ancestors().find(|ancestor| ancestor.object_type() == Package);
        Some(Node {
            id: node.os_index()? as u32,
            socket: package.and_then(|package| package.os_index()).map(|socket| socket as u32),
            cpus,
            memory_bytes: node.total_memory(),
            distances: Vec::new(),
        })
    });
    let mut nodes: Vec<Node> = nodes.collect::<Option<_>>()?;
    nodes.sort_unstable_by_key(|node| node.id);
    Some(nodes)
}

#[cfg(not(feature = "hwloc"))]
fn hwloc_nodes() -> Option<Vec<Node>> {
    None
}

fn sysfs_nodes(root: &Path, cpu_folder: &Path) -> Vec<Node> {
    let node = |entry: std::fs::DirEntry| {
        let id = entry.file_name().to_str()?.strip_prefix("node")?.parse().ok()?;
        let read = |file| read_to_string(entry.path().join(file)).ok();
        let distances =
            read("distance").unwrap_or_default().split_whitespace().flat_map(str::parse).collect();
        let cpus = numbers(&read("cpulist")?);
        let socket = cpus.iter().find_map(|cpu| {
            let package = read_to_string(cpu_folder.join(format!("cpu{cpu}/topology/physical_package_id")));
            package.ok()?.trim().parse().ok()
        });
        Some(Node { id, socket, cpus, memory_bytes: kilobytes(&read("meminfo")?, "MemTotal:")?, distances })
    };
    let mut nodes: Vec<Node> = root.read_dir().into_iter().flatten().flatten().filter_map(node).collect();
    nodes.sort_unstable_by_key(|node| node.id);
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
        write(&root.path().join("cpu0/topology/physical_package_id"), "3\n");
        let nodes = sysfs_nodes(root.path(), root.path());
        let node = |id, socket, cpus| Node { id, socket, cpus, memory_bytes: 2048, distances: vec![] };
        assert_eq!(nodes, [node(0, Some(3), vec![0, 1, 2, 8]), node(4, None, vec![])]);
    }

    #[cfg(feature = "hwloc")]
    #[test]
    fn hwloc_tells_the_socket_of_each_node() {
        let builder = hwlocality::Topology::builder().from_synthetic("pack:2 numa:3 core:2 pu:1").unwrap();
        let nodes = nodes_of(&builder.build().unwrap()).unwrap();
        assert_eq!(nodes.iter().map(|node| node.socket).collect::<Vec<_>>(), [0, 0, 0, 1, 1, 1].map(Some));
    }

    #[test]
    fn a_shared_cache_counts_once() {
        let root = tempfile::tempdir().unwrap();
        for cpu in 0..4 {
            let last_level = if cpu < 2 { "0-1" } else { "2-3" };
            for (index, size, sharers) in [(2, "1024K\n", &*cpu.to_string()), (3, "98304K\n", last_level)] {
                let cache = root.path().join(format!("cpu{cpu}/cache/index{index}"));
                write(&cache.join("size"), size);
                write(&cache.join("shared_cpu_list"), sharers);
            }
        }
        let mebibytes = |cpus: &[usize]| cache_bytes(root.path(), cpus) >> 20;
        assert_eq!([mebibytes(&[0, 1]), mebibytes(&[0, 1, 3]), mebibytes(&[9])], [98, 195, 0]);
    }

    fn write(file: &Path, text: &str) {
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        std::fs::write(file, text).unwrap();
    }
}
