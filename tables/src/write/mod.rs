//! Writing a join's rows. They are cut into groups of bounded size; each group is gathered and encoded by
//! one thread, and the groups are appended in their order.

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
use ljcoord_kernels::sink::Pair;
use nix::sys::signal::{SigSet, Signal};
pub use selection::Selection;

use crate::Table;
use crate::read::guarded;

const GROUP_ROWS: usize = 1 << 17;
const GROUP_BYTES: usize = 32 << 20;

/// Encodes a group of rows, on any thread.
type Encode<Encoded> = Arc<dyn Fn(&Gather, &[Pair]) -> Result<Encoded> + Send + Sync>;

/// An output format's half that owns the file.
trait Encoder: Send {
    type Encoded: Send + 'static;

    fn encode(&self) -> Encode<Self::Encoded>;
    fn append(&mut self, group: Self::Encoded) -> Result<()>;
    fn finish(self) -> Result<()>;
}

trait Groups: Send {
    /// Returns the buffer of an earlier group, or a new one.
    fn submit(&mut self, gather: &Arc<Gather>, rows: Vec<Pair>) -> Result<Vec<Pair>>;
    fn finish(self: Box<Self>) -> Result<()>;
}

/// An encoded group, and the buffer that held its rows.
type Done<E> = (Result<<E as Encoder>::Encoded>, Vec<Pair>);

struct Pipeline<E: Encoder> {
    encoder: E,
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
        let ((done, result), encode, gather) = (sync_channel(1), self.encoder.encode(), gather.clone());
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

/// Takes rows as pairs of row numbers. It must not be called from a thread of the global rayon pool.
pub struct Writer<'a> {
    gather: Arc<Gather>,
    groups: Box<dyn Groups + 'a>,
    rows: Vec<Pair>,
    /// No less than the bytes of the cells of `rows`.
    bytes: usize,
}

impl<'a> Writer<'a> {
    pub fn new(
        tables: [Table; 2],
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
