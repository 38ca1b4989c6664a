//! Spans of time on each thread, kept only when a timeline is wanted.

use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub struct Span {
    pub thread: usize,
    pub name: String,
    /// When it began and ended, in microseconds since the Unix epoch.
    pub micros: std::ops::Range<u64>,
}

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
        let start = now();
        let output = work();
        let end = now();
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

#[derive(Serialize, Deserialize)]
pub struct RoundCounts {
    pub stage: String,
    /// Each event's name and count. An event that is unavailable has no count.
    pub events: Vec<(String, Option<u64>)>,
}
