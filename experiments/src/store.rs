//! The store: the file `results.jsonl`, which holds everything that a report is drawn from.
//!
//! It is a log of [`Record`]s, one JSON object a line, and replaying it gives the [`Results`]:
//!
//! ```text
//! {"schema":1,"kind":"setup","version":"0.2.0","commit":"1a2b3c4",...}
//! {"schema":1,"kind":"plan","name":"fanout","points":[...],...}
//! {"schema":1,"kind":"verified","data":"run --seed 1 --size 8M","answer":{...}}
//! {"schema":1,"kind":"run","point":"run blsj --seed 1 --size 8M","sample":{...},...}
//! {"schema":1,"kind":"run","poi         <- cut short by a kill: readers ignore it, the next sweep removes it
//! ```
//!
//! # Invariants
//!
//! - The first line, and no other, is the setup. Only a sweep with the same [`Setup::identity`] may append.
//! - Complete lines are never changed. A file that is damaged, foreign or of another schema is left as it is.
//! - One sweep writes at a time, and holds a [`Lock`]. Readers need none.
//! - A field may be added without a new schema, provided that files without it can still be read.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use ljcoord_datasets::SyncPolicy;
use ljcoord_errors::Error;
use serde::{Deserialize, Serialize};

use crate::lock::Lock;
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
    _lock: Lock,
    path: PathBuf,
    pub results: Results,
}

impl Store {
    /// Opens the folder's results for appending, or starts them with `setup` if there are none.
    pub fn open(folder: &Path, setup: &Setup) -> Result<Self> {
        let path = folder.join(FILE);
        let unwritable = || format!("cannot write to {path:?}; give another --out");
        fs::create_dir_all(folder).with_context(unwritable)?;
        ensure!(!path.exists() || path.is_file(), unwritable());
        let mut file =
            File::options().read(true).append(true).create(true).open(&path).with_context(unwritable)?;
        let lock = Lock::take(&file, folder)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).with_context(|| format!("cannot read {path:?}"))?;
        let stored = parse(&path, &bytes)?;
        if let Some(stored) = &stored {
            same_setup(folder, &stored.setup, setup)?;
        }
        file.set_len(complete_lines(&bytes).len() as u64).with_context(unwritable)?;
        let fresh = stored.is_none();
        let mut store =
            Self { file, _lock: lock, path, results: stored.unwrap_or_else(|| Results::new(setup.clone())) };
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
        // The record is parsed back from its line, so that this sweep's report has the same numbers, to the
        // last digit, as one that is later redrawn from the file.
        self.results.add(serde_json::from_slice(&line)?);
        Ok(())
    }

    /// Waits for the disk, so that a crash of the machine loses nothing before this call.
    pub fn sync(&self) -> Result<()> {
        let saved = SyncPolicy::Always.confirm(&self.file).map(drop);
        saved.with_context(|| format!("cannot save {:?}; make room, and the same command resumes", self.path))
    }
}

/// Reads a folder's results. It takes no lock, so a sweep that is still running can be drawn.
pub fn read(folder: &Path) -> Result<Results> {
    let path = folder.join(FILE);
    let missing = || format!("{folder:?} has no results; name a folder that `ljcoord experiment` wrote");
    ensure!(path.is_file(), missing());
    let bytes = fs::read(&path).with_context(|| format!("cannot read {path:?}"))?;
    parse(&path, &bytes)?.with_context(missing)
}

/// The bytes up to the last line end. Whatever follows it is a line that a kill cut short.
fn complete_lines(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1)]
}

/// Replays the complete lines of a file. None if it has none yet.
fn parse(path: &Path, bytes: &[u8]) -> Result<Option<Results>> {
    let foreign = || format!("{path:?} is not a results file of ljcoord; use another folder");
    ensure!(bytes.iter().zip(OPENING).all(|(a, b)| a == b), foreign());
    let mut results = None::<Results>;
    for (line, number) in complete_lines(bytes).split_inclusive(|&byte| byte == b'\n').zip(1..) {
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
    Ok(results)
}

fn same_setup(folder: &Path, stored: &Setup, now: &Setup) -> Result<(), Error> {
    match stored.identity().into_iter().zip(now.identity()).find(|(stored, now)| stored != now) {
        Some(((what, stored), (_, now))) => Err(Error::usage(format!(
            "the results in {folder:?} have the {what} {stored:?}, not {now:?}; give another --out, so that they do not mix"
        ))),
        None => Ok(()),
    }
}
