//! `--transport mpi`, with two ranks on this host.

use std::process::{Command, Output};

use serde_json::{Value, json};

use crate::fixture;
use crate::folder::{BINARY, Folder};
use crate::shape::assert_keeps_shape;
use crate::values::{assert_has, strings};

/// The ranks talk on the loopback interface alone.
const LAUNCHER_FLAGS: &str = "-n 2 --allow-run-as-root --oversubscribe --bind-to none --timeout 120 \
    --mca pml ob1 --mca btl self,tcp --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo \
    --mca odls_base_sigkill_timeout 0";

fn launch(folder: &Folder, line: &str) -> Output {
    let mut command = Command::new("mpirun");
    // Launchers that start together race for a shared session folder, so each gets its own.
    command.current_dir(folder.path("")).env("OMPI_MCA_orte_tmpdir_base", folder.path(""));
    command.args(LAUNCHER_FLAGS.split_whitespace()).arg(BINARY).args(line.split_whitespace());
    command.output().unwrap()
}

#[track_caller]
fn report(folder: &Folder, line: &str) -> Value {
    let output = launch(folder, &format!("{line} --threads 2 --json"));
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn the_report_names_the_hosts_and_an_index_is_partitioned_by_default() {
    let report = report(&Folder::new(), "--transport mpi run grmi-inlj --size 1K");
    let released = fixture::json("printed/run-indexed.json");
    assert_keeps_shape(&report, &released, "over MPI");
    let expected =
        json!({"transport": "mpi", "checksum": released["checksum"], "index": {"placement": "partition"}});
    assert_has(&report, &expected, "over MPI");
    assert_eq!(strings(&report["nodes"], "host").len(), 2);
}

#[test]
fn each_rank_writes_a_numbered_part_of_the_pairs() {
    let folder = Folder::new();
    report(&folder, "run blsj --r keys_uint64 --pairs --output pairs.csv --transport mpi");
    let parts = ["pairs-00000-of-00002.csv", "pairs-00001-of-00002.csv"].map(|name| folder.read_text(name));
    assert!(parts.iter().all(|part| part.starts_with("r_row,s_row\n")));
    assert_eq!(parts.iter().flat_map(|part| part.lines().skip(1)).count(), 40);
}

#[test]
fn the_job_exits_with_the_status_of_its_fault() {
    let folder = Folder::new();
    for (line, status) in [("run blsj --r absent", 1), ("run blsj --size 1K --numa-nodes 3", 2)] {
        assert_eq!(launch(&folder, &format!("--transport mpi {line}")).status.code(), Some(status), "{line}");
    }
}
