//! Shows a sweep's progress on standard error: a bar on a terminal, and elsewhere, as in a batch job's
//! log, a line now and then.

use std::io::Write;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ljcoord_experiments::{SweepEvent, duration_in_words};

const STEPS: u64 = 10_000;
/// The least time between two lines in a log.
const PAUSE: Duration = Duration::from_secs(5);

/// It shows nothing until the measuring starts.
pub fn receiver() -> impl FnMut(SweepEvent) {
    let mut progress = None;
    move |event| match (event, &mut progress) {
        (SweepEvent::Started { estimated_seconds }, _) => progress = Some(Progress::new(estimated_seconds)),
        (SweepEvent::Finished, _) => progress = None,
        (SweepEvent::VisitStarted { data }, Some(shown)) => shown.announce(&data),
        (SweepEvent::RunStarted { command }, Some(shown)) => shown.bar.set_message(command),
        (SweepEvent::PointFailed { command, error }, Some(shown)) => {
            shown.say(&format!("failed: {command}: {error}"))
        }
        (SweepEvent::Progress { share }, Some(shown)) => shown.advance(share),
        (_, None) => {}
    }
}

struct Progress {
    /// It clears itself when it is dropped.
    bar: ProgressBar,
    started: Instant,
    announced: Instant,
    share: f64,
    /// For the whole sweep, as it was estimated before the start.
    estimated_seconds: f64,
}

impl Progress {
    fn new(estimated_seconds: f64) -> Self {
        let style = ProgressStyle::with_template("{bar:24} {prefix}  {wide_msg}").expect("a valid template");
        let bar = ProgressBar::new(STEPS).with_style(style).with_finish(ProgressFinish::AndClear);
        let mut progress =
            Self { bar, started: Instant::now(), announced: Instant::now(), share: 0.0, estimated_seconds };
        progress.advance(0.0);
        progress
    }

    fn status(&self) -> String {
        // The estimate counts as much as this share of the sweep, so the pace so far soon outweighs it.
        const WEIGHT: f64 = 0.01;
        let whole =
            (self.started.elapsed().as_secs_f64() + WEIGHT * self.estimated_seconds) / (self.share + WEIGHT);
        format!("{:3.0}%, about {} left", 100.0 * self.share, duration_in_words(whole * (1.0 - self.share)))
    }

    fn advance(&mut self, share: f64) {
        self.share = share;
        self.bar.set_prefix(self.status());
        self.bar.set_position((share * STEPS as f64) as u64);
    }

    fn announce(&mut self, data: &str) {
        if self.bar.is_hidden() && self.announced.elapsed() >= PAUSE {
            self.announced = Instant::now();
            self.say(&format!("{}: {data}", self.status()));
        }
    }

    fn say(&self, line: &str) {
        // A closed standard error is no reason to lose a sweep.
        self.bar.suspend(|| writeln!(std::io::stderr(), "{line}").ok());
    }
}
