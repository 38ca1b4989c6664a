//! Messages between ranks. No call blocks in MPI, whose waits would spin on a CPU that others need.

use std::time::{Duration, Instant};

use ljcoord_protocol::frame;
use mpi::request::{Request, Scope};
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, Destination, MatchedReceiveVec, Source};
use serde::Serialize;
use serde::de::DeserializeOwned;

#[derive(Clone, Copy)]
pub enum Tag {
    Order,
    Answer,
    /// Asks for a chunk.
    Wanted,
    Chunk,
}

pub struct Wire(pub SimpleCommunicator);

impl Wire {
    pub fn rank(&self) -> usize {
        self.0.rank() as usize
    }

    /// Sends each rank its message, all at once.
    pub fn send<T: Serialize>(&self, tag: Tag, messages: impl IntoIterator<Item = (usize, T)>) {
        let frames: Vec<_> = messages.into_iter().map(|(rank, message)| (rank, encode(&message))).collect();
        mpi::request::scope(|scope| {
            let mut open: Vec<_> =
                frames.iter().map(|(rank, frame)| self.post(scope, *rank, tag, frame)).collect();
            let mut backoff = Backoff::new();
            while !all_done(&mut open) {
                backoff.pause();
            }
        });
    }

    pub fn post<'a, S: Scope<'a>>(
        &self,
        scope: S,
        rank: usize,
        tag: Tag,
        bytes: &'a [u8],
    ) -> Request<'a, [u8], S> {
        self.0.process_at_rank(rank as i32).immediate_send_with_tag(scope, bytes, tag as i32)
    }

    /// A message that has arrived, and its sender.
    pub fn poll<T: DeserializeOwned>(&self, tag: Tag) -> Option<(usize, T)> {
        let arrived = self.0.any_process().immediate_matched_probe_with_tag(tag as i32)?;
        let (bytes, status) = arrived.matched_receive_vec::<u8>();
        let message = frame::read(&bytes[..]).ok().flatten().expect("every rank runs the same ljcoord");
        Some((status.source_rank() as usize, message))
    }

    pub fn wait_for<T: DeserializeOwned>(&self, tag: Tag) -> (usize, T) {
        let mut backoff = Backoff::new();
        loop {
            match self.poll(tag) {
                Some(message) => return message,
                None => backoff.pause(),
            }
        }
    }
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame::write(&mut bytes, message).expect("plans keep their messages under the limit");
    bytes
}

/// Drops the requests that have completed.
pub fn all_done<'a, D: ?Sized, S: Scope<'a>>(open: &mut Vec<Request<'a, D, S>>) -> bool {
    *open = open.drain(..).filter_map(|request| request.test().err()).collect();
    open.is_empty()
}

/// Waits between two polls. It yields while an answer is likely to come soon, and then sleeps.
pub struct Backoff {
    patience: Duration,
    since: Instant,
    has_progressed: bool,
}

impl Backoff {
    pub fn new() -> Self {
        Self::sleeping_after(Duration::from_millis(2))
    }

    pub fn sleeping_after(patience: Duration) -> Self {
        Self { patience, since: Instant::now(), has_progressed: false }
    }

    /// Notes that a poll has found something, so that the next one follows without a pause.
    pub fn progress(&mut self) {
        self.has_progressed = true;
    }

    pub fn pause(&mut self) {
        if std::mem::take(&mut self.has_progressed) {
            self.since = Instant::now();
        } else if self.since.elapsed() < self.patience {
            std::thread::yield_now();
        } else {
            std::thread::sleep(self.nap());
        }
    }

    /// A thread that never yields shares its CPU with a busy one, and so wakes less often.
    fn nap(&self) -> Duration {
        Duration::from_micros(if self.patience.is_zero() { 300 } else { 50 })
    }
}
