//! What a process inherits from its launcher besides its CPUs: a memory policy and CPU quotas.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};

use nix::libc;
use serde::{Deserialize, Serialize};

use crate::placement::{MOST_NODES, thread_policy};

const MPOL_PREFERRED_MANY: i32 = 5;
const MPOL_WEIGHTED_INTERLEAVE: i32 = 6;
/// The bits of a mode that are not flags.
const MODE_BITS: i32 = 0xff;
const MPOL_F_RELATIVE_NODES: i32 = 1 << 14;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Limits {
    pub memory_policy: MemoryPolicy,
    /// The nodes that the memory policy names.
    pub policy_nodes: Vec<u32>,
    /// Whether `mbind` fails, as it does in a container by default.
    pub mbind_denied: bool,
    /// The quotas of the process's cgroup and of its ancestors.
    pub cpu_quotas: Vec<CpuQuota>,
    /// Whether the allowed CPUs are those of one core, on a machine that has more.
    pub bound_to_one_core: bool,
}

/// A memory policy, as `numactl` sets it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MemoryPolicy {
    #[default]
    Local,
    Bind,
    Preferred,
    Interleave,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CpuQuota {
    /// The folder of the cgroup. All processes in and below it share the quota.
    pub cgroup: String,
    /// The CPU seconds that they may use each second.
    pub cpus: f64,
}

impl Limits {
    /// `memory_nodes` are the nodes with memory that the cpuset allows.
    pub(crate) fn discover(memory_nodes: &[u32], bound_to_one_core: bool) -> Self {
        let (memory_policy, policy_nodes) = thread_policy()
            .map(|(mode, mask)| decode_policy(mode, &nodes_in(&mask), memory_nodes))
            .unwrap_or_default();
        let memberships = read_to_string("/proc/self/cgroup").unwrap_or_default();
        Self {
            memory_policy,
            policy_nodes,
            mbind_denied: is_mbind_denied(),
            cpu_quotas: cpu_quotas(Path::new("/sys/fs/cgroup"), &memberships),
            bound_to_one_core,
        }
    }

    /// Whether the memory policy lets pages lie on `node`.
    pub fn allows_memory_on(&self, node: u32) -> bool {
        self.memory_policy != MemoryPolicy::Bind || self.policy_nodes.contains(&node)
    }
}

fn nodes_in(mask: &[u64]) -> Vec<u32> {
    (0..MOST_NODES as u32).filter(|node| mask[*node as usize / 64] >> (node % 64) & 1 == 1).collect()
}

/// The policy with those of `memory_nodes` that it covers. One that covers none has no effect.
fn decode_policy(mode: i32, named: &[u32], memory_nodes: &[u32]) -> (MemoryPolicy, Vec<u32>) {
    let is_covered = |&(place, node): &(usize, &u32)| match mode & MPOL_F_RELATIVE_NODES {
        0 => named.contains(node),
        // Relative numbers count the allowed nodes, and wrap around.
        _ => named.iter().any(|&number| number as usize % memory_nodes.len() == place),
    };
    let nodes: Vec<u32> = memory_nodes.iter().enumerate().filter(is_covered).map(|(_, &node)| node).collect();
    let policy = match mode & MODE_BITS {
        _ if nodes.is_empty() => MemoryPolicy::Local,
        libc::MPOL_BIND => MemoryPolicy::Bind,
        libc::MPOL_PREFERRED | MPOL_PREFERRED_MANY => MemoryPolicy::Preferred,
        libc::MPOL_INTERLEAVE | MPOL_WEIGHTED_INTERLEAVE => MemoryPolicy::Interleave,
        _ => MemoryPolicy::Local,
    };
    (policy, nodes)
}

fn is_mbind_denied() -> bool {
    // SAFETY: the range is empty and there is no mask, so the call reads and changes nothing.
    unsafe { libc::syscall(libc::SYS_mbind, 0usize, 0usize, 0usize, 0usize, 0usize, 0usize) != 0 }
}

