//! Spans of time on each thread, kept only when a timeline is wanted.

use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use ljcoord_protocol::Span;

#[derive(Default)]
pub struct Trace {
    pub enabled: bool,
    /// The stage that is running.
    pub stage: String,
    spans: Mutex<Vec<Span>>,
}

impl Trace {
    pub fn span<O>(&self, thread: usize, name: impl FnOnce() -> String, work: impl FnOnce() -> O) -> O {
        if !self.enabled {
            return work();
        }
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO).as_micros() as u64;
        let (start, output, end) = (now(), work(), now());
        self.spans.lock().expect("a panic ends the process").push(Span {
            thread,
            name: name(),
            micros: start..end,
        });
        output
    }

    pub fn take(&mut self) -> Vec<Span> {
        std::mem::take(self.spans.get_mut().expect("a panic ends the process"))
    }
}
