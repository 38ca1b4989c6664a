//! Where the rows go: a file that appears whole or not at all, or standard output.

use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ljcoord_datasets::write_whole;

use crate::cli::{Misuse, Run};

pub fn is_standard_output(path: &Path) -> bool {
    path == Path::new("-")
}

/// Where a file would be created, with the links in its folder's path followed.
fn resolved(path: &Path) -> io::Result<PathBuf> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    Ok(folder.canonicalize()?.join(path.file_name().unwrap_or_default()))
}

/// Refuses, before any work, an output that has no folder or would change an input.
pub fn check(path: &Path, options: &Run) -> Result<()> {
    if is_standard_output(path) {
        return Ok(());
    }
    let place =
        resolved(path).with_context(|| format!("cannot write {}; create its folder", path.display()))?;
    let identity = |path: &Path| path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
    let target = path.canonicalize().unwrap_or_else(|_| place.clone());
    for input in options.r.iter().chain(&options.s).filter_map(|input| identity(input)) {
        ensure!(
            !place.ancestors().chain(target.ancestors()).any(|path| identity(path) == Some(input)),
            Misuse(
                "--output would replace an input or lie in its folder of parts; give it another name".into()
            )
        );
    }
    ensure!(
        options.trace.as_deref().and_then(|trace| resolved(trace).ok()) != Some(place),
        Misuse("--output and --trace name one file; give it to only one".into())
    );
    Ok(())
}

pub fn write<T>(path: &Path, fill: impl FnOnce(&mut (dyn Write + Send)) -> Result<T>) -> Result<T> {
    if is_standard_output(path) {
        let outcome = fill(&mut io::stdout());
        let cause = outcome.as_ref().err().and_then(|error| error.downcast_ref::<io::Error>());
        if cause.is_some_and(|cause| cause.kind() == ErrorKind::BrokenPipe) {
            // The reader, such as `head`, has all it wants. The workers end with this process.
            std::process::exit(0);
        }
        return outcome.context("cannot write the rows to standard output");
    }
    let mut outcome = None;
    write_whole(path, |file| fill(file).map(|filled| outcome = Some(filled)))?;
    Ok(outcome.expect("a whole file was filled"))
}
