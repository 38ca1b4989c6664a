//! Performance counters of a process's threads, in user mode.

use perf_event::events::{Cache, CacheOp, CacheResult, Event, Hardware, Software, WhichCache};
use perf_event::{Builder, Counter};

fn events() -> [(&'static str, Event); 9] {
    let misses = |which| Cache { which, operation: CacheOp::READ, result: CacheResult::MISS }.into();
    [
        ("cycles", Hardware::CPU_CYCLES.into()),
        ("instructions", Hardware::INSTRUCTIONS.into()),
        ("l1_misses", misses(WhichCache::L1D)),
        ("llc_misses", misses(WhichCache::LL)),
        ("dtlb_misses", misses(WhichCache::DTLB)),
        ("branch_misses", Hardware::BRANCH_MISSES.into()),
        // A load that misses the local node is served by another.
        ("remote_loads", misses(WhichCache::NODE)),
        ("task_clock_ns", Software::TASK_CLOCK.into()),
        ("page_faults", Software::PAGE_FAULTS.into()),
    ]
}

/// A count, and the nanoseconds for which it was wanted and really taken.
#[derive(Clone, Copy, Default)]
struct Reading {
    count: u64,
    enabled: u64,
    running: u64,
}

impl Reading {
    /// The count since `before`, scaled up for the time in which other events held the hardware.
    fn since(self, before: Self) -> Option<u64> {
        let (enabled, running) = (self.enabled - before.enabled, self.running - before.running);
        let scaled = u128::from(self.count - before.count) * u128::from(enabled);
        scaled.checked_div(running.into()).map(|count| count as u64)
    }
}

/// Counts for the thread that opens it, and for the threads that this one starts afterwards.
pub struct Counters(Vec<(&'static str, Option<Counter>, Reading)>);

impl Counters {
    pub fn open() -> Self {
        let open = |event: Event| {
            let mut builder = Builder::new().kind(event);
            builder.inherit(true);
            let mut counter = builder.build().ok()?;
            counter.enable().ok().map(|()| counter)
        };
        Self(events().map(|(name, event)| (name, open(event), Reading::default())).into())
    }

    /// Each event's count since the last call; none for an event that was not counted in that time.
    pub fn lap(&mut self) -> Vec<(String, Option<u64>)> {
        let lap = |counter: &mut Option<Counter>, before: &mut Reading| {
            let read = counter.as_mut()?.read_count_and_time().ok()?;
            let now = Reading { count: read.count, enabled: read.time_enabled, running: read.time_running };
            now.since(std::mem::replace(before, now))
        };
        self.0.iter_mut().map(|(name, counter, before)| (name.to_string(), lap(counter, before))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::Reading;

    #[test]
    fn a_multiplexed_count_is_scaled_and_one_that_never_ran_is_unavailable() {
        let before = Reading { count: 5, enabled: 100, running: 100 };
        assert_eq!(Reading { count: 15, enabled: 500, running: 200 }.since(before), Some(40));
        assert_eq!(Reading { enabled: 500, ..before }.since(before), None);
    }
}
