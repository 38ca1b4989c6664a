//! The limits that a process's cgroups, of version 1 or 2, put on its memory.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::files::{number, text};

/// The room under one limit of one cgroup.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CgroupRoom {
    /// The inode of the cgroup's folder. Processes of one kernel share the room if they have the same here.
    pub cgroup: u64,
    pub kind: CgroupLimit,
    pub limit: u64,
    /// What is left of the limit, if the kernel drops all that it can.
    pub free: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum CgroupLimit {
    /// The kernel kills a process above `memory.max`.
    Max,
    /// Above `memory.high`, the kernel holds a process back until memory is freed. Without swap, that is for good.
    High,
}

impl CgroupLimit {
    pub fn name(self) -> &'static str {
        match self {
            Self::Max => "the cgroup's memory limit",
            Self::High => "the cgroup's memory.high",
        }
    }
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

/// The room under each memory limit of a process's cgroups. `memberships` is the text of `/proc/self/cgroup`.
pub(crate) fn rooms(root: &Path, memberships: &str) -> Vec<CgroupRoom> {
    /// Version 1 shows a missing limit as a number near 2^63.
    const UNLIMITED: u64 = 1 << 62;
    // These are the fields of `memory.stat` for what the kernel cannot drop.
    let held_in_v2 = ["anon", "shmem", "kernel_stack", "pagetables", "slab_unreclaimable", "sock", "hugetlb"];
    let held_in_v1 = ["total_rss", "total_shmem"];
    let mut rooms = Vec::new();
    for (controller, file, kind, held) in [
        (None, "memory.max", CgroupLimit::Max, &held_in_v2[..]),
        (None, "memory.high", CgroupLimit::High, &held_in_v2[..]),
        (Some("memory"), "memory.limit_in_bytes", CgroupLimit::Max, &held_in_v1[..]),
    ] {
        for group in cgroup_folders(root, memberships, controller) {
            let Some(limit) = number(group.join(file)).filter(|&limit| limit < UNLIMITED) else { continue };
            let stat = text(group.join("memory.stat"));
            let fields = stat.lines().filter_map(|line| line.split_once(' '));
            let bytes = fields.filter(|(field, _)| held.contains(field)).flat_map(|(_, n)| n.parse::<u64>());
            let cgroup = group.metadata().map_or(0, |folder| folder.ino());
            rooms.push(CgroupRoom { cgroup, kind, limit, free: limit.saturating_sub(bytes.sum()) });
        }
    }
    rooms
}

/// The room under the cgroups' limits for 2 MiB hugetlb pages, which Kubernetes sets to 0 by default.
pub(crate) fn pool_room(root: &Path, memberships: &str) -> u64 {
    let versions = [(None, "max", "current"), (Some("hugetlb"), "limit_in_bytes", "usage_in_bytes")];
    let rooms = versions.into_iter().flat_map(|(controller, limit, used)| {
        cgroup_folders(root, memberships, controller).into_iter().filter_map(move |group| {
            let read = |file| number(group.join(format!("hugetlb.2MB.{file}")));
            Some(read(limit)?.saturating_sub(read(used)?))
        })
    });
    rooms.min().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::tests::folder_of;

    #[test]
    fn every_limit_of_every_ancestor_counts_and_page_cache_does_not() {
        let root = folder_of(&[
            ("a/memory.max", "1000"),
            ("a/memory.stat", "anon 100\nfile 700\nshmem 50"),
            ("a/b/memory.max", "max"),
            ("a/b/memory.high", "900"),
            ("a/b/memory.stat", "anon 1"),
            ("memory/memory.limit_in_bytes", "9223372036854771712"),
            ("memory/c/memory.limit_in_bytes", "500"),
            ("memory/c/memory.stat", "total_cache 300\ntotal_rss 20"),
            ("d/memory.max", "1000"),
            ("d/memory.stat", "anon 100\nanon_thp 80\npagetables 20\nkernel_stack 3"),
        ]);
        let free =
            |own| -> Vec<_> { rooms(root.path(), own).iter().map(|room| (room.kind, room.free)).collect() };
        assert_eq!(free("0::/a/b"), [(CgroupLimit::Max, 850), (CgroupLimit::High, 899)]);
        assert_eq!(free("4:memory:/c"), [(CgroupLimit::Max, 480)]);
        assert_eq!(free("0::/d"), [(CgroupLimit::Max, 877)]);
        assert_eq!(free("0::/"), []);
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
        let rooms = ["0::/a/b", "3:hugetlb:/c", "0::/"].map(|own| pool_room(root.path(), own));
        assert_eq!(rooms, [700, 0, u64::MAX]);
    }
}
