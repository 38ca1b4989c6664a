//! `results.jsonl`: only ever appended to, by one sweep at a time.

use std::fs::{self, File, TryLockError};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::BadUsage;
use crate::results::{Record, Results};
use crate::setup::Setup;

const FILE: &str = "results.jsonl";
const SCHEMA: u32 = 1;
/// How every line starts.
const OPENING: &[u8] = b"{\"schema\":";

#[derive(Serialize)]
struct Line<'a> {
    schema: u32,
    #[serde(flatten)]
    record: &'a Record,
}

#[derive(Deserialize)]
struct Versioned {
    schema: u32,
}

/// The open, locked file, and all that it holds.
pub struct Store {
    file: File,
    path: PathBuf,
    pub results: Results,
}

impl Store {
    pub fn open(folder: &Path, setup: &Setup) -> Result<Self> {
        let path = folder.join(FILE);
        let unwritable = || format!("cannot write to {path:?}; give another --out");
        fs::create_dir_all(folder).with_context(unwritable)?;
        ensure!(!path.exists() || path.is_file(), unwritable());
        let mut file =
            File::options().read(true).append(true).create(true).open(&path).with_context(unwritable)?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("another sweep is writing to {folder:?}; wait for it, or give another --out")
            }
            Err(TryLockError::Error(error)) => {
                bail!("cannot lock {path:?} ({error}); put --out on a file system with locks")
            }
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).with_context(|| format!("cannot read {path:?}"))?;
        let (stored, whole) = parse(&path, &bytes)?;
        if let Some(stored) = &stored {
            same_setup(folder, &stored.setup, setup)?;
        }
        file.set_len(whole as u64).with_context(unwritable)?;
        let fresh = stored.is_none();
        let mut store = Self { file, path, results: stored.unwrap_or_else(|| Results::new(setup.clone())) };
        if fresh {
            store.append(Record::Setup(setup.clone()))?;
        }
        Ok(store)
    }

    pub fn append(&mut self, record: Record) -> Result<()> {
        let mut line = serde_json::to_vec(&Line { schema: SCHEMA, record: &record })?;
        line.push(b'\n');
        let path = &self.path;
        self.file
            .write_all(&line)
            .with_context(|| format!("cannot append to {path:?}; make room, and the same command resumes"))?;
        // What was read back is used, so that a redrawn report is the same to the last digit.
        self.results.add(serde_json::from_slice(&line)?);
        Ok(())
    }

    /// Waits for the disk, so that a crash of the machine loses nothing before this call.
    pub fn sync(&self) -> Result<()> {
        self.file.sync_data().with_context(|| format!("cannot save {:?}; check the disk", self.path))
    }
}

/// Takes no lock, so a sweep that is still running can be drawn.
pub fn read(folder: &Path) -> Result<Results> {
    let path = folder.join(FILE);
    let missing = || format!("{folder:?} has no results; name a folder that `ljcoord experiment` wrote");
    ensure!(path.is_file(), missing());
    let bytes = fs::read(&path).with_context(|| format!("cannot read {path:?}"))?;
    parse(&path, &bytes)?.0.with_context(missing)
}

/// The results and the length of their lines. A last line without its end was torn by a kill.
fn parse(path: &Path, bytes: &[u8]) -> Result<(Option<Results>, usize)> {
    let whole = bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
    let foreign = || format!("{path:?} is not a results file of ljcoord; use another folder");
    ensure!(bytes.iter().zip(OPENING).all(|(a, b)| a == b), foreign());
    let mut results = None::<Results>;
    for (line, number) in bytes[..whole].split_inclusive(|&byte| byte == b'\n').zip(1..) {
        let damaged =
            || format!("line {number} of {path:?} is damaged; delete that line, or use another folder");
        let Versioned { schema } = serde_json::from_slice(line).with_context(damaged)?;
        ensure!(
            schema == SCHEMA,
            "{path:?} has results of schema {schema}, not {SCHEMA}; use the ljcoord that wrote it"
        );
        match (serde_json::from_slice(line).with_context(damaged)?, &mut results) {
            (Record::Setup(setup), None) => results = Some(Results::new(setup)),
            (Record::Setup(_), Some(_)) => {
                bail!("line {number} of {path:?} starts other results; give each its own folder")
            }
            (record, Some(results)) => results.add(record),
            (_, None) => bail!(foreign()),
        }
    }
    Ok((results, whole))
}

fn same_setup(folder: &Path, stored: &Setup, now: &Setup) -> Result<(), BadUsage> {
    match stored.identity().into_iter().zip(now.identity()).find(|(stored, now)| stored != now) {
        Some(((what, stored), (_, now))) => Err(BadUsage(format!(
            "the results in {folder:?} have the {what} {stored:?}, not {now:?}; give another --out, so that they do not mix"
        ))),
        None => Ok(()),
    }
}
