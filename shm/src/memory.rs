//! How much memory there is, and how much a process holds.

use std::collections::BTreeMap;
use std::fs::read_to_string;
use std::path::{Path, PathBuf};

use nix::sys::resource::{Resource, getrlimit};
use serde::{Deserialize, Serialize};

use crate::layout::{HUGE, base_page};

/// The folder of the pool of 2 MiB pages, for the machine and for each node. `meminfo` and
/// `vm.nr_hugepages` are about the pool of the default size, which may be another.
const POOL: &str = "hugepages/hugepages-2048kB";

/// The command that puts 8 GiB into the pool that segments use.
pub const FILL_POOL: &str = "echo 4096 | sudo tee /sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages";

/// The bytes in a `/proc` line such as `MemAvailable: 12 kB`.
pub(crate) fn kilobytes(text: &str, field: &str) -> Option<u64> {
    let (_, rest) = text.lines().find_map(|line| line.split_once(field))?;
    Some(rest.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

fn text(path: impl AsRef<Path>) -> String {
    read_to_string(path).unwrap_or_default()
}

fn number(path: PathBuf) -> Option<u64> {
    text(path).trim().parse().ok()
}

/// The bytes that a process can still take.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Room {
    /// Free memory and page cache that can be dropped. The hugetlb pool is not part of it.
    pub free: u64,
    pub cgroup: u64,
    /// Whether hugetlb pages count against the cgroup's memory limit too.
    pub cgroup_counts_pool: bool,
    /// What `ulimit -v` leaves.
    pub addresses: u64,
    /// The 2 MiB pages of the hugetlb pool that are free, unreserved and allowed by the cgroup.
    pub pool: u64,
    /// The room on each node, if there are several.
    pub nodes: BTreeMap<u32, NodeRoom>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeRoom {
    pub free: u64,
    pub pool: u64,
}

impl Room {
    pub fn read() -> Self {
        let cgroups = Path::new("/sys/fs/cgroup");
        let memberships = text("/proc/self/cgroup");
        let pool = |file| number(Path::new("/sys/kernel/mm").join(POOL).join(file)).unwrap_or(0);
        let pool_pages = pool("free_hugepages").saturating_sub(pool("resv_hugepages"));
        let mapped = kilobytes(&text("/proc/self/status"), "VmSize:").unwrap_or(0);
        Self {
            free: kilobytes(&text("/proc/meminfo"), "MemAvailable:").unwrap_or(u64::MAX),
            cgroup: cgroup_room(cgroups, &memberships),
            cgroup_counts_pool: pool_pages > 0
                && text("/proc/self/mounts").contains("memory_hugetlb_accounting"),
            addresses: getrlimit(Resource::RLIMIT_AS)
                .map_or(u64::MAX, |(soft, _)| soft)
                .saturating_sub(mapped),
            pool: cgroup_pool_room(cgroups, &memberships).min(pool_pages * HUGE as u64),
            nodes: node_rooms(Path::new("/sys/devices/system/node"), || text("/proc/zoneinfo")),
        }
    }

    /// The bytes under the tightest limit if `pooled` of them come from the pool, and that limit's name.
    pub fn tightest(&self, pooled: u64) -> (u64, &'static str) {
        let uncounted = if self.cgroup_counts_pool { 0 } else { pooled };
        (self.free.saturating_add(pooled), "free memory")
            .min((self.cgroup.saturating_add(uncounted), "the cgroup's memory limit"))
            .min((self.addresses, "`ulimit -v`"))
    }
}

/// Bytes of private memory that can still be taken under the tightest limit, and that limit's name.
pub fn available() -> (u64, &'static str) {
    Room::read().tightest(0)
}

/// The most that a job could take, if its segments used all of the hugetlb pool.
pub fn available_with_pool() -> u64 {
    let room = Room::read();
    room.tightest(room.pool).0
}

fn node_rooms(root: &Path, zoneinfo: impl FnOnce() -> String) -> BTreeMap<u32, NodeRoom> {
    let folder = |entry: std::fs::DirEntry| {
        Some((entry.file_name().to_str()?.strip_prefix("node")?.parse().ok()?, entry.path()))
    };
    let folders: Vec<(u32, PathBuf)> =
        root.read_dir().into_iter().flatten().flatten().filter_map(folder).collect();
    if folders.len() < 2 {
        return BTreeMap::new();
    }
    let reserved = reserved_pages(&zoneinfo());
    let room = |(node, folder): (u32, PathBuf)| {
        let meminfo = read_to_string(folder.join("meminfo")).ok()?;
        let fields = ["MemFree:", "Active(file):", "Inactive(file):"];
        let unused: u64 = fields.iter().filter_map(|field| kilobytes(&meminfo, field)).sum();
        let free = unused.saturating_sub(reserved.get(&node).unwrap_or(&0) * base_page() as u64);
        let pool = number(folder.join(POOL).join("free_hugepages")).unwrap_or(0) * HUGE as u64;
        Some((node, NodeRoom { free, pool }))
    };
    folders.into_iter().filter_map(room).collect()
}

/// The free pages of each node that the kernel keeps for itself: in each zone, those below the low
/// watermark and those that it protects from requests which a higher zone could serve.
fn reserved_pages(zoneinfo: &str) -> BTreeMap<u32, u64> {
    let mut reserved = BTreeMap::new();
    for zone in zoneinfo.split("Node ") {
        let Some(node) = zone.split(',').next().and_then(|node| node.parse().ok()) else { continue };
        let greatest = |field: &str| {
            let values = zone.lines().find_map(|line| line.trim_start().strip_prefix(field)).unwrap_or("");
            values
                .split([' ', '(', ',', ')'])
                .filter_map(|value| value.parse::<u64>().ok())
                .max()
                .unwrap_or(0)
        };
        *reserved.entry(node).or_default() +=
            (greatest("low ") + greatest("protection:")).min(greatest("managed "));
    }
    reserved
}

/// The folders of a process's cgroup and its ancestors: for a `controller` of version 1, or for version 2.
fn cgroup_folders(root: &Path, memberships: &str, controller: Option<&str>) -> Vec<PathBuf> {
    let controller = controller.unwrap_or("");
    let own = memberships.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
        (controllers == controller).then_some(Path::new(path))
    });
    own.into_iter().flat_map(Path::ancestors).map(|group| root.join(controller).join(group)).collect()
}

