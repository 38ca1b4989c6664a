//! The stage clock. It never stops, so the stages of a run add up to its whole time.
//!
//! Beside the wall time it keeps the CPU time, in two parts. The pools' time shrinks as threads are added.
//! The *serial* time does not: it is the coordinator's, and that of the busiest worker's main thread.

use std::time::Instant;

use ljcoord_protocol::report::Stage;

/// The CPU seconds that have been used since some moment.
#[derive(Clone, Default)]
pub struct CpuUse {
    pub coordinator: f64,
    /// The time of each worker's main thread.
    pub main_threads: Vec<f64>,
    /// The time of all workers' other threads together.
    pub pools: f64,
}

pub struct StageClock {
    stages: Vec<Stage>,
    last_end: Instant,
    cpu_at_last_end: CpuUse,
}

impl StageClock {
    pub fn start(cpu: CpuUse) -> Self {
        Self { stages: Vec::new(), last_end: Instant::now(), cpu_at_last_end: cpu }
    }

    /// Charges the stage `name` all the time since the stage before it ended.
    pub fn end_stage(&mut self, name: &'static str, cpu: CpuUse) {
        let now = Instant::now();
        let before = &self.cpu_at_last_end;
        let main_threads =
            cpu.main_threads.iter().zip(&before.main_threads).map(|(now, before)| now - before);
        let serial_seconds = cpu.coordinator - before.coordinator + main_threads.fold(0.0, f64::max);
        self.stages.push(Stage {
            name,
            seconds: (now - self.last_end).as_secs_f64(),
            cpu_seconds: serial_seconds + cpu.pools - before.pools,
            serial_seconds,
        });
        self.last_end = now;
        self.cpu_at_last_end = cpu;
    }

    /// Gives `fraction` of the last stage's times to the stage `name`.
    pub fn split_last_stage(&mut self, name: &'static str, fraction: f64) {
        let whole = self.stages.pop().expect("a stage has run");
        self.stages.extend([whole.scaled(1.0 - fraction), Stage { name, ..whole.scaled(fraction) }]);
    }

    /// A stage that a plan has repeated appears once, with the time of all its rounds.
    pub fn take_stages(&mut self) -> Vec<Stage> {
        let mut stages: Vec<Stage> = Vec::new();
        for round in self.stages.drain(..) {
            match stages.iter_mut().find(|stage| stage.name == round.name) {
                Some(stage) => *stage = stage.plus(round),
                None => stages.push(round),
            }
        }
        stages
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_busiest_main_thread_of_each_stage_is_serial() {
        let cpu = |coordinator, main_threads: [f64; 2], pools| CpuUse {
            coordinator,
            main_threads: main_threads.into(),
            pools,
        };
        let mut clock = StageClock::start(cpu(1.0, [9.0, 1.0], 100.0));
        clock.end_stage("sort", cpu(2.0, [10.0, 4.0], 140.0));
        clock.split_last_stage("join", 0.25);
        let times: Vec<_> = clock
            .take_stages()
            .iter()
            .map(|stage| (stage.name, stage.cpu_seconds, stage.serial_seconds))
            .collect();
        assert_eq!(times, [("sort", 33.0, 3.0), ("join", 11.0, 1.0)]);
    }
}
