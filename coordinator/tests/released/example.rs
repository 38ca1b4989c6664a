//! The example program, which calls `init` and so is its own workers.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::folder::BINARY;

/// Whether `program` is at least as new as every source that cargo's dep-info file lists for it.
fn is_fresh(program: &Path) -> bool {
    let modified = |path: &Path| path.metadata().and_then(|metadata| metadata.modified()).ok();
    let Some(built) = modified(program) else { return false };
    let rule = fs::read_to_string(program.with_extension("d")).unwrap_or_default();
    let Some((_, sources)) = rule.split_once(": ") else { return false };
    sources
        .split_whitespace()
        .all(|source| modified(Path::new(source)).is_some_and(|changed| changed <= built))
}

/// A plain `cargo test` has built the example. One that names this target has not, so it is built here,
/// with the features of this build so that cargo can reuse the libraries.
fn built_example() -> PathBuf {
    let profile_folder = Path::new(BINARY).parent().unwrap();
    let program = profile_folder.join("examples/join");
    if is_fresh(&program) {
        return program;
    }
    let profile = profile_folder.file_name().unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
    cargo.args(["build", "--offline", "--workspace", "--example", "join"]);
    cargo.arg("--target-dir").arg(profile_folder.parent().unwrap());
    cargo.arg("--profile").arg(if profile == "debug" { "test".as_ref() } else { profile });
    cargo.args(cfg!(not(feature = "hwloc")).then_some("--no-default-features"));
    cargo.args(cfg!(feature = "mpi").then_some("--features=ljcoord/mpi"));
    let output = cargo.output().unwrap();
    assert!(output.status.success(), "cannot build the example: {}", String::from_utf8_lossy(&output.stderr));
    program
}

#[test]
fn the_example_prints_its_matches_in_key_order() {
    let output = Command::new(built_example()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout).unwrap();
    let mut lines: Vec<_> = text.lines().collect();
    // The second and third lines are of one key, so they may come in either order.
    lines[1..3].sort_unstable();
    assert_eq!(
        lines,
        [
            "3 matches",
            "customer row 2 has order row 0",
            "customer row 2 has order row 2",
            "customer row 0 has order row 1",
        ]
    );
}
