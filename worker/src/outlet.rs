//! The way of a join stage's row pairs to whoever reads them, in key order if that is wanted.

use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use anyhow::Result;
use ljcoord_errors::Error;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::PairOrder;

/// Takes the matches of a join, on the threads that find them. In key order they call it one at a time.
pub trait PairReader: Send + Sync {
    /// This may block, which bounds the memory. An error ends the join.
    fn take(&self, pairs: &[Pair]) -> Result<()>;
}

pub(crate) struct Outlet {
    pub order: PairOrder,
    pub reader: Arc<dyn PairReader>,
    progress: Mutex<Progress>,
    changed: Condvar,
}

#[derive(Default)]
struct Progress {
    /// For pairs in key order, the task whose turn it is to write.
    turn: usize,
    /// Whether the join stage has ended.
    finished: bool,
    /// Why the reader takes no more pairs.
    failure: Option<Error>,
}

impl Outlet {
    pub fn new(reader: Arc<dyn PairReader>, order: PairOrder) -> Self {
        Self { order, reader, progress: Mutex::default(), changed: Condvar::new() }
    }

    pub fn finish(&self) {
        self.lock().finished = true;
    }

    pub fn is_finished(&self) -> bool {
        let progress = self.lock();
        progress.finished || progress.failure.is_some()
    }

    pub fn failure(self) -> Option<Error> {
        self.lock().failure.take()
    }

    fn lock(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().expect("a panic ends the process")
    }

    /// Waits until `task` may write. If the reader has failed, this unwinds the thread to the dispatcher,
    /// because a result can be far too large to be worth finishing.
    fn wait_for_turn(&self, task: usize) {
        let waits = |progress: &mut Progress| {
            self.order == PairOrder::ByKey && progress.turn != task && progress.failure.is_none()
        };
        let progress = self.changed.wait_while(self.lock(), waits).expect("a panic ends the process");
        if progress.failure.is_some() {
            drop(progress);
            std::panic::resume_unwind(Box::new(()));
        }
    }

    pub fn write(&self, task: usize, pairs: &[Pair]) {
        self.wait_for_turn(task);
        if let Err(error) = self.reader.take(pairs) {
            self.lock().failure.get_or_insert(error.into());
            self.changed.notify_all();
            std::panic::resume_unwind(Box::new(()));
        }
    }

    pub fn pass_turn(&self, task: usize) {
        self.wait_for_turn(task);
        self.lock().turn += 1;
        self.changed.notify_all();
    }
}
