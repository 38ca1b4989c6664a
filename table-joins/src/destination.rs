//! Where the rows go: a file that appears whole or not at all, a stream such as standard output, or the library's caller.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use ljcoord_datasets::{Draft, SyncPolicy, folder_of};
use ljcoord_engine::cluster::ranks;
use ljcoord_engine::job::{Job, Machine};
use ljcoord_errors::Error;
use ljcoord_protocol::report::Transport;
use ljcoord_rows::write::Destination;
use ljcoord_tables::{Format, pattern_covers};

use crate::job::{Place, RowOutput};

/// `pairs.csv.gz` becomes `pairs-00001-of-00004.csv.gz`.
fn part(path: &Path, rank: usize, ranks: usize) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let (stem, endings) = name.split_at(name.find('.').unwrap_or(name.len()));
    path.with_file_name(format!("{stem}-{rank:05}-of-{ranks:05}{endings}"))
}

/// Where a file would be created, with the links in its folder's path followed.
fn resolved(path: &Path) -> io::Result<PathBuf> {
    Ok(folder_of(path).canonicalize()?.join(path.file_name().unwrap_or_default()))
}

/// Refuses, before any work, an output that cannot be written.
pub fn check_all(output: &RowOutput, machine: &Machine, job: &Job) -> Result<()> {
    let Some(path) = output.path() else { return Ok(()) };
    match (machine.transport, output.is_stream()) {
        (Transport::Shm, true) => {}
        (Transport::Shm, false) => check(path, job)?,
        (Transport::Mpi, to_stream) => {
            ensure!(
                !to_stream,
                Error::usage("across MPI ranks, each writes a part of its own; give --output a file's name")
            );
            let count = ranks(machine).len();
            (0..count).try_for_each(|rank| check(&part(path, rank, count), job))?
        }
    }
    output.format().map(drop)
}

/// Refuses a file that has no folder or would change an input.
fn check(path: &Path, job: &Job) -> Result<()> {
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
        !job.inputs.paths().any(|input| pattern_covers(input, path)),
        Error::usage("--output would match the pattern of an input; give it another name")
    );
    ensure!(
        job.measurement.trace.as_deref().and_then(|trace| resolved(trace).ok()) != Some(place),
        Error::usage("--output and --trace name one file; give it to only one")
    );
    Ok(())
}

/// An output that is open, and so far without a name.
pub struct Target {
    pub destination: Destination,
    pub format: Format,
    /// There is none if the rows go to the caller.
    pub file: Option<Arc<File>>,
    draft: Option<Draft>,
}

impl Target {
    pub fn open(output: &RowOutput) -> Result<Self> {
        let format = output.format()?;
        let (destination, file, draft) = match &output.place {
            Place::Caller(receiver) => (Destination::Caller(receiver.clone()), None, None),
            Place::Path(_) if output.is_standard_output() => {
                let file = io::stdout().as_fd().try_clone_to_owned()?.into();
                (Destination::Stream("standard output".into()), Some(file), None)
            }
            Place::Path(path) if output.is_stream() => {
                // A descriptor that the shell has opened with `>>` must keep what its file holds.
                let file = File::options().append(true).open(path);
                let file = file.with_context(|| format!("cannot write {}", path.display()))?;
                (Destination::Stream(path.display().to_string()), Some(file), None)
            }
            Place::Path(path) => {
                let draft = Draft::create(path)?;
                (Destination::File(path.clone()), Some(draft.file.try_clone()?), Some(draft))
            }
        };
        Ok(Self { destination, format, file: file.map(Arc::new), draft })
    }

    /// One rank's part of an output file.
    pub fn open_part(output: &RowOutput, rank: usize, ranks: usize) -> Result<Self> {
        let whole = output.path().context("only a file is written in parts")?;
        Self::open(&RowOutput { place: Place::Path(part(whole, rank, ranks)), ..output.clone() })
    }

    /// Fails if a write of this process has been lost. Returns the seconds that any sync took.
    pub fn confirm(&self, sync: SyncPolicy) -> Result<f64> {
        self.destination.confirm(self.file.as_deref(), sync)
    }

    /// Gives a file its name, now that all its writers have confirmed it.
    pub fn publish(self) -> Result<()> {
        self.draft.map_or(Ok(()), Draft::publish)
    }
}
