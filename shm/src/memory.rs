//! How much memory there is, and how much a process holds.

use std::fs::read_to_string;
use std::path::Path;

use nix::sys::resource::{Resource, getrlimit};

/// The bytes in a `/proc` line such as `MemAvailable: 12 kB`.
pub(crate) fn kilobytes(text: &str, field: &str) -> Option<u64> {
    let (_, rest) = text.lines().find_map(|line| line.split_once(field))?;
    Some(rest.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// Bytes that can still be taken under the tightest limit, and that limit's name.
pub fn available() -> (u64, &'static str) {
    let meminfo = read_to_string("/proc/meminfo").unwrap_or_default();
    let pool = kilobytes(&meminfo, "HugePages_Free:").unwrap_or(0) * 2048;
    let free = kilobytes(&meminfo, "MemAvailable:").unwrap_or(u64::MAX);
    let cgroup =
        cgroup_room(Path::new("/sys/fs/cgroup"), &read_to_string("/proc/self/cgroup").unwrap_or_default());
    let mapped = kilobytes(&read_to_string("/proc/self/status").unwrap_or_default(), "VmSize:").unwrap_or(0);
    let addresses = getrlimit(Resource::RLIMIT_AS).map_or(u64::MAX, |(soft, _)| soft).saturating_sub(mapped);
    let (free, cgroup) = (free.saturating_add(pool), cgroup.saturating_add(pool));
    (free, "free memory").min((cgroup, "the cgroup's memory limit")).min((addresses, "`ulimit -v`"))
}

/// Bytes that a node has free, in its hugetlb pool, or in page cache that it can drop.
pub fn available_on(node: u32) -> Option<u64> {
    let meminfo = read_to_string(format!("/sys/devices/system/node/node{node}/meminfo")).ok()?;
    let field = |name| kilobytes(&meminfo, name).unwrap_or(0);
    Some(
        field("MemFree:")
            + field("Active(file):")
            + field("Inactive(file):")
            + field("HugePages_Free:") * 2048,
    )
}

/// The room under the limits of a process's cgroups (version 1 or 2) and their ancestors.
fn cgroup_room(root: &Path, memberships: &str) -> u64 {
    let versions = [
        ("0::/", "", "memory.max", ["anon ", "shmem "]),
        (":memory:/", "memory", "memory.limit_in_bytes", ["total_rss ", "total_shmem "]),
    ];
    let rooms = versions.into_iter().filter_map(|(marker, mount, limit, fields)| {
        let (_, own) = memberships.lines().find_map(|line| line.split_once(marker))?;
        let room = |group: &Path| {
            let read = |file| read_to_string(root.join(mount).join(group).join(file)).ok();
            let stat = read("memory.stat")?;
            let held = stat.lines().filter_map(|line| {
                fields.iter().find_map(|field| line.strip_prefix(field)?.parse::<u64>().ok())
            });
            Some(read(limit)?.trim().parse::<u64>().ok()?.saturating_sub(held.sum()))
        };
        Path::new(own).ancestors().filter_map(room).min()
    });
    rooms.min().unwrap_or(u64::MAX)
}

/// The most private memory that this process has held while it had its present segments.
pub fn private_peak() -> u64 {
    let status = read_to_string("/proc/self/status").unwrap_or_default();
    let field = |name| kilobytes(&status, name).unwrap_or(0);
    field("VmHWM:").saturating_sub(field("RssShmem:") + field("RssFile:")).max(field("RssAnon:"))
}

/// Starts this process's peak anew, from what it holds now. Where the kernel refuses, the old peak stays.
pub fn reset_peak() {
    let _ = std::fs::write("/proc/self/clear_refs", "5");
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_tightest_cgroup_counts_and_page_cache_does_not() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("a/memory.max", "1000"),
            ("a/memory.stat", "anon 100\nfile 700\nshmem 50"),
            ("a/b/memory.max", "max"),
            ("a/b/memory.stat", "anon 1"),
            ("memory/c/memory.limit_in_bytes", "500"),
            ("memory/c/memory.stat", "total_cache 300\ntotal_rss 20"),
        ] {
            std::fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(file), text).unwrap();
        }
        let rooms = ["0::/a/b", "4:memory:/c", "0::/"].map(|own| super::cgroup_room(root.path(), own));
        assert_eq!(rooms, [850, 480, u64::MAX]);
    }
}
