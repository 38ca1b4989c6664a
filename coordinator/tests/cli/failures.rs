//! Bad usage and deaths.

use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rand::{Rng, SeedableRng};

use crate::{command, refuses};

#[test]
fn bad_usage_and_impossible_jobs_get_one_line() {
    for (line, status, cause) in [
        ("run blsk", 2, "did you mean 'blsj'"),
        ("--numa-nodes 0 run blsj", 2, "from 1 to 256"),
        ("--numa-nodes 3 --threads 2 run blsj", 2, "--threads 2"),
        ("run blsj --size lots", 2, "whole number"),
        ("run blsj --sigma NaN", 2, "from 0 to 10"),
        ("run blsj --size 10 --s keys", 2, "--s needs --r"),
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
    let workers = workers_of(&child);
    (child, workers)
}

/// The two workers of a coordinator, once it has started them.
fn workers_of(child: &Child) -> Vec<Pid> {
    let is_worker = |pid: &Pid| stat(*pid).is_some_and(|fields| fields[1] == child.id().to_string());
    eventually(|| {
        let pids = std::fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        Some(pids.map(Pid::from_raw).filter(is_worker).collect::<Vec<_>>())
            .filter(|workers| workers.len() == 2)
    })
}

/// A process's state, its parent, and so on.
fn stat(pid: Pid) -> Option<Vec<String>> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    Some(stat.rsplit_once(") ")?.1.split(' ').map(String::from).collect())
}

fn gone(pid: &Pid) -> bool {
    stat(*pid).is_none_or(|fields| fields[0] == "Z")
}

/// Kills a worker or the coordinator at seeded moments.
fn kill_at_random(kills: u64) {
    let list = crate::json("list");
    let names: Vec<_> = list.as_array().unwrap().iter().map(|row| row["name"].as_str().unwrap()).collect();
    for seed in 0..kills {
        let mut rng = rand_xoshiro::SplitMix64::seed_from_u64(seed);
        let (child, workers) = endless_run(names[rng.random_range(0..names.len())]);
        std::thread::sleep(Duration::from_micros(rng.random_range(0..150_000)));
        let victim = workers.get(rng.random_range(0..3));
        kill(victim.copied().unwrap_or(Pid::from_raw(child.id() as i32)), Signal::SIGKILL).unwrap();
        let output = child.wait_with_output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        let named =
            output.status.code() == Some(1) && error.contains("died in stage") && error.contains("SIGKILL");
        assert!(named || victim.is_none(), "seed {seed}: {error}");
        eventually(|| workers.iter().all(gone).then_some(()));
    }
}

#[test]
fn a_few_random_kills_leave_nothing() {
    kill_at_random(15);
}

#[test]
#[ignore = "the soak test, which takes minutes"]
fn soak() {
    kill_at_random(1000);
}

#[cfg(debug_assertions)]
#[test]
fn a_fault_in_any_stage_is_named() {
    for algorithm in crate::json("list").as_array().unwrap() {
        let line = format!(
            "--numa-nodes 3 run {} --size 5K --models separate --shuffle ring-sync",
            algorithm["name"].as_str().unwrap()
        );
        let report = crate::json(&line);
        let stages = report["stages"].as_array().unwrap().iter().map(|stage| stage["name"].as_str().unwrap());
        // Training is the coordinator's own, and most sort joins do `join` within the stage before.
        for stage in stages
            .filter(|&stage| {
                stage != "train"
                    && (stage != "join" || algorithm["family"] == "hash" || line.contains("lsj "))
            })
            .chain(["setup", "load"])
        {
            for (fault, signal) in [("kill", "SIGKILL"), ("panic", "SIGABRT")] {
                let output = command(Path::new("."), &line)
                    .env("LJCOORD_FAULT", format!("1:{stage}:{fault}"))
                    .output()
                    .unwrap();
                let error = String::from_utf8_lossy(&output.stderr);
                assert!(
                    error.contains(&format!("node 1 died in stage {stage}")) && error.contains(signal),
                    "{error}"
                );
                assert_eq!((output.status.code(), error.lines().count()), (Some(1), 1), "{error}");
            }
        }
    }
}

#[cfg(debug_assertions)]
#[test]
fn a_panic_in_any_process_is_one_line_that_asks_for_a_report() {
    for (fault, flags) in
        [("coordinator:setup", ""), ("coordinator:write", "--output -"), ("1:write", "--output -")]
    {
        let mut run = command(Path::new("."), &format!("--numa-nodes 2 run blsj --size 5K {flags}"));
        // Standard error closes only when all workers have gone too.
        let output =
            run.env("LJCOORD_FAULT", format!("{fault}:panic")).env("RUST_BACKTRACE", "1").output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert_eq!((output.status.code(), error.lines().count()), (Some(1), 1), "{error}");
        assert!(error.starts_with("error: internal error: "), "{error}");
        assert!(error.contains(".rs:") && error.contains("injected fault; please report this"), "{error}");
    }
}

#[test]
fn workers_keep_no_descriptor_that_they_inherit() {
    let folder = tempfile::tempdir().unwrap();
    let keys = folder.path().join("keys");
    std::fs::write(&keys, crate::sosd(&[5, 6, 6])).unwrap();
    let with_keys_open = |line: &str| {
        let mut shell = std::process::Command::new("sh");
        shell
            .args([
                "-c",
                &format!("exec \"$0\" --numa-nodes 2 run blsj --r /dev/fd/7 {line} 7<\"$1\""),
                crate::BINARY,
            ])
            .arg(&keys);
        shell
    };
    let report = serde_json::from_slice(&with_keys_open("--json").output().unwrap().stdout).unwrap();
    assert_eq!(crate::answer(&report), (5, 9));

    let mut child = with_keys_open("--repeat 1000000").spawn().unwrap();
    for worker in workers_of(&child) {
        eventually(|| {
            std::fs::read_to_string(format!("/proc/{worker}/maps")).unwrap().contains("rw-s").then_some(())
        });
        assert!(
            std::fs::read_link(format!("/proc/{worker}/fd/7")).ok() != Some(keys.canonicalize().unwrap())
        );
    }
    child.kill().and_then(|()| child.wait()).unwrap();
}

#[cfg(debug_assertions)]
#[test]
fn a_stopped_worker_runs_into_the_timeout() {
    let mut line = command(Path::new("."), "--numa-nodes 2 --timeout 3 run blsj --size 5K");
    // Standard error closes only when the stopped worker has gone too.
    let output = line.env("LJCOORD_FAULT", "1:partition:stop").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("nodes [1] did not finish stage partition"));
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn a_closed_output_pipe_is_no_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output =
        command(Path::new("."), "--numa-nodes 2 run blsj --size 5K").stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());
}

#[test]
fn segments_have_no_name_for_others_to_open() {
    let (mut child, workers) = endless_run("blsj");
    let maps = eventually(|| {
        std::fs::read_to_string(format!("/proc/{}/maps", workers[0]))
            .ok()
            .filter(|maps| maps.contains("rw-s"))
    });
    child.kill().and_then(|()| child.wait()).unwrap();
    assert!(
        maps.lines()
            .filter(|line| line.contains("rw-s"))
            .all(|line| line.ends_with("/memfd:ljcoord (deleted)"))
    );
}

#[test]
fn the_coordinators_death_ends_the_workers() {
    for signal in [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGINT] {
        let (mut child, workers) = endless_run("blsj");
        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        assert!(!child.wait().unwrap().success());
        eventually(|| workers.iter().all(gone).then_some(()));
    }
}