/// The quotas of version 1 and 2. `memberships` is the text of `/proc/self/cgroup`.
fn cpu_quotas(root: &Path, memberships: &str) -> Vec<CpuQuota> {
    let groups = |line: &str| -> Option<Vec<PathBuf>> {
        let (controllers, own) = line.split_once(':')?.1.split_once(":/")?;
        // Version 2 names no controllers. Version 1 has a folder for each, or a link to a shared one.
        let mount = match controllers {
            "" => root.to_owned(),
            _ => root.join(controllers.split(',').find(|&name| name == "cpu")?),
        };
        Some(Path::new(own).ancestors().map(|group| mount.join(group)).collect())
    };
    memberships.lines().filter_map(groups).flatten().filter_map(|group| cpu_quota(&group)).collect()
}

fn cpu_quota(group: &Path) -> Option<CpuQuota> {
    let read = |file| read_to_string(group.join(file)).ok();
    let text =
        read("cpu.max").or_else(|| Some(read("cpu.cfs_quota_us")? + " " + &read("cpu.cfs_period_us")?))?;
    // Where there is no quota, its place holds `max` or -1.
    let mut numbers = text.split_whitespace().map(|word| word.parse::<u64>().ok());
    let quota = numbers.next()??;
    let period = numbers.next()??;
    Some(CpuQuota { cgroup: group.display().to_string(), cpus: quota as f64 / period as f64 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_quota_of_both_versions_is_found() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("a/cpu.max", "150000 100000\n"),
            ("a/b/cpu.max", "max 100000\n"),
            ("a/b/c/cpu.max", "200000 50000\n"),
            ("cpu/cpu.cfs_quota_us", "50000\n"),
            ("cpu/cpu.cfs_period_us", "100000\n"),
            ("cpu/d/cpu.cfs_quota_us", "-1\n"),
            ("cpu/d/cpu.cfs_period_us", "100000\n"),
        ] {
            std::fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(file), text).unwrap();
        }
        let cpus =
            |own| -> Vec<f64> { cpu_quotas(root.path(), own).iter().map(|quota| quota.cpus).collect() };
        assert_eq!(cpus("0::/a/b/c"), [4.0, 1.5]);
        assert_eq!(cpus("3:cpuset:/a\n2:cpuacct,cpu:/d\n0::/"), [0.5]);
        // A container sees its own cgroup as the root, whatever its path on the host.
        assert_eq!(cpus("2:cpu:/docker/1f"), [0.5]);
        assert!(cpus("3:cpuset:/a\n0::/").is_empty());
    }

    #[test]
    fn a_policy_covers_the_nodes_that_the_kernel_would_use() {
        const STATIC_NODES: i32 = 1 << 15;
        let decode = |mode, named: &[u32]| decode_policy(mode, named, &[2, 3, 6]);
        assert_eq!(decode(libc::MPOL_BIND | STATIC_NODES, &[0, 3]), (MemoryPolicy::Bind, vec![3]));
        assert_eq!(
            decode(libc::MPOL_BIND | MPOL_F_RELATIVE_NODES, &[2, 3]),
            (MemoryPolicy::Bind, vec![2, 6])
        );
        assert_eq!(decode(MPOL_PREFERRED_MANY, &[2, 3]), (MemoryPolicy::Preferred, vec![2, 3]));
        assert_eq!(decode(libc::MPOL_INTERLEAVE, &[6]), (MemoryPolicy::Interleave, vec![6]));
        assert_eq!(decode(libc::MPOL_PREFERRED, &[]), (MemoryPolicy::Local, vec![]));
    }

    #[test]
    #[ignore = "needs set_mempolicy, which containers often deny; the guests run it"]
    fn a_binding_is_read_from_the_kernel() {
        let node = crate::Topology::discover().unwrap().allowed_memory(&[]).unwrap()[0];
        // The policy holds for this thread alone.
        let bound = std::thread::spawn(move || {
            let mut mask = [0u64; MOST_NODES / 64];
            mask[node as usize / 64] = 1 << (node % 64);
            // SAFETY: the kernel reads the mask, whose length it is told.
            let status =
                unsafe { libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_BIND, mask.as_ptr(), MOST_NODES) };
            assert_eq!(status, 0, "set_mempolicy: {}", std::io::Error::last_os_error());
            crate::Topology::discover().unwrap().limits
        });
        let limits = bound.join().unwrap();
        assert_eq!((limits.memory_policy, limits.policy_nodes), (MemoryPolicy::Bind, vec![node]));
    }
}
