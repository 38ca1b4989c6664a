//! The few words that all processes of one table join share: turns, counters and the first failure.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, ensure};
use ljcoord_errors::{Error, ErrorKind, Interrupt};
use ljcoord_protocol::frame;
use ljcoord_shm::{Layout, Mapping, Pages, SyncSegment, Turnstile};

const BYTES: usize = 64 << 10;
/// A counter has a cache line of its own.
const WORDS_PER_COUNTER: usize = 8;
const MOST_MESSAGE_CHARACTERS: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) enum Turns {
    /// The order in which tasks append their rows, where that matters.
    Order,
    /// One write at a time to an output that cannot seek.
    Stream,
    /// One thread at a time at the record of the failure.
    Failure,
}

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    /// The rows that the present stage has dealt with.
    Progress,
    /// The next task that any thread may take.
    NextTask,
    /// The bytes of decoded cells that the present stage has kept.
    HeldBytes,
    /// The length of the output so far.
    OutputBytes,
    /// The pairs that a join has listed.
    Pairs,
    /// How far below `u64::MAX` the number of the earliest failed task is, or 0. Its error follows.
    FailedTask,
}

/// Under MPI, each rank has one of its own.
pub struct Control {
    segment: SyncSegment,
    pub(crate) interrupt: Interrupt,
}

/// What a thread returns when it gives up because another has failed. That failure is the one reported.
pub(crate) fn stopped() -> Error {
    Error::worker("another thread has failed")
}

impl Control {
    pub fn create() -> Result<(OwnedFd, Self)> {
        let (descriptor, mapping) = Mapping::create(&[BYTES], Pages::Small, false)?;
        Ok((descriptor, Self::within(mapping, Interrupt::default())))
    }

    /// Creates a control block in private memory, for a join whose threads are all in this process.
    pub fn private(interrupt: Interrupt) -> Self {
        Self::within(Mapping::on_heap(BYTES), interrupt)
    }

    pub(crate) fn map(descriptor: &OwnedFd) -> Result<Self> {
        let mapping = Mapping::map(descriptor, Layout::new(&[BYTES], Pages::Small))?;
        Ok(Self::within(mapping, Interrupt::default()))
    }

    fn within(mapping: Mapping, interrupt: Interrupt) -> Self {
        Self { segment: mapping.into(), interrupt }
    }

    pub(crate) fn turns(&self, turns: Turns) -> &Turnstile {
        &self.segment.turnstiles()[turns as usize]
    }

    fn words_from(&self, line: usize) -> &[AtomicU64] {
        &self.segment.counters()[line * WORDS_PER_COUNTER..]
    }

    fn counter(&self, counter: Counter) -> &AtomicU64 {
        &self.words_from(counter as usize)[0]
    }

    fn failure_words(&self) -> &[AtomicU64] {
        self.words_from(Counter::FailedTask as usize + 1)
    }

    /// Returns the count before the addition.
    pub(crate) fn add(&self, counter: Counter, amount: u64) -> u64 {
        self.counter(counter).fetch_add(amount, Ordering::Relaxed)
    }

    fn get(&self, counter: Counter) -> u64 {
        self.counter(counter).load(Ordering::Acquire)
    }

    /// Prepares for the next stage. The coordinator calls this while no stage runs.
    pub fn begin_stage(&self) {
        for counter in [Counter::Progress, Counter::NextTask, Counter::HeldBytes] {
            self.counter(counter).store(0, Ordering::Release);
        }
        self.turns(Turns::Order).reset();
    }

    /// The rows that the present stage has dealt with.
    pub fn progress(&self) -> u64 {
        self.get(Counter::Progress)
    }

    /// The bytes of decoded cells that the present stage has kept.
    pub fn held_bytes(&self) -> u64 {
        self.get(Counter::HeldBytes)
    }

    /// Counts `bytes` of cells as kept, and fails once the stage has kept more than `room`.
    pub(crate) fn charge(&self, bytes: usize, room: u64, remedy: &str) -> Result<()> {
        ensure!(
            self.add(Counter::HeldBytes, bytes as u64) + bytes as u64 <= room,
            Error::resources(format!(
                "its columns need more than the {room} bytes of memory available; {remedy}"
            ))
        );
        Ok(())
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.get(Counter::FailedTask) != 0
    }

    /// Whether a task before `task` has failed. Earlier tasks go on, so that a node reports the first of
    /// several faults in its share of a file.
    pub(crate) fn has_failed_before(&self, task: usize) -> bool {
        u64::MAX - self.get(Counter::FailedTask) < task as u64
    }

    /// Records that `task` has failed, unless an earlier one has, and ends all waiting for turns.
    pub(crate) fn fail(&self, task: usize, error: &Error) {
        if *error == stopped() {
            return;
        }
        let lock = self.turns(Turns::Failure);
        if lock.wait(lock.draw()) && !self.has_failed_before(task + 1) {
            let message: String = error.to_string().chars().take(MOST_MESSAGE_CHARACTERS).collect();
            let mut bytes = Vec::new();
            frame::write(&mut bytes, &Error::new(error.kind(), message)).expect("an error can be encoded");
            self.failure_words().iter().zip(bytes.chunks(8)).for_each(|(word, bytes)| {
                let mut padded = [0; 8];
                padded[..bytes.len()].copy_from_slice(bytes);
                word.store(u64::from_le_bytes(padded), Ordering::Relaxed);
            });
            self.counter(Counter::FailedTask).store(u64::MAX - task as u64, Ordering::Release);
        }
        lock.pass();
        self.turns(Turns::Order).close();
        self.turns(Turns::Stream).close();
    }

    /// Ends the threads of this process that are still at work for a join which has been given up.
    pub fn abandon(&self) {
        self.counter(Counter::FailedTask).store(u64::MAX, Ordering::Release);
        self.turns(Turns::Order).close();
    }

    /// The cause of a failed stage, in the words of the thread that met it. The workers must have ended.
    pub fn failure(&self) -> Option<Error> {
        let words = self.failure_words().iter().flat_map(|word| word.load(Ordering::Relaxed).to_le_bytes());
        let bytes: Vec<u8> = self.has_failed().then(|| words.collect())?;
        frame::read(&bytes[..]).ok()?
    }
}

/// The error for an output whose reader, such as `head`, has all that it wants.
pub(crate) fn output_closed() -> Error {
    Error::new(ErrorKind::Interrupted, "the output was closed")
}
