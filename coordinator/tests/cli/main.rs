//! Tests through the real binary, with real worker processes.

mod answers;
mod binding;
mod containers;
mod failures;
mod files;
mod filters;
mod indexed;
mod layers;
mod library;
mod memory;
mod network_files;
mod numa;
mod packing;
mod paper;
mod predictions;
#[cfg(feature = "mpi")]
#[path = "../common/ranks.rs"]
mod ranks;
mod registry;
mod relations;
mod reports;
mod rivals;
mod row_numbers;
mod semi_filter;
mod settings;
mod shuffle_study;
mod transports;

use std::path::Path;
use std::process::Command;

use serde_json::Value;

const BINARY: &str = env!("CARGO_BIN_EXE_ljcoord");

fn command(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.current_dir(folder).args(line.split_whitespace());
    command
}

/// Runs under a shell's `ulimit` command.
fn limited(limit: &str, line: &str) -> std::process::Output {
    Command::new("sh").args(["-c", &format!("{limit} && exec \"$0\" {line}"), BINARY]).output().unwrap()
}

fn stdout_in(folder: &Path, line: &str) -> String {
    let output = command(folder, line).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn json_in(folder: &Path, line: &str) -> Value {
    serde_json::from_str(&stdout_in(folder, &format!("{line} --json"))).unwrap()
}

fn json(line: &str) -> Value {
    json_in(Path::new("."), line)
}

/// The name and family of every join.
fn algorithms() -> Vec<(String, String)> {
    let word = |row: &Value, field: &str| row[field].as_str().unwrap().to_owned();
    json("list").as_array().unwrap().iter().map(|row| (word(row, "name"), word(row, "family"))).collect()
}

fn answer(report: &Value) -> (u64, u64) {
    (report["matches"].as_u64().unwrap(), report["checksum"].as_str().unwrap().parse().unwrap())
}

/// Asserts the exit status, and one line of error that contains `cause`.
fn refuses(folder: &Path, line: &str, status: i32, cause: &str) {
    let output = command(folder, line).output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{line}: {error}");
    // On a machine with several nodes, `--numa-nodes 1` first gets a note on the others.
    let lines = error.lines().filter(|line| !line.starts_with("note: the CPUs of real nodes")).count();
    assert!(lines == 1 && error.contains(cause) && output.stdout.is_empty(), "{line}: {error}");
}

fn sosd(keys: &[u64]) -> Vec<u8> {
    [keys.len() as u64].iter().chain(keys).flat_map(|word| word.to_le_bytes()).collect()
}
