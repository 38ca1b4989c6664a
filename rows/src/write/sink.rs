//! Where encoded groups of rows go: to the output at once, or in their turn.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use arrow_array::RecordBatch;
use ljcoord_datasets::SyncPolicy;
use ljcoord_shm::Turnstile;
use ljcoord_tables::{GroupInfo, bytes_of};
use nix::sys::signal::{SigSet, Signal};
use serde::{Deserialize, Serialize};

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
    /// What can only be written in order, such as standard output or a pipe, by the name that errors give it.
    Stream(String),
    /// Only a node within the caller's process can write to this.
    #[serde(skip)]
    Caller(Receiver),
}

impl Destination {
    fn cannot_write(&self) -> String {
        match self {
            Self::File(path) => format!("cannot write {}", path.display()),
            Self::Stream(name) => format!("cannot write the rows to {name}"),
            Self::Caller(_) => "cannot hand over the rows".into(),
        }
    }

    /// Fails if a write to this destination's `file` has been lost. Returns the seconds that any sync took.
    pub fn confirm(&self, file: Option<&File>, sync: SyncPolicy) -> Result<f64> {
        file.map_or(Ok(0.0), |file| sync.confirm(file)).with_context(|| self.cannot_write())
    }
}

/// A group's offset in the output, and what the footer says of it.
pub type PlacedGroup = (u64, GroupInfo);

/// One process's access to the output, which all processes have open.
pub struct Sink {
    /// There is none if the rows go to the caller.
    pub(super) file: Option<Arc<File>>,
    pub(crate) destination: Destination,
    pub(crate) control: Arc<Control>,
    placed: Mutex<Vec<PlacedGroup>>,
}

impl Sink {
    pub fn new(file: Option<Arc<File>>, destination: Destination, control: Arc<Control>) -> Self {
        Self { file, destination, control, placed: Mutex::default() }
    }

    /// Appends `bytes` in one piece, and returns their offset.
    pub fn write(&self, bytes: &[u8]) -> Result<u64> {
        let offset = self.control.add(Counter::OutputBytes, bytes.len() as u64);
        let Some(file) = &self.file else { return Ok(offset) };
        block_size_signal()?;
        match &self.destination {
            Destination::File(_) => {
                file.write_all_at(bytes, offset).with_context(|| self.destination.cannot_write())?
            }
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
            written => written.with_context(|| self.destination.cannot_write()),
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

/// One thread's groups of a task, which must follow those of all earlier tasks.
pub(crate) struct InTurn<'a> {
    turns: &'a Turnstile,
    ticket: u32,
    /// The groups that were encoded before the turn came.
    early: Vec<(Vec<u8>, GroupInfo)>,
    /// A thread that is this far ahead of its turn waits.
    most_early_bytes: usize,
}

impl<'a> InTurn<'a> {
    pub fn new(turns: &'a Turnstile, task: usize, most_early_bytes: usize) -> Self {
        Self { turns, ticket: task as u32, early: Vec::new(), most_early_bytes }
    }

    pub fn append(&mut self, target: &dyn Append, bytes: &[u8], group: GroupInfo) -> Result<()> {
        let size = |bytes: &[u8], group: &GroupInfo| {
            bytes.len() + group.batch.iter().flat_map(RecordBatch::columns).map(bytes_of).sum::<usize>()
        };
        let early_bytes =
            self.early.iter().map(|(bytes, group)| size(bytes, group)).sum::<usize>() + size(bytes, &group);
        if !self.turns.is_turn_of(self.ticket) && early_bytes <= self.most_early_bytes {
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
