//! Where the rows go: a file that appears whole or not at all, or standard output.

use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ljcoord_datasets::write_whole;
use ljcoord_errors::{Error, ErrorKind};

use crate::job::Job;

/// Where a file would be created, with the links in its folder's path followed.
fn resolved(path: &Path) -> io::Result<PathBuf> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    Ok(folder.canonicalize()?.join(path.file_name().unwrap_or_default()))
}

/// Refuses, before any work, an output that has no folder or would change an input.
pub fn check(path: &Path, job: &Job) -> Result<()> {
    let place =
        resolved(path).with_context(|| format!("cannot write {}; create its folder", path.display()))?;
    let identity = |path: &Path| path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
    let target = path.canonicalize().unwrap_or_else(|_| place.clone());
    for input in job.inputs.paths().filter_map(identity) {
        ensure!(
            !place.ancestors().chain(target.ancestors()).any(|path| identity(path) == Some(input)),
            Error::usage(
                "--output would replace an input or lie in its folder of parts; give it another name"
            )
        );
    }
    ensure!(
        job.measurement.trace.as_deref().and_then(|trace| resolved(trace).ok()) != Some(place),
        Error::usage("--output and --trace name one file; give it to only one")
    );
    Ok(())
}

pub fn to_standard_output<T>(fill: impl FnOnce(&mut (dyn Write + Send)) -> Result<T>) -> Result<T> {
    fill(&mut io::stdout()).map_err(|error| {
        if error.downcast_ref::<io::Error>().is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe) {
            // The reader, such as `head`, has all that it wants.
            return Error::new(ErrorKind::Interrupted, "standard output was closed").into();
        }
        error.context("cannot write the rows to standard output")
    })
}

pub fn to_file<T>(path: &Path, fill: impl FnOnce(&mut (dyn Write + Send)) -> Result<T>) -> Result<T> {
    let mut outcome = None;
    write_whole(path, |file| fill(file).map(|filled| outcome = Some(filled)))?;
    Ok(outcome.expect("a whole file was filled"))
}
