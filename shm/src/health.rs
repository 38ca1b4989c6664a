//! Checks of the settings that bear on a measurement. They only look; the user decides on the remedy.

use std::path::Path;

use nix::sys::resource::{Resource, getrlimit};
use serde::Serialize;

use crate::memory::{CgroupLimit, FILL_POOL, Room};
use crate::{Mapping, PageKind, Pages, Policy, Topology};

#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub found: String,
    /// The command that mends it, if it needs mending.
    pub remedy: Option<&'static str>,
}

/// A kernel setting, which is fine if it is absent.
fn setting(check: &'static str, path: &str, fine: fn(&str) -> bool, remedy: &'static str) -> Finding {
    let value = std::fs::read_to_string(path).ok().map(|value| value.trim().to_owned());
    let remedy = value.as_deref().is_some_and(|value| !fine(value)).then_some(remedy);
    Finding { check, found: value.unwrap_or("not on this machine".into()), remedy }
}

fn limit(check: &'static str, resource: Resource, least: u64, remedy: &'static str) -> Finding {
    let soft = getrlimit(resource).map_or(u64::MAX, |(soft, _)| soft);
    let found = if soft == u64::MAX { "unlimited".into() } else { soft.to_string() };
    Finding { check, found, remedy: (soft < least).then_some(remedy) }
}

/// Makes a segment of one huge page. Returns whether it could be bound, and the page that it got.
fn trial(topology: &Topology, try_pool: bool) -> anyhow::Result<(bool, Option<PageKind>)> {
    let (_, segment) = Mapping::create(&[1], Pages::Huge, try_pool)?;
    let policy = Policy::Interleave(topology.memory_nodes());
    let pages = segment.fault(0, &policy, 0, 1).and_then(|()| segment.page_kind()).ok();
    Ok((segment.place(0, &policy).is_ok(), pages))
}

/// The tightest limit of one kind among the process's cgroups.
fn cgroup_limit(
    check: &'static str,
    room: &Room,
    kind: CgroupLimit,
    remedy: Option<&'static str>,
) -> Finding {
    let least = room.cgroups.iter().filter(|room| room.kind == kind).map(|room| room.limit).min();
    Finding {
        check,
        found: least.map_or("unlimited".into(), |bytes| bytes.to_string()),
        remedy: least.and(remedy),
    }
}

/// Whether one of the kernel's event sources counts a core's cycles. Its name varies: `cpu` on x86, `cpu_core` on a
/// hybrid Intel, and such as `armv8_pmuv3_0` or `armv9_neoverse_v2` on Arm.
fn has_core_counters(sources: &Path) -> bool {
    let counts_cycles = |source: std::fs::DirEntry| {
        ["cpu-cycles", "cpu_cycles"].iter().any(|event| source.path().join("events").join(event).exists())
    };
    sources.read_dir().into_iter().flatten().flatten().any(counts_cycles)
}

pub fn examine(topology: &Topology) -> anyhow::Result<Vec<Finding>> {
    let (bound, pages) = match trial(topology, true)? {
        // A cgroup may deny the pages of a pool that has some free.
        (_, None) => trial(topology, false)?,
        found => found,
    };
    let pages = pages.unwrap_or(PageKind::Small);
    let counters = has_core_counters(Path::new(crate::counters::UNITS));
    let room = Room::without_nodes();
    Ok(vec![
        Finding {
            check: "huge pages",
            found: match pages {
                PageKind::Hugetlb => "hugetlb",
                PageKind::Thp => "transparent",
                PageKind::Small => "none",
            }
            .into(),
            remedy: (pages == PageKind::Small).then_some(FILL_POOL),
        },
        Finding {
            check: "memory binding",
            found: if bound { "allowed" } else { "denied" }.into(),
            remedy: (!bound && topology.nodes.len() > 1).then_some("docker run --cap-add SYS_NICE ..."),
        },
        limit("open files", Resource::RLIMIT_NOFILE, 1024, "ulimit -n 1024"),
        limit("address space", Resource::RLIMIT_AS, u64::MAX, "ulimit -v unlimited"),
        limit("file size", Resource::RLIMIT_FSIZE, u64::MAX, "ulimit -f unlimited"),
        setting(
            "NUMA balancing",
            "/proc/sys/kernel/numa_balancing",
            |value| value == "0",
            "sudo sysctl kernel.numa_balancing=0",
        ),
        setting(
            "CPU governor",
            "/sys/devices/system/cpu/cpu0/cpufreq/scaling_governor",
            |value| value == "performance",
            "sudo cpupower frequency-set -g performance",
        ),
        Finding {
            check: "hardware counters",
            found: if counters { "present" } else { "not found" }.into(),
            remedy: None,
        },
        setting(
            "counter access",
            "/proc/sys/kernel/perf_event_paranoid",
            |value| value.parse().is_ok_and(|level: i32| level <= 2),
            "sudo sysctl kernel.perf_event_paranoid=2",
        ),
        cgroup_limit("cgroup memory.max", &room, CgroupLimit::Max, None),
        cgroup_limit(
            "cgroup memory.high",
            &room,
            CgroupLimit::High,
            Some("sudo systemd-run --scope --uid=$USER -p MemoryHigh=infinity ljcoord ..."),
        ),
        setting(
            "overcommit",
            "/proc/sys/vm/overcommit_memory",
            |value| value != "2",
            "sudo sysctl vm.overcommit_memory=0",
        ),
    ])
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_counters_of_cores_are_found_on_x86_and_on_arm() {
        for (source, event, is_core) in [
            ("cpu", "cpu-cycles", true),
            ("armv8_pmuv3_0", "cpu_cycles", true),
            ("arm_cmn_0", "dtc_cycles", false),
            ("msr", "tsc", false),
        ] {
            let sources = tempfile::tempdir().unwrap();
            let events = sources.path().join(source).join("events");
            std::fs::create_dir_all(&events).unwrap();
            std::fs::write(events.join(event), "event=0x11").unwrap();
            assert_eq!(super::has_core_counters(sources.path()), is_core, "{source}");
        }
    }
}
