//! A temporary folder in which the binary runs.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

use crate::fixture;

pub const BINARY: &str = env!("CARGO_BIN_EXE_ljcoord");

/// Any machine can seat these workers, and with them every machine gives reports of the same shape.
pub const TWO_WORKERS: &str = "--numa-nodes 2 --threads 2";

/// The flags that join the two small tables of `fixtures/inputs`.
pub const TABLES: &str = "--r customers.csv --s orders.csv --on id";

pub struct Folder {
    root: TempDir,
    machine_flags: &'static str,
}

impl Folder {
    /// Holds a copy of the fixtures' inputs and stored files. Its commands run on [`TWO_WORKERS`].
    pub fn new() -> Self {
        Self { machine_flags: TWO_WORKERS, ..Self::without_machine_flags() }
    }

    pub fn without_machine_flags() -> Self {
        let folder = Self { root: tempfile::tempdir().unwrap(), machine_flags: "" };
        for entry in ["inputs", "stored"].iter().flat_map(|part| fs::read_dir(fixture::path(part)).unwrap()) {
            let entry = entry.unwrap();
            fs::copy(entry.path(), folder.root.path().join(entry.file_name())).unwrap();
        }
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn read_text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    pub fn read_json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// The words of `line` are divided by white space, except between single quotes.
    pub fn output(&self, line: &str) -> Output {
        let words = line.split('\'').enumerate().flat_map(|(index, stretch)| {
            if index % 2 == 1 { vec![stretch] } else { stretch.split_whitespace().collect() }
        });
        let mut command = Command::new(BINARY);
        command.current_dir(&self.root).args(self.machine_flags.split_whitespace()).args(words);
        command.output().unwrap()
    }

    /// The standard output of a command that has to succeed.
    #[track_caller]
    pub fn text(&self, line: &str) -> String {
        let output = self.output(line);
        assert_eq!(output.status.code(), Some(0), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    /// The report of `run` or `lookup`, or that of the one join of a `compare`.
    #[track_caller]
    pub fn report(&self, line: &str) -> Value {
        let printed = self.json(line);
        printed.pointer("/results/0").unwrap_or(&printed).clone()
    }

    /// Asserts that each command exits with `status`, gives a reason, and prints no result.
    #[track_caller]
    pub fn assert_exits(&self, status: i32, lines: &[&str]) {
        for line in lines {
            let output = self.output(line);
            let error = String::from_utf8_lossy(&output.stderr);
            assert_eq!(output.status.code(), Some(status), "{line}: {error}");
            assert!(!error.is_empty(), "{line} gave no reason");
            assert!(output.stdout.is_empty(), "{line} printed a result");
        }
    }
}
