//! Bad usage and deaths.

use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{command, refuses};

#[test]
fn bad_usage_and_impossible_jobs_get_one_line() {
    for (line, status, cause) in [
        ("run blsk", 2, "did you mean 'blsj'"),
        ("--numa-nodes 0 run blsj", 2, "from 1 to 256"),
        ("--numa-nodes 3 --threads 2 run blsj", 2, "--threads 2"),
        ("run blsj --size lots", 2, "whole number"),
        ("run blsj --sigma NaN", 2, "from 0 to 10"),
        ("run blsj --size 1000G", 1, "are available"),
    ] {
        refuses(Path::new("."), line, status, cause);
    }
}

fn eventually<T>(mut probe: impl FnMut() -> Option<T>) -> T {
    let attempts = (0..6000).map(|_| std::thread::sleep(Duration::from_millis(5)));
    attempts.filter_map(|()| probe()).next().expect("it never happened")
}

/// A run that would go on for hours, and its workers.
fn endless_run(algorithm: &str) -> (Child, Vec<Pid>) {
    let mut line =
        command(Path::new("."), &format!("--numa-nodes 2 run {algorithm} --size 200K --repeat 1000000"));
    let child = line.stderr(Stdio::piped()).spawn().unwrap();
    let is_worker = |pid: &Pid| stat(*pid).is_some_and(|fields| fields[1] == child.id().to_string());
    let workers = eventually(|| {
        let pids = std::fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        Some(pids.map(Pid::from_raw).filter(is_worker).collect::<Vec<_>>())
            .filter(|workers| workers.len() == 2)
    });
    (child, workers)
}

/// A process's state, its parent, and so on.
fn stat(pid: Pid) -> Option<Vec<String>> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    Some(stat.rsplit_once(") ")?.1.split(' ').map(String::from).collect())
}

fn gone(pid: &Pid) -> bool {
    stat(*pid).is_none_or(|fields| fields[0] == "Z")
}

#[test]
fn a_workers_death_ends_the_run() {
    let others = ["mway", "mpsm", "lmpsm", "nphj", "phj"].map(|algorithm| (algorithm, 200));
    for (algorithm, delay) in [0, 5, 60, 200].map(|delay| ("blsj", delay)).into_iter().chain(others) {
        let (child, workers) = endless_run(algorithm);
        std::thread::sleep(Duration::from_millis(delay));
        kill(workers[1], Signal::SIGKILL).unwrap();
        let output = child.wait_with_output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && error.contains("died in stage") && error.contains("SIGKILL"),
            "{error}"
        );
        assert!(workers.iter().all(gone));
    }
}

#[test]
fn the_coordinators_death_ends_the_workers() {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let (mut child, workers) = endless_run("blsj");
        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        assert!(!child.wait().unwrap().success());
        eventually(|| workers.iter().all(gone).then_some(()));
    }
}
