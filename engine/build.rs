//! Names the build by its commit.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

fn main() {
    println!("cargo::rustc-env=LJCOORD_COMMIT={}", commit());
}

/// The commit of the workspace. If its sources differ from that, or git does not know them, a digest of
/// them follows, so that two different builds never have one name.
fn commit() -> String {
    let workspace = Path::new("..");
    if !workspace.join("joins/Cargo.toml").is_file() {
        // A packaged crate has left its workspace, and its version names it.
        return "packaged".into();
    }
    let sources = sources(workspace);
    let git_files = ["HEAD", "logs/HEAD"]
        .map(|name| git(&["rev-parse", "--git-path", name]).map(|path| workspace.join(path)));
    for path in sources.iter().chain(git_files.iter().flatten()).filter(|path| path.exists()) {
        println!("cargo::rerun-if-changed={}", path.display());
    }
    let commit = git(&["rev-parse", "--short=12", "HEAD"]).filter(|_| workspace.join(".git").exists());
    let mut status = vec!["status", "--porcelain", "--"];
    status.extend(sources.iter().filter_map(|path| path.strip_prefix(workspace).ok()?.to_str()));
    if let Some(commit) = commit.as_ref().filter(|_| git(&status).is_some_and(|changes| changes.is_empty())) {
        return commit.clone();
    }
    let mut digest = DefaultHasher::new();
    sources.iter().for_each(|path| hash_files(path, &mut digest));
    format!("{}+{:08x}", commit.unwrap_or("unknown".into()), digest.finish() as u32)
}

/// The files and folders from which the program is compiled.
fn sources(workspace: &Path) -> Vec<PathBuf> {
    let mut sources = vec![workspace.join("Cargo.toml"), workspace.join("Cargo.lock")];
    for folder in entries(workspace).into_iter().filter(|folder| folder.join("Cargo.toml").is_file()) {
        sources.extend(["Cargo.toml", "src", "sweeps"].map(|name| folder.join(name)));
    }
    sources
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut entries: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    entries.sort();
    entries
}

fn hash_files(path: &Path, digest: &mut DefaultHasher) {
    fs::read(path).ok().hash(digest);
    entries(path).iter().for_each(|entry| hash_files(entry, digest));
}

/// What git prints in the workspace, if it is installed and succeeds.
fn git(args: &[&str]) -> Option<String> {
    let output = Command::new("git").args(["--no-optional-locks", "-C", ".."]).args(args).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().into())
}
