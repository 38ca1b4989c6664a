//! File systems that report a full disk late, make no nameless files and have no locks, as NFS and Lustre do.
//! These tests make the system calls fail. The guest `nfs` has a real server.

use std::fs;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use nix::libc;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use seccompiler::SeccompCmpOp;
use tempfile::TempDir;

use crate::filters::{failing, where_argument};
use crate::{command, json_in, refuses, stdout_in};

const TABLES: &str = "--r r.csv --s r.csv --on k";

/// A folder with the table `r.csv`, whose `rows` rows all have one key.
fn folder(rows: usize) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("r.csv"), format!("k,v\n{}", "1,a\n".repeat(rows))).unwrap();
    folder
}

fn names(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

fn on_a_full_server<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    failing(libc::SYS_fsync, Vec::new(), libc::ENOSPC, work)
}

fn without_nameless_files<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let flag = libc::O_TMPFILE as u64;
    failing(libc::SYS_openat, where_argument(2, SeccompCmpOp::MaskedEq(flag), flag), libc::EOPNOTSUPP, work)
}

fn wait_until(child: &mut Child, has_happened: impl Fn() -> bool) {
    while !has_happened() {
        assert!(child.try_wait().unwrap().is_none());
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn an_error_at_the_sync_leaves_the_old_file() {
    let folder = folder(9);
    for (line, file) in [
        (format!("run auto {TABLES} --sync always --output"), "streamed.csv"),
        (format!("run phj {TABLES} --sync always --output"), "stored.parquet"),
        (format!("run blsj {TABLES} --sync always --output"), "direct.arrow"),
        (format!("run blsj {TABLES} --how semi --sync always --output"), "marked.csv.gz"),
        ("gen sparse --size 9 --sync always --output".into(), "keys"),
        ("gen sparse --size 9 --sync always --output".into(), "keys.zst"),
        ("run blsj --size 9 --sync always --trace".into(), "trace.json"),
        ("topology --measure --bytes 1M --save".into(), "measured.json"),
    ] {
        let path = folder.path().join(file);
        fs::write(&path, "old").unwrap();
        let run = || command(folder.path(), &format!("--numa-nodes 2 {line} {file}")).output().unwrap();
        let output = without_nameless_files(|| on_a_full_server(run));
        let error = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{line}: {error}");
        assert!(error.contains(&format!("cannot write {file}: No space")), "{line}: {error}");
        assert_eq!(fs::read(&path).unwrap(), b"old", "{line}");
        fs::remove_file(path).unwrap();
        assert_eq!(names(folder.path()), ["r.csv"], "{line}");
    }
}

#[cfg(feature = "mpi")]
#[test]
fn no_part_gets_its_name_unless_the_ranks_have_synced_all() {
    let folder = folder(9);
    for data in [TABLES, "--size 9 --pairs"] {
        let line = format!("run blsj {data} --sync always --output out.csv --json");
        let run = || crate::ranks::ranks(folder.path(), 2, &line).output().unwrap();
        let output = without_nameless_files(|| on_a_full_server(run));
        assert!(
            String::from_utf8_lossy(&output.stderr).contains("No space") && !output.status.success(),
            "{output:?}"
        );
        assert_eq!(names(folder.path()), ["r.csv"]);

        let report: serde_json::Value = serde_json::from_slice(&without_nameless_files(run).stdout).unwrap();
        assert!(report["sync_seconds"].as_f64() > Some(0.0));
        let parts = ["out-00000-of-00002.csv", "out-00001-of-00002.csv"];
        assert_eq!(names(folder.path()), [parts[0], parts[1], "r.csv"]);
        parts.iter().for_each(|part| fs::remove_file(folder.path().join(part)).unwrap());
    }
}

#[test]
fn the_policy_decides_whether_a_file_is_synced_and_the_time_stands_apart() {
    let in_memory = tempfile::tempdir_in("/dev/shm").unwrap();
    for line in ["run blsj --size 9 --output out.csv", "gen sparse --size 9 --output keys"] {
        let run = |flag: &str| json_in(in_memory.path(), &format!("{line} {flag}"));
        assert_eq!(on_a_full_server(|| run("--sync never"))["sync_seconds"], 0.0);
        assert_eq!(on_a_full_server(|| run(""))["sync_seconds"], 0.0);
        assert!(run("--sync always")["sync_seconds"].as_f64() > Some(0.0));
        // A file system that does not say what it is may be any.
        assert!(
            failing(libc::SYS_fstatfs, Vec::new(), libc::ENOSYS, || run(""))["sync_seconds"].as_f64()
                > Some(0.0)
        );
        // One that cannot sync has not lost anything.
        failing(libc::SYS_fsync, Vec::new(), libc::EINVAL, || run("--sync always"));
    }
    let report = json_in(in_memory.path(), "run blsj --size 9 --output out.csv --sync always");
    assert!(report["stages"].as_array().unwrap().iter().all(|stage| stage["name"] != "sync"));
}

#[test]
fn a_draft_with_a_name_goes_with_its_process() {
    let folder = folder(30_000);
    let line = format!("run blsj {TABLES} --pairs --output out.arrow");
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        let mut child = without_nameless_files(|| command(folder.path(), &line).spawn().unwrap());
        let is_written =
            |name: &String| fs::metadata(folder.path().join(name)).is_ok_and(|file| file.len() > 1 << 20);
        wait_until(&mut child, || names(folder.path()).iter().any(is_written));
        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        assert_eq!(
            std::os::unix::process::ExitStatusExt::signal(&child.wait().unwrap()),
            Some(signal as i32)
        );
        assert_eq!(names(folder.path()), ["r.csv"]);
    }
    for fault in
        ["coordinator:partition:panic", "0:partition:panic"].iter().filter(|_| cfg!(debug_assertions))
    {
        let output =
            without_nameless_files(|| command(folder.path(), &line).env("LJCOORD_FAULT", fault).output());
        assert_eq!(output.unwrap().status.code(), Some(1));
        assert_eq!(names(folder.path()), ["r.csv"]);
    }
}

const SWEEP: &str = "experiment fanout --quick --base-size 20K --out results";

#[test]
fn a_sweep_and_its_report_fail_on_a_full_server() {
    let folder = folder(0);
    on_a_full_server(|| refuses(folder.path(), SWEEP, 1, "No space"));
    stdout_in(folder.path(), SWEEP);
    let page = folder.path().join("results/index.html");
    let old = fs::read_to_string(&page).unwrap() + "<!-- the older page -->";
    fs::write(&page, &old).unwrap();
    on_a_full_server(|| refuses(folder.path(), "report results", 1, "No space"));
    assert_eq!(fs::read_to_string(page).unwrap(), old);
}

#[test]
fn without_flock_one_sweep_writes_at_a_time_and_a_killed_one_is_resumed() {
    let folder = folder(0);
    let lock = folder.path().join("results/results.lock");
    failing(libc::SYS_flock, Vec::new(), libc::ENOSYS, || {
        let mut first =
            command(folder.path(), SWEEP).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        wait_until(&mut first, || lock.is_symlink());
        kill(Pid::from_raw(first.id() as i32), Signal::SIGSTOP).unwrap();
        refuses(folder.path(), SWEEP, 1, "another sweep");
        first.kill().and_then(|()| first.wait()).unwrap();
        assert!(lock.is_symlink());
        stdout_in(folder.path(), SWEEP);
    });
    assert!(!lock.is_symlink() && folder.path().join("results/index.html").exists());
}
