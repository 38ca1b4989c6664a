//! The files under `fixtures`.

use std::path::{Path, PathBuf};

use serde_json::Value;

pub fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released/fixtures").join(name)
}

pub fn text(name: &str) -> String {
    std::fs::read_to_string(path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
}

pub fn json(name: &str) -> Value {
    serde_json::from_str(&text(name)).unwrap()
}

/// The cases of a file whose lines are comments, or else `EXPECTED: ARGUMENTS`.
pub fn cases(name: &str) -> Vec<(String, String)> {
    let case = |line: &str| {
        let (expected, arguments) = line.split_once(": ").unwrap();
        (expected.to_owned(), arguments.to_owned())
    };
    let cases: Vec<_> = text(name).lines().filter(|line| !line.starts_with('#')).map(case).collect();
    assert!(!cases.is_empty(), "{name} has no cases");
    cases
}
