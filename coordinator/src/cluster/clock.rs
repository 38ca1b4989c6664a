//! The stage clock. It never stops, so the stages of a run add up to its whole time.

use std::time::Instant;

use ljcoord_protocol::report::Stage;

pub struct StageClock {
    stages: Vec<Stage>,
    last_end: Instant,
}

impl StageClock {
    pub fn start() -> Self {
        Self { stages: Vec::new(), last_end: Instant::now() }
    }

    /// Charges the stage `name` all the time since the stage before it ended.
    pub fn end_stage(&mut self, name: &'static str) {
        let now = Instant::now();
        self.stages.push(Stage { name, seconds: (now - self.last_end).as_secs_f64() });
        self.last_end = now;
    }

    /// Gives `fraction` of the last stage's time to the stage `name`.
    pub fn split_last_stage(&mut self, name: &'static str, fraction: f64) {
        let last = self.stages.last_mut().expect("a stage has run");
        let seconds = last.seconds * fraction;
        last.seconds -= seconds;
        self.stages.push(Stage { name, seconds });
    }

    pub fn take_stages(&mut self) -> Vec<Stage> {
        std::mem::take(&mut self.stages)
    }
}
