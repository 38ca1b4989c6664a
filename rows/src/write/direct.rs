//! Writing a join's pairs as they come, with both tables held. The memory does not grow with the result.
//!
//! ```text
//!                           +-> encoder: gather, encode -+
//! join threads -> batches --+-> encoder: gather, encode -+-> output
//!                           +-> encoder: gather, encode -+
//! ```
//!
//! The encoders are threads of their own, so the pairs of one hot key, which one thread finds, are still
//! encoded by all of the node's cores. For key order, a node's batches are appended in their order, and the
//! nodes' *sections* in theirs. A node that is ahead of its turn spools its section.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::PairOrder;
use ljcoord_shm::Turnstile;
use ljcoord_tables::GroupInfo;
use ljcoord_worker::{PairReader, Stage, StageContext};
use serde::{Deserialize, Serialize};

use super::lane::Lane;
use super::sink::Append;
use super::spool::Spool;
use super::{Destination, Opened, Sink, Writing};
use crate::Busy;
use crate::control::{Counter, Turns, stopped};
use crate::marks::Marks;
use crate::tasks::{all_or_cause, attempt};

const BATCH: usize = 1 << 17;

struct Batch {
    number: usize,
    pairs: Vec<Pair>,
}

/// Cuts the pairs into batches for the encoders. Dropping it hands over the last one.
pub struct Feeder {
    marks: Option<Marks>,
    filling: Mutex<Batch>,
    encoders: SyncSender<Batch>,
}

impl PairReader for Feeder {
    fn take(&self, mut pairs: &[Pair]) -> Result<()> {
        self.marks.iter().for_each(|marks| marks.set_all(pairs));
        let mut filling = self.filling.lock().expect("a panic ends the process");
        while !pairs.is_empty() {
            let (now, later) = pairs.split_at(pairs.len().min(BATCH - filling.pairs.len()));
            filling.pairs.extend_from_slice(now);
            pairs = later;
            if filling.pairs.len() == BATCH {
                let next = Batch { number: filling.number + 1, pairs: Vec::with_capacity(BATCH) };
                ensure!(self.encoders.send(std::mem::replace(&mut filling, next)).is_ok(), stopped());
            }
        }
        Ok(())
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        let Batch { number, pairs } = self.filling.get_mut().expect("a panic ends the process");
        // The encoders are gone only if they have failed, which they report themselves.
        let _ = self.encoders.send(Batch { number: *number, pairs: std::mem::take(pairs) });
    }
}

/// One node's stretch of a result in key order. Its groups come one at a time.
struct Section<'a> {
    sink: &'a Sink,
    number: u32,
    spool: Spool,
}

impl Section<'_> {
    fn catch_up(&self) -> Result<()> {
        ensure!(self.sink.control.turns(Turns::Order).wait(self.number), stopped());
        self.spool.drain(self.sink)
    }

    fn finish(&self) -> Result<()> {
        self.catch_up()?;
        self.sink.control.turns(Turns::Order).pass();
        Ok(())
    }
}

impl Append for Section<'_> {
    fn append(&self, bytes: &[u8], group: GroupInfo) -> Result<()> {
        // A stream's reader may never want this section, so nothing is spooled for it.
        let is_early = !self.sink.control.turns(Turns::Order).is_turn_of(self.number);
        if is_early && matches!(self.sink.destination, Destination::File(_)) {
            return self.spool.append(bytes, group);
        }
        self.catch_up()?;
        self.sink.append(bytes, group)
    }
}

/// The threads that write what a [`Feeder`] takes.
pub struct Encoders(JoinHandle<Result<Busy>>);

impl Encoders {
    /// Starts `threads` threads. With a `section`, the pairs keep their order, and follow those of all
    /// sections with lower numbers.
    pub fn start(writing: Arc<Writing>, threads: usize, section: Option<u32>) -> Result<(Feeder, Self)> {
        let (encoders, batches) = sync_channel(2);
        let all =
            std::thread::Builder::new().spawn(move || encode_all(&writing, batches, threads, section))?;
        let filling = Mutex::new(Batch { number: 0, pairs: Vec::new() });
        Ok((Feeder { marks: None, filling, encoders }, Self(all)))
    }

    /// Waits until all is written. The feeder must have been dropped.
    pub fn wait(self) -> Result<Busy> {
        self.0.join().expect("a panic ends the process")
    }
}

fn encode_all(
    writing: &Writing,
    batches: Receiver<Batch>,
    threads: usize,
    section: Option<u32>,
) -> Result<Busy> {
    let sink = &writing.sink;
    let spool = Spool::beside(&sink.destination, writing.allowance.spooled_bytes());
    let section = section.map(|number| Section { sink, number, spool });
    let batches = Mutex::new(batches);
    let turns = Turnstile::default();
    let encode = || {
        let outcome = match &section {
            Some(section) => encode_batches(writing, &batches, section, Some(&turns)),
            None => encode_batches(writing, &batches, sink, None),
        };
        outcome.inspect_err(|_| turns.close())
    };
    let by_thread = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|_| scope.spawn(encode)).collect();
        all_or_cause(threads.into_iter().map(|thread| thread.join().expect("a panic ends the process")))
    })?;
    attempt(&sink.control, 0, || section.iter().try_for_each(Section::finish))?;
    Ok(by_thread.into_iter().sum())
}

fn encode_batches(
    writing: &Writing,
    batches: &Mutex<Receiver<Batch>>,
    target: &dyn Append,
    turns: Option<&Turnstile>,
) -> Result<Busy, Error> {
    let control = &writing.sink.control;
    let next = || batches.lock().ok()?.recv().ok();
    attempt(control, 0, || {
        let mut lane = Lane::new(writing, target);
        while let Some(Batch { number, pairs }) = next() {
            ensure!(!control.has_failed(), stopped());
            turns.inspect(|turns| lane.begin_turn(turns, number));
            lane.write(writing.held.as_ref(), &pairs)?;
            lane.end_turn()?;
            control.add(Counter::Progress, pairs.len() as u64);
        }
        lane.finish()
    })
}

/// Has the next join mark the rows of its pairs, and give the pairs to encoders.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ListToEncoders(pub PairOrder);

impl Stage for ListToEncoders {
    type Output = ();

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<()> {
        let section = (self.0 == PairOrder::ByKey).then_some(node.number as u32);
        let writing = kept.get::<Opened>()?.writing.clone();
        let threads = node.pool.threads().min(writing.allowance.threads);
        let (mut feeder, encoders) = Encoders::start(writing, threads, section)?;
        feeder.marks = Some(kept.get::<Marks>()?.clone());
        node.list_pairs(self.0, Arc::new(feeder));
        kept.put(encoders);
        Ok(())
    }
}

/// Waits until the pairs of the last join are written.
#[derive(Serialize, Deserialize)]
pub struct AwaitEncoders;

impl Stage for AwaitEncoders {
    type Output = Busy;

    fn run(self, context: &mut StageContext) -> Result<Busy> {
        context.kept.take::<Encoders>()?.wait()
    }
}
