//! Shows the engine's events on standard error.

use std::sync::OnceLock;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::events::{Event, Events};

/// A spinner, if standard error is a terminal. It appears with the first activity, and clears itself when
/// its events are dropped.
pub struct Spinner(OnceLock<ProgressBar>);

impl Spinner {
    pub fn new() -> Self {
        Self(OnceLock::new())
    }

    pub fn events(self) -> Events {
        Events::new(move |event| match event {
            Event::Activity(activity) => self.0.get_or_init(start).set_message(activity),
            Event::Warning(warning) => self.say("warning", &warning),
            Event::Note(note) => self.say("note", &note),
            #[cfg(feature = "tables")]
            Event::RowsFollow => self.0.get_or_init(ProgressBar::hidden).finish_and_clear(),
        })
    }

    fn say(&self, kind: &str, text: &str) {
        let print = || eprintln!("{kind}: {text}");
        self.0.get().map_or_else(print, |spinner| spinner.suspend(print));
    }
}

fn start() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {msg} ({elapsed})").expect("a valid template");
    let spinner = ProgressBar::new_spinner().with_style(style).with_finish(ProgressFinish::AndClear);
    if !spinner.is_hidden() {
        spinner.enable_steady_tick(Duration::from_millis(200));
    }
    spinner
}
