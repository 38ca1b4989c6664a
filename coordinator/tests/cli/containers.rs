//! Limits and privileges, as in containers and on shared servers.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::libc;
use seccompiler::SeccompCmpOp;
use serde_json::Value;

use crate::filters::{failing, where_argument};
use crate::{BINARY, answer, json, limited};

/// Runs `work` as on Linux before 5.14, which knows no advice from `MADV_POPULATE_READ` on.
fn on_an_old_kernel<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    failing(libc::SYS_madvise, where_argument(2, SeccompCmpOp::Ge, 22), libc::EINVAL, work)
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
fn a_job_of_many_threads_that_is_admitted_under_an_address_limit_runs() {
    let mut has_run = false;
    for kilobytes in (100_000..1_000_000).step_by(120_000) {
        let line = "--numa-nodes 2 --threads 64 run blsj --dataset sparse --size 500K --json";
        let output = limited(&format!("ulimit -v {kilobytes}"), line);
        let error = String::from_utf8_lossy(&output.stderr);
        if output.status.success() {
            assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["matches"], 500_000);
            has_run = true;
        } else {
            assert!(!has_run && error.lines().count() == 1, "{kilobytes}: {error}");
            assert!(error.contains("are available in `ulimit -v`"), "{kilobytes}: {error}");
        }
    }
    assert!(has_run);
}

#[cfg(feature = "mpi")]
#[test]
fn each_rank_has_an_address_limit_of_its_own() {
    // Each rank needs about 200 MB besides MPI's own addresses, and all together more than the limit.
    let ranks = crate::ranks::ranks(".".as_ref(), 4, "run blsj --size 10M --pack off --json");
    let mut words: Vec<_> = ranks.get_args().collect();
    let binary = words.iter().position(|&word| word == BINARY).unwrap();
    words.splice(
        binary..binary,
        ["sh", "-c", "ulimit -v 700000 && exec \"$@\"", "-"].map(std::ffi::OsStr::new),
    );
    let environment = ranks.get_envs().map(|(name, value)| (name, value.unwrap()));
    let output = Command::new("mpirun").envs(environment).args(words).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["r_rows"], 10_000_000);
}

#[test]
fn without_admission_only_the_kernel_refuses() {
    let error = |flag| {
        let output = limited("ulimit -v 500000", &format!("run blsj --size 100M {flag}"));
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(error("").contains("or give --no-admission"));
    assert!(error("--no-admission").contains("cannot map"));
    assert_eq!(json("--no-admission run blsj --dataset sparse --size 9K")["matches"], 9000);
}

#[test]
fn copies_that_a_launcher_has_started_say_that_they_work_alone() {
    let said = |variables: &[(&str, &str)], flags: &str| {
        let mut run = crate::command(".".as_ref(), &format!("{flags} run blsj --size 1K"));
        let output = run.envs(variables.iter().copied()).output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    for count in ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"] {
        let warning = said(&[(count, "4")], "");
        assert!(warning.lines().count() == 1 && warning.contains("4 copies"), "{warning}");
        assert!(warning.contains("--transport mpi"), "{warning}");
        assert_eq!(said(&[(count, "1")], ""), "");
    }
    // A batch script runs once, however many tasks its job has.
    assert_eq!(said(&[("SLURM_NTASKS", "4")], ""), "");
    if cfg!(feature = "mpi") {
        let alone = [("OMPI_MCA_ess_singleton_isolated", "1"), ("OMPI_MCA_btl", "self"), ("PMI_SIZE", "4")];
        assert!(
            said(&alone, "--transport mpi")
                .contains("4 copies of ljcoord, but MPI has made each a singleton")
        );
        assert!(said(&alone[..2], "--transport mpi").contains("is a singleton"));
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
