//! The CPU time that threads have used, in user and in kernel mode.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

fn seconds(clock: ClockId) -> f64 {
    Duration::from(clock_gettime(clock).expect("Linux has both clocks")).as_secs_f64()
}

/// The CPU seconds of the calling thread.
pub fn thread_seconds() -> f64 {
    seconds(ClockId::CLOCK_THREAD_CPUTIME_ID)
}

/// The CPU seconds of all threads that this process has or had.
pub fn process_seconds() -> f64 {
    seconds(ClockId::CLOCK_PROCESS_CPUTIME_ID)
}
