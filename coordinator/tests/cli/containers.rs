//! Limits and privileges, as in containers and on shared servers.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::{BINARY, json, limited};

#[test]
fn a_job_over_a_limit_is_refused_with_the_bytes() {
    for (limit, name) in [("ulimit -v 2000000", "ulimit -v"), ("ulimit -f 1000", "ulimit -f")] {
        let output = limited(limit, "--numa-nodes 2 run blsj --size 30M");
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && error.contains(name) && error.contains("are available"),
            "{error}"
        );
    }
}

#[test]
fn it_runs_where_mbind_is_denied() {
    // The filter holds for one thread and the processes that it starts.
    let (rules, denied) =
        ([(nix::libc::SYS_mbind, vec![])].into(), SeccompAction::Errno(nix::libc::EPERM as u32));
    let filter =
        SeccompFilter::new(rules, SeccompAction::Allow, denied, std::env::consts::ARCH.try_into().unwrap());
    let program: BpfProgram = filter.unwrap().try_into().unwrap();
    let reports = std::thread::spawn(move || {
        seccompiler::apply_filter(&program).unwrap();
        (json("doctor"), json("--numa-nodes 2 run blsj --dataset sparse --size 9K"))
    });
    let (findings, report) = reports.join().unwrap();
    assert_eq!((&findings[1]["found"], &report["matches"]), (&"denied".into(), &9000.into()));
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
        let report: serde_json::Value =
            serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
        assert_eq!(report["matches"], rows);
    }
}