/// The room under the memory limits of a process's cgroups.
fn cgroup_room(root: &Path, memberships: &str) -> u64 {
    // These are the fields of `memory.stat` for what the kernel cannot drop.
    let held_in_v2 = ["anon", "shmem", "kernel_stack", "pagetables", "slab_unreclaimable", "sock", "hugetlb"];
    let held_in_v1 = ["total_rss", "total_shmem"];
    let mut rooms = Vec::new();
    for (controller, limit, held) in
        [(None, "memory.max", &held_in_v2[..]), (Some("memory"), "memory.limit_in_bytes", &held_in_v1[..])]
    {
        for group in cgroup_folders(root, memberships, controller) {
            let Some(limit) = number(group.join(limit)) else { continue };
            let stat = text(group.join("memory.stat"));
            let fields = stat.lines().filter_map(|line| line.split_once(' '));
            let bytes = fields.filter(|(field, _)| held.contains(field)).flat_map(|(_, n)| n.parse::<u64>());
            rooms.push(limit.saturating_sub(bytes.sum()));
        }
    }
    rooms.into_iter().min().unwrap_or(u64::MAX)
}

/// The room under the cgroups' limits for 2 MiB hugetlb pages, which Kubernetes sets to 0 by default.
fn cgroup_pool_room(root: &Path, memberships: &str) -> u64 {
    let versions = [(None, "max", "current"), (Some("hugetlb"), "limit_in_bytes", "usage_in_bytes")];
    let rooms = versions.into_iter().flat_map(|(controller, limit, used)| {
        cgroup_folders(root, memberships, controller).into_iter().filter_map(move |group| {
            let read = |file| number(group.join(format!("hugetlb.2MB.{file}")));
            Some(read(limit)?.saturating_sub(read(used)?))
        })
    });
    rooms.min().unwrap_or(u64::MAX)
}

