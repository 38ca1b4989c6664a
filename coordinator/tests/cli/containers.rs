//! Limits and privileges, as in containers and on shared servers.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::libc;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
};
use serde_json::Value;

use crate::{BINARY, answer, json, limited};

/// Runs `work` while a system call fails with `errno`: always, or if there are `rules`, where one matches.
fn failing<T: Send>(call: i64, rules: Vec<SeccompRule>, errno: i32, work: impl FnOnce() -> T + Send) -> T {
    let failure = SeccompAction::Errno(errno as u32);
    let architecture = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new([(call, rules)].into(), SeccompAction::Allow, failure, architecture);
    let program: BpfProgram = filter.unwrap().try_into().unwrap();
    // The filter holds for one thread and the processes that it starts.
    let filtered = || {
        seccompiler::apply_filter(&program).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(filtered).join().unwrap())
}

/// Runs `work` as on Linux before 5.14, which knows no advice from `MADV_POPULATE_READ` on.
fn on_an_old_kernel<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let is_new = SeccompCondition::new(2, SeccompCmpArgLen::Dword, SeccompCmpOp::Ge, 22).unwrap();
    failing(libc::SYS_madvise, vec![SeccompRule::new(vec![is_new]).unwrap()], libc::EINVAL, work)
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

#[test]
fn a_job_over_a_limit_is_refused_with_the_bytes() {
    // Keys that turn out too wide to pack are refused once they are loaded.
    for (limit, name, flags) in [
        ("ulimit -v 2000000", "ulimit -v", "--pack off"),
        ("ulimit -v 2000000", "ulimit -v", "--dataset sparse"),
        ("ulimit -f 1000", "ulimit -f", ""),
    ] {
        let output = limited(limit, &format!("--numa-nodes 2 run blsj --size 30M {flags}"));
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && error.contains(name) && error.contains("are available"),
            "{error}"
        );
    }
}

#[test]
fn it_runs_where_mbind_is_denied() {
    let (findings, report) = failing(libc::SYS_mbind, Vec::new(), libc::EPERM, || {
        (json("doctor"), json("--numa-nodes 2 run blsj --dataset sparse --size 9K"))
    });
    assert_eq!((&findings[1]["found"], &report["matches"]), (&"denied".into(), &9000.into()));
}

#[test]
fn pages_are_audited_where_move_pages_is_denied() {
    let line = "--numa-nodes 2 run blsj --size 9K --audit-placement";
    let report = failing(libc::SYS_move_pages, Vec::new(), libc::EPERM, || json(line));
    assert_eq!(report["audit"], json(line)["audit"]);
}

#[test]
fn an_old_kernel_faults_every_page_before_the_clock_starts() {
    for flags in ["blsj --pages 4k", "nphj --pages auto", "rmi-inlj --pages 4k"] {
        let line = format!("--numa-nodes 2 --threads 2 run {flags} --size 400K --audit-placement --counters");
        let old = on_an_old_kernel(|| json(&line));
        let new = json(&line);
        assert_eq!(answer(&old), answer(&new), "{flags}");
        for segment in items(&old["audit"]).flat_map(|worker| items(&worker["segments"])) {
            let is_absent = |node: &String| node.starts_with('-');
            assert!(!segment["pages"].as_object().unwrap().keys().any(is_absent), "{flags}: {segment}");
        }
        // Private buffers fault on the clock on any kernel. The segments have over 3,000 pages.
        let faults = |report: &Value| -> u64 {
            items(&report["counters"]).filter_map(|stage| stage["events"]["page_faults"].as_u64()).sum()
        };
        assert!(faults(&old) <= faults(&new) * 5 / 4 + 50, "{flags}: {} {}", faults(&old), faults(&new));
    }
}

#[test]
fn repeats_take_no_more_memory_than_one_run() {
    let peak = |repeats: u32| {
        let line = format!("--numa-nodes 2 --threads 32 run phj --size 50K --repeat {repeats}");
        json(&line)["peak_bytes"].as_u64().unwrap()
    };
    assert!(peak(10) < peak(1) * 5 / 4);
}

#[test]
fn unprivileged_runs_at_once_do_not_collide() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
    // Copied by another process: a descriptor held here could leak into a fork and make the file busy.
    assert!(Command::new("cp").arg(BINARY).arg(folder.path()).status().unwrap().success());
    let start = |rows: u64| {
        let mut command = Command::new(folder.path().join("ljcoord"));
        command.args(
            format!("--numa-nodes 2 run blsj --dataset sparse --size {rows} --repeat 9 --verify --json")
                .split(' '),
        );
        if nix::unistd::geteuid().is_root() {
            command.uid(65534).gid(65534).current_dir(folder.path());
        }
        (rows, command.stdout(Stdio::piped()).spawn().unwrap())
    };
    for (rows, child) in [30_000, 40_000, 50_000].map(start) {
        let report: Value = serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
        assert_eq!(report["matches"], rows);
    }
}
