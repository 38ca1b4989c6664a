//! How much memory there is, and how much a process holds.

use std::fs::read_to_string;
use std::path::Path;

/// The bytes in a `/proc` line such as `MemAvailable: 12 kB`.
pub(crate) fn kilobytes(text: &str, field: &str) -> Option<u64> {
    let (_, rest) = text.lines().find_map(|line| line.split_once(field))?;
    Some(rest.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// Bytes that can still be taken: free memory and the hugetlb pool, within any cgroup v2 limit.
pub fn available() -> u64 {
    let meminfo = read_to_string("/proc/meminfo").unwrap_or_default();
    let pool = kilobytes(&meminfo, "HugePages_Free:").unwrap_or(0) * 2048;
    let free = kilobytes(&meminfo, "MemAvailable:").unwrap_or(u64::MAX);
    let cgroups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = cgroups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let room = |group: &Path| {
        let read = |file| read_to_string(Path::new("/sys/fs/cgroup").join(group).join(file)).ok();
        let stat = read("memory.stat")?;
        let held = stat.lines().filter_map(|line| line.strip_prefix("anon ").or(line.strip_prefix("shmem ")));
        let limit: u64 = read("memory.max")?.trim().parse().ok()?;
        Some(limit.saturating_sub(held.filter_map(|bytes| bytes.parse::<u64>().ok()).sum()))
    };
    Path::new(own).ancestors().filter_map(room).fold(free, u64::min).saturating_add(pool)
}

/// The most private memory that this process has held while it had its present segments.
pub fn private_peak() -> u64 {
    let status = read_to_string("/proc/self/status").unwrap_or_default();
    let field = |name| kilobytes(&status, name).unwrap_or(0);
    field("VmHWM:").saturating_sub(field("RssShmem:") + field("RssFile:")).max(field("RssAnon:"))
}
