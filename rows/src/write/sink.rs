//! Where encoded groups of rows go: to the output at once, to the output in their turn, or aside for later.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use ljcoord_datasets::folder_of;
use ljcoord_shm::Turnstile;
use ljcoord_tables::GroupInfo;
use nix::sys::signal::{SigSet, Signal};
use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;

use crate::control::{Control, Counter, Turns, output_closed, stopped};

/// Past `ulimit -f`, this thread's writes then fail instead of ending the process.
pub(crate) fn block_size_signal() -> Result<()> {
    Ok(SigSet::from(Signal::SIGXFSZ).thread_block()?)
}

pub(crate) trait Append: Sync {
    fn append(&self, bytes: &[u8], group: GroupInfo) -> Result<()>;
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Destination {
    /// The draft of the file with this path.
    File(PathBuf),
    StandardOutput,
}

/// A group's offset in the output, and what the footer says of it.
pub type PlacedGroup = (u64, GroupInfo);

/// One process's access to the output, which all processes have open.
pub struct Sink {
    file: File,
    pub(crate) destination: Destination,
    pub(crate) control: Arc<Control>,
    placed: Mutex<Vec<PlacedGroup>>,
}

impl Sink {
    pub fn new(file: File, destination: Destination, control: Arc<Control>) -> Self {
        Self { file, destination, control, placed: Mutex::default() }
    }

    /// Appends `bytes` in one piece, and returns their offset.
    pub fn write(&self, bytes: &[u8]) -> Result<u64> {
        block_size_signal()?;
        let offset = self.control.add(Counter::OutputBytes, bytes.len() as u64);
        match &self.destination {
            Destination::File(path) => self
                .file
                .write_all_at(bytes, offset)
                .with_context(|| format!("cannot write {}", path.display()))?,
            Destination::StandardOutput => self.write_to_stream(bytes)?,
        }
        Ok(offset)
    }

    fn write_to_stream(&self, bytes: &[u8]) -> Result<()> {
        let lock = self.control.turns(Turns::Stream);
        ensure!(lock.wait(lock.draw()), stopped());
        let written = (&self.file).write_all(bytes);
        lock.pass();
        match written {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(output_closed().into()),
            written => written.context("cannot write the rows to standard output"),
        }
    }

    /// The groups that this process has appended.
    pub fn take_groups(&self) -> Vec<PlacedGroup> {
        std::mem::take(&mut self.placed.lock().expect("a panic ends the process"))
    }
}

impl Append for Sink {
    fn append(&self, bytes: &[u8], group: GroupInfo) -> Result<()> {
        let offset = self.write(bytes)?;
        self.placed.lock().expect("a panic ends the process").push((offset, group));
        Ok(())
    }
}

/// Groups that belong after others which are not written yet. Beyond a few, they wait in a nameless file.
pub(crate) struct Spool {
    folder: PathBuf,
    waiting: Mutex<Waiting>,
}

struct Waiting {
    bytes: SpooledTempFile,
    /// The length of each group, and its description.
    groups: Vec<(usize, GroupInfo)>,
}

impl Spool {
    pub fn beside(destination: &Destination) -> Self {
        const MOST_IN_MEMORY: usize = 16 << 20;
        let folder = match destination {
            Destination::File(path) => folder_of(path).into(),
            Destination::StandardOutput => std::env::temp_dir(),
        };
        let bytes = tempfile::spooled_tempfile_in(MOST_IN_MEMORY, &folder);
        Self { folder, waiting: Mutex::new(Waiting { bytes, groups: Vec::new() }) }
    }

    fn cannot_keep(&self) -> String {
        format!("cannot write the rows that come last to {}", self.folder.display())
    }

    /// Appends all groups to `sink`, in their order.
    pub fn drain(&self, sink: &Sink) -> Result<()> {
        let Waiting { bytes, groups } = &mut *self.waiting.lock().expect("a panic ends the process");
        bytes.rewind()?;
        let mut buffer = Vec::new();
        for (length, group) in groups.drain(..) {
            buffer.resize(length, 0);
            bytes.read_exact(&mut buffer).with_context(|| self.cannot_keep())?;
            sink.append(&buffer, group)?;
        }
        bytes.rewind()?;
        Ok(bytes.set_len(0)?)
    }
}

impl Append for Spool {
    fn append(&self, bytes: &[u8], group: GroupInfo) -> Result<()> {
        block_size_signal()?;
        let mut waiting = self.waiting.lock().expect("a panic ends the process");
        waiting.bytes.write_all(bytes).with_context(|| self.cannot_keep())?;
        waiting.groups.push((bytes.len(), group));
        Ok(())
    }
}

/// One thread's groups of a task, which must follow those of all earlier tasks.
pub(crate) struct InTurn<'a> {
    turns: &'a Turnstile,
    ticket: u32,
    /// The groups that were encoded before the turn came.
    early: Vec<(Vec<u8>, GroupInfo)>,
}

impl<'a> InTurn<'a> {
    /// A thread that is this far ahead of its turn waits.
    const MOST_EARLY_BYTES: usize = 64 << 20;

    pub fn new(turns: &'a Turnstile, task: usize) -> Self {
        Self { turns, ticket: task as u32, early: Vec::new() }
    }

    pub fn append(&mut self, target: &dyn Append, bytes: &[u8], group: GroupInfo) -> Result<()> {
        let early_bytes = self.early.iter().map(|(bytes, _)| bytes.len()).sum::<usize>() + bytes.len();
        if !self.turns.is_turn_of(self.ticket) && early_bytes <= Self::MOST_EARLY_BYTES {
            self.early.push((bytes.to_vec(), group));
            return Ok(());
        }
        self.catch_up(target)?;
        target.append(bytes, group)
    }

    fn catch_up(&mut self, target: &dyn Append) -> Result<()> {
        ensure!(self.turns.wait(self.ticket), stopped());
        self.early.drain(..).try_for_each(|(bytes, group)| target.append(&bytes, group))
    }

    /// Waits for the turn, and passes it on to the next task.
    pub fn finish(mut self, target: &dyn Append) -> Result<()> {
        self.catch_up(target)?;
        self.turns.pass();
        Ok(())
    }
}
