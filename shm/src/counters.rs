//! Performance counters: those of a process's threads, in user mode, and those outside the cores.

use std::path::Path;

use perf_event::events::{Cache, CacheOp, CacheResult, Event, Hardware, Software, WhichCache};
use perf_event::{Builder, Counter};

use crate::named_events::{Encoding, encodings};

/// Where the kernel describes the units that count.
pub(crate) const UNITS: &str = "/sys/bus/event_source/devices";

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

struct CountedEvent {
    name: String,
    /// The counters whose sum is the event's count, each with its last reading. None if the event is unavailable.
    counters: Option<Vec<(Counter, Reading)>>,
    /// Whether it counts for the whole host, and not for this process.
    is_uncore: bool,
}

impl CountedEvent {
    fn new(name: &str, counters: Option<Vec<Counter>>, is_uncore: bool) -> Self {
        let unread = |counters: Vec<Counter>| {
            counters.into_iter().map(|counter| (counter, Reading::default())).collect()
        };
        Self { name: name.into(), counters: counters.map(unread), is_uncore }
    }

    fn named(name: &str, counts_uncore: bool) -> Self {
        let encodings = encodings(Path::new(UNITS), name);
        let open_unit = |encoding: &Encoding| match &encoding.cpus {
            // Some units cannot tell user mode from the kernel's.
            None => Some(vec![of_threads(builder(encoding)).or_else(|| of_threads(in_all_modes(encoding)))?]),
            Some(cpus) if counts_uncore => {
                cpus.iter().map(|&cpu| started(in_all_modes(encoding).any_pid().one_cpu(cpu))).collect()
            }
            Some(_) => Some(Vec::new()),
        };
        let units: Option<Vec<_>> = encodings.iter().map(open_unit).collect();
        let counters =
            units.filter(|units| !units.is_empty()).map(|units| units.into_iter().flatten().collect());
        Self::new(name, counters, is_uncore(name))
    }

    /// The count since the last call, unless the event was not counted in that time.
    fn lap(&mut self) -> Option<u64> {
        let lap = |(counter, before): &mut (Counter, Reading)| {
            let read = counter.read_count_and_time().ok()?;
            let now = Reading { count: read.count, enabled: read.time_enabled, running: read.time_running };
            now.since(std::mem::replace(before, now))
        };
        // All are read, even after one that has no count, so that the next lap begins here for each.
        let counts: Vec<_> = self.counters.as_mut()?.iter_mut().map(lap).collect();
        counts.into_iter().sum()
    }
}

/// Whether the named event counts for the whole host, as those of links and memory controllers do.
pub fn is_uncore(name: &str) -> bool {
    encodings(Path::new(UNITS), name).iter().any(|encoding| encoding.cpus.is_some())
}

fn builder(encoding: &Encoding) -> Builder<'static> {
    let mut builder = Builder::new();
    let attributes = builder.attrs_mut();
    attributes.type_ = encoding.unit;
    attributes.config = encoding.config[0];
    attributes.__bindgen_anon_3.config1 = encoding.config[1];
    attributes.__bindgen_anon_4.config2 = encoding.config[2];
    builder
}

fn in_all_modes(encoding: &Encoding) -> Builder<'static> {
    let mut builder = builder(encoding);
    builder.include_kernel().include_hv();
    builder
}

fn of_threads(mut builder: Builder) -> Option<Counter> {
    builder.inherit(true);
    started(builder)
}

fn started(builder: Builder) -> Option<Counter> {
    let mut counter = builder.build().ok()?;
    counter.enable().ok().map(|()| counter)
}

/// Counts for the thread that opens it, and for the threads that this one starts afterwards.
pub struct Counters(Vec<CountedEvent>);

impl Counters {
    /// Opens the usual events, and the `further` ones by their names in sysfs. Units outside the cores count for
    /// the whole host, so only one of its processes `counts_uncore`, and the others report 0 for them.
    pub fn open(further: &[String], counts_uncore: bool) -> Self {
        let usual = |(name, event): (_, Event)| {
            CountedEvent::new(
                name,
                of_threads(Builder::new().kind(event)).map(|counter| vec![counter]),
                false,
            )
        };
        let further = further.iter().filter(|name| events().iter().all(|(known, _)| known != name));
        let further = further.map(|name| CountedEvent::named(name, counts_uncore));
        Self(events().into_iter().map(usual).chain(further).collect())
    }

    /// Begins a lap. Other processes may have gone on after this one had `ended` its last, so what was counted for
    /// the whole host since then is added to that lap.
    pub fn begin_lap(&mut self, ended: Option<&mut [(String, Option<u64>)]>) {
        let mut ended = ended.into_iter().flatten();
        for event in &mut self.0 {
            let since = event.lap();
            if let Some((_, Some(count))) = ended.next().filter(|_| event.is_uncore) {
                *count += since.unwrap_or(0);
            }
        }
    }

    /// Each event's count since the lap began; none for an event that was not counted in that time.
    pub fn lap(&mut self) -> Vec<(String, Option<u64>)> {
        self.0.iter_mut().map(|event| (event.name.clone(), event.lap())).collect()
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