/// The private memory that this process holds.
pub fn private_bytes() -> u64 {
    kilobytes(&text("/proc/self/status"), "RssAnon:").unwrap_or(0)
}

/// The most private memory that this process has held while it had its present segments.
pub fn private_peak() -> u64 {
    let status = text("/proc/self/status");
    let field = |name| kilobytes(&status, name).unwrap_or(0);
    field("VmHWM:").saturating_sub(field("RssShmem:") + field("RssFile:")).max(field("RssAnon:"))
}

/// Gives the kernel the freed memory that the allocator has kept for later use.
pub fn return_freed() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` takes the allocator's own locks, and touches no memory that is in use.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}

/// Starts this process's peak anew, from what it holds now. Where the kernel refuses, the old peak stays.
pub fn reset_peak() {
    let _ = std::fs::write("/proc/self/clear_refs", "5");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folder_of(files: &[(&str, &str)]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in files {
            std::fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(file), text).unwrap();
        }
        root
    }

    #[test]
    fn the_tightest_cgroup_counts_and_page_cache_does_not() {
        let root = folder_of(&[
            ("a/memory.max", "1000"),
            ("a/memory.stat", "anon 100\nfile 700\nshmem 50"),
            ("a/b/memory.max", "max"),
            ("a/b/memory.stat", "anon 1"),
            ("memory/c/memory.limit_in_bytes", "500"),
            ("memory/c/memory.stat", "total_cache 300\ntotal_rss 20"),
            ("d/memory.max", "1000"),
            ("d/memory.stat", "anon 100\nanon_thp 80\npagetables 20\nkernel_stack 3"),
        ]);
        let rooms = ["0::/a/b", "4:memory:/c", "0::/", "0::/d"].map(|own| cgroup_room(root.path(), own));
        assert_eq!(rooms, [850, 480, u64::MAX, 877]);
    }

    #[test]
    fn a_cgroup_limits_the_pool() {
        let root = folder_of(&[
            ("a/hugetlb.2MB.max", "900"),
            ("a/hugetlb.2MB.current", "200"),
            ("a/b/hugetlb.2MB.max", "max"),
            ("hugetlb/c/hugetlb.2MB.limit_in_bytes", "0"),
            ("hugetlb/c/hugetlb.2MB.usage_in_bytes", "0"),
        ]);
        let rooms = ["0::/a/b", "3:hugetlb:/c", "0::/"].map(|own| cgroup_pool_room(root.path(), own));
        assert_eq!(rooms, [700, 0, u64::MAX]);
    }

    #[test]
    fn a_node_offers_neither_the_kernels_reserve_nor_pages_of_another_size() {
        let root = folder_of(&[
            ("node0/meminfo", "Node 0 MemFree: 9000 kB\nNode 0 Active(file): 1000 kB\n"),
            ("node0/hugepages/hugepages-2048kB/free_hugepages", "3\n"),
            ("node2/meminfo", "Node 2 MemFree: 8 kB\nNode 2 HugePages_Free: 5\n"),
            ("node2/hugepages/hugepages-1048576kB/free_hugepages", "5\n"),
        ]);
        let zone = |node, low, managed, protected| {
            format!("Node {node}, zone DMA\n low {low}\n managed {managed}\n protection: (0, {protected})\n")
        };
        let rooms = node_rooms(root.path(), || zone(0, 2, 10, 99) + &zone(0, 5, 900, 1) + &zone(2, 9, 90, 0));
        let first = NodeRoom { free: 10_240_000 - 16 * base_page() as u64, pool: 6 << 20 };
        assert_eq!(rooms, [(0, first), (2, NodeRoom { free: 0, pool: 0 })].into());
    }
}
