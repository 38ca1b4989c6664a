//! Writing a join's rows, which arrive as pairs of row numbers.
//!
//! The rows are cut into *groups* of bounded size. One thread of the pool gathers the cells of a group and
//! encodes them, and the calling thread appends the encoded groups to the file in their order.
//!
//! ```text
//!                   +-> group 0: gather, encode -+
//! pairs -> Writer --+-> group 1: gather, encode -+-> append 0, 1, 2, ... -> file
//!                   +-> group 2: gather, encode -+
//! ```
//!
//! At most two more groups than threads are under way. The caller then waits for the oldest, which bounds
//! the memory however large the result is.

mod csv;
mod format;
mod gather;
mod ipc;
mod parquet;
mod selection;

use std::collections::VecDeque;
use std::io::Write;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};

use anyhow::{Context, Result};
use format::Layout;
pub use format::{Codec, Format};
use gather::Gather;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::sink::Pair;
use nix::sys::signal::{SigSet, Signal};
pub use selection::Selection;

use crate::Table;
use crate::read::guarded;

/// A group is full once it has this many rows, or their cells have `GROUP_BYTES`.
const GROUP_ROWS: usize = 1 << 17;
const GROUP_BYTES: usize = 32 << 20;

/// Encodes a group of rows, on any thread.
type Encode<Encoded> = Arc<dyn Fn(&Gather, &[Pair]) -> Result<Encoded> + Send + Sync>;

/// An output format. It owns the file, and hands out a function that encodes groups without the file.
trait Encoder: Send {
    type Encoded: Send + 'static;

    fn encode(&self) -> Encode<Self::Encoded>;
    fn append(&mut self, group: Self::Encoded) -> Result<()>;
    fn finish(self) -> Result<()>;
}

/// A [`Pipeline`] of any format.
trait Groups: Send {
    /// Starts encoding a group. Returns an empty buffer for the next group's rows, a used one if it can.
    fn submit(&mut self, gather: &Arc<Gather>, rows: Vec<Pair>) -> Result<Vec<Pair>>;
    fn finish(self: Box<Self>) -> Result<()>;
}

/// An encoded group, and the buffer that held its rows.
type Done<E> = (Result<<E as Encoder>::Encoded>, Vec<Pair>);

struct Pipeline<E: Encoder> {
    encoder: E,
    /// Where the groups that are under way will arrive, oldest first.
    running: VecDeque<Receiver<Done<E>>>,
}

impl<E: Encoder> Pipeline<E> {
    fn boxed<'a>(encoder: E) -> Box<dyn Groups + 'a>
    where
        E: 'a,
    {
        Box::new(Self { encoder, running: VecDeque::new() })
    }

    fn append_oldest(&mut self) -> Result<Vec<Pair>> {
        let oldest = self.running.pop_front().expect("a running group");
        let (encoded, mut buffer) = oldest.recv().context("an encoder ended early")?;
        // Past `ulimit -f`, the write then fails instead of ending the process.
        SigSet::from(Signal::SIGXFSZ).thread_block()?;
        self.encoder.append(encoded?)?;
        buffer.clear();
        Ok(buffer)
    }
}

impl<E: Encoder> Groups for Pipeline<E> {
    fn submit(&mut self, gather: &Arc<Gather>, rows: Vec<Pair>) -> Result<Vec<Pair>> {
        let (done, result) = sync_channel(1);
        let encode = self.encoder.encode();
        let gather = gather.clone();
        // Nobody listens once an earlier group has failed.
        rayon::spawn_fifo(move || drop(done.send((guarded(|| encode(&gather, &rows)), rows))));
        self.running.push_back(result);
        if self.running.len() > rayon::current_num_threads() + 1 {
            self.append_oldest()
        } else {
            Ok(Vec::new())
        }
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        while !self.running.is_empty() {
            self.append_oldest()?;
        }
        self.encoder.finish()
    }
}

/// Writes rows that are given as pairs of row numbers. It waits for tasks of the global rayon pool, so it
/// must not be called from a thread of that pool.
pub struct Writer<'a> {
    gather: Arc<Gather>,
    groups: Box<dyn Groups + 'a>,
    /// The group that is being filled.
    rows: Vec<Pair>,
    /// The size of the cells of `rows`, as [`Gather::fitting`] estimates it.
    bytes: usize,
}

impl<'a> Writer<'a> {
    pub fn new(
        tables: PerSide<Table>,
        selection: Selection,
        format: Format,
        out: &'a mut (dyn Write + Send),
    ) -> Result<Self> {
        let gather = Gather::new(tables, selection, format.layout);
        let groups = match format.layout {
            Layout::Parquet => Pipeline::boxed(parquet::Parquet::new(&gather, format.codec, out)?),
            Layout::Arrow => Pipeline::boxed(ipc::Ipc::new(&gather, format.codec, out)?),
            Layout::Text { delimiter } => Pipeline::boxed(csv::Csv::new(&gather, delimiter, format, out)?),
        };
        Ok(Self { gather: Arc::new(gather), groups, rows: Vec::new(), bytes: 0 })
    }

    /// Blocks while the encoders are behind.
    pub fn write(&mut self, mut rows: &[Pair]) -> Result<()> {
        while !rows.is_empty() {
            let most = rows.len().min(GROUP_ROWS - self.rows.len());
            let (count, bytes) = self.gather.fitting(&rows[..most], GROUP_BYTES - self.bytes);
            self.rows.extend_from_slice(&rows[..count]);
            (self.bytes, rows) = (self.bytes + bytes, &rows[count..]);
            if self.rows.len() == GROUP_ROWS || self.bytes >= GROUP_BYTES {
                self.submit()?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        if !self.rows.is_empty() {
            self.submit()?;
        }
        self.groups.finish()
    }

    fn submit(&mut self) -> Result<()> {
        self.rows = self.groups.submit(&self.gather, std::mem::take(&mut self.rows))?;
        self.bytes = 0;
        Ok(())
    }
}
