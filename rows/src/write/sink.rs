//! Where encoded groups of rows go: to the output at once, to the output in their turn, or aside for later.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use arrow_array::RecordBatch;
use ljcoord_datasets::folder_of;
use ljcoord_shm::Turnstile;
use ljcoord_tables::{GroupInfo, bytes_of};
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

/// Takes the batches of a result that stays in memory, on the threads that make them.
pub type Receiver = Arc<dyn Fn(RecordBatch) -> Result<()> + Send + Sync>;

#[derive(Clone, Serialize, Deserialize)]
pub enum Destination {
    /// The draft of the file with this path.
    File(PathBuf),
    StandardOutput,
    /// Only a node within the caller's process can write to this.
    #[serde(skip)]
    Caller(Receiver),
}

/// A group's offset in the output, and what the footer says of it.
pub type PlacedGroup = (u64, GroupInfo);

/// One process's access to the output, which all processes have open.
pub struct Sink {
    /// There is none if the rows go to the caller.
    file: Option<File>,
    pub(crate) destination: Destination,
    pub(crate) control: Arc<Control>,
    placed: Mutex<Vec<PlacedGroup>>,
}

impl Sink {
    pub fn new(file: Option<File>, destination: Destination, control: Arc<Control>) -> Self {
        Self { file, destination, control, placed: Mutex::default() }
    }

    /// Appends `bytes` in one piece, and returns their offset.
    pub fn write(&self, bytes: &[u8]) -> Result<u64> {
        let offset = self.control.add(Counter::OutputBytes, bytes.len() as u64);
        let Some(file) = &self.file else { return Ok(offset) };
        block_size_signal()?;
        match &self.destination {
            Destination::File(path) => file
                .write_all_at(bytes, offset)
                .with_context(|| format!("cannot write {}", path.display()))?,
            _ => self.write_to_stream(file, bytes)?,
        }
        Ok(offset)
    }

    fn write_to_stream(&self, mut stream: &File, bytes: &[u8]) -> Result<()> {
        let lock = self.control.turns(Turns::Stream);
        ensure!(lock.wait(lock.draw()), stopped());
        let written = stream.write_all(bytes);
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
        self.control.interrupt.check()?;
        if let Destination::Caller(receive) = &self.destination {
            return receive(group.batch.expect("the format suits the destination"));
        }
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
            Destination::StandardOutput | Destination::Caller(_) => std::env::temp_dir(),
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
        let size = |bytes: &[u8], group: &GroupInfo| {
            bytes.len() + group.batch.iter().flat_map(RecordBatch::columns).map(bytes_of).sum::<usize>()
        };
        let early_bytes =
            self.early.iter().map(|(bytes, group)| size(bytes, group)).sum::<usize>() + size(bytes, &group);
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
