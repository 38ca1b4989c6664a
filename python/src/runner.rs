//! The thread that owns an engine, and takes calls from any Python thread in turn.
//!
//! A caller only waits, without the GIL, and so is free to notice Ctrl-C. No worker depends on its life.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use ljcoord::{Builder, Engine, ErrorKind};
use pyo3::prelude::*;

use crate::{exception, heap, raised};

/// How long a caller waits between two looks at the signals.
const PATIENCE: Duration = Duration::from_millis(50);
/// How long an interrupted caller waits for its job to end. After that, the job ends behind its back.
const GRACE: Duration = Duration::from_millis(400);
/// After so long without a call, the workers free the memory that they have kept for the next.
const IDLE: Duration = Duration::from_secs(10);

enum Message {
    Call(Box<dyn FnOnce(&mut Engine) + Send>),
    /// The sender is dropped once the workers have ended.
    Close(Sender<()>),
}

/// Dropping this ends the thread and the workers, once the calls that were made are done.
pub struct Runner {
    messages: Sender<Message>,
    is_closed: AtomicBool,
}

impl Runner {
    pub fn start(py: Python, builder: Builder) -> PyResult<Self> {
        let (messages, inbox) = channel();
        let (tell, told) = channel();
        let serve = move || match builder.start() {
            Ok(engine) => {
                let _ = tell.send(Ok(()));
                serve(engine, &inbox);
            }
            Err(error) => _ = tell.send(Err(error)),
        };
        let started = std::thread::Builder::new()
            .name("ljcoord-engine".into())
            .spawn(serve)
            .and_then(|_| heap::start_returning());
        started
            .map_err(|error| exception(ErrorKind::Resources, &format!("cannot start a thread: {error}")))?;
        let runner = Self { messages, is_closed: AtomicBool::new(false) };
        runner.wait(py, told, &AtomicBool::new(false))?.map_err(raised)?;
        Ok(runner)
    }

    /// Has the engine do `work`, which must end soon after the flag that it is given is set.
    pub fn call<T: Send + 'static>(
        &self,
        py: Python,
        work: impl FnOnce(&mut Engine, Arc<AtomicBool>) -> T + Send + 'static,
    ) -> PyResult<T> {
        let interrupt = Arc::new(AtomicBool::new(false));
        let flag = interrupt.clone();
        let (tell, told) = channel();
        // If the thread has ended, the call is dropped, which `wait` notices.
        let _ = self.messages.send(Message::Call(Box::new(move |engine| _ = tell.send(work(engine, flag)))));
        self.wait(py, told, &interrupt)
    }

    fn wait<T: Send>(&self, py: Python, mut told: Receiver<T>, interrupt: &AtomicBool) -> PyResult<T> {
        let mut receive = |patience| {
            heap::note_use();
            let told = &mut told;
            py.detach(move || told.recv_timeout(patience))
        };
        loop {
            if self.is_closed.load(Ordering::Relaxed) {
                interrupt.store(true, Ordering::Relaxed);
            }
            match receive(PATIENCE) {
                Ok(outcome) => return Ok(outcome),
                Err(RecvTimeoutError::Disconnected) => return Err(self.lost_call()),
                Err(RecvTimeoutError::Timeout) => {}
            }
            if let Err(signal) = py.check_signals() {
                interrupt.store(true, Ordering::Relaxed);
                let _ = receive(GRACE);
                return Err(signal);
            }
        }
    }

    fn lost_call(&self) -> PyErr {
        match self.is_closed.load(Ordering::Relaxed) {
            true => exception(ErrorKind::Usage, "the engine is closed; start a new one"),
            false => exception(ErrorKind::Worker, "the engine has panicked; please report this"),
        }
    }

    /// Interrupts the calls of other threads, and waits until the workers have ended.
    pub fn close(&self, py: Python) {
        const MOST_WAIT: Duration = Duration::from_secs(5);
        self.is_closed.store(true, Ordering::Relaxed);
        let (held, ended) = channel();
        let _ = self.messages.send(Message::Close(held));
        let _ = py.detach(move || ended.recv_timeout(MOST_WAIT));
    }
}

fn serve(mut engine: Engine, inbox: &Receiver<Message>) {
    let mut idle_at = None::<Instant>;
    loop {
        let patience = idle_at.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
        match inbox.recv_timeout(patience) {
            Ok(Message::Call(call)) => {
                // The caller learns of a panic from its dropped channel.
                let _ = catch_unwind(AssertUnwindSafe(|| call(&mut engine)));
                idle_at = Some(Instant::now() + IDLE);
            }
            Ok(Message::Close(_held_until_the_end)) => return drop(engine),
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                // Workers that have died meanwhile are replaced by the next call.
                let _ = engine.free_memory();
                idle_at = None;
            }
        }
    }
}
