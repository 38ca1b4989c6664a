//! Reading the small files in which the kernel tells its state. One that is missing counts as empty.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};

pub(crate) fn text(path: impl AsRef<Path>) -> String {
    read_to_string(path).unwrap_or_default()
}

pub(crate) fn number(path: PathBuf) -> Option<u64> {
    text(path).trim().parse().ok()
}
