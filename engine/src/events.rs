//! What the engine has to say while it works. It prints nothing itself: the caller shows what it likes.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use ljcoord_errors::Interrupt;

pub enum Event {
    /// What the engine is doing now, in a few words.
    Activity(String),
    /// How many rows the present activity has dealt with, and about how many there are, if that is known.
    Progress { rows: u64, of: Option<u64> },
    /// The inputs are loaded, and rows are about to go to standard output.
    RowsFollow,
    /// Something was skipped or assumed.
    Note(String),
    /// The figures may not mean what they seem to.
    Warning(String),
}

/// The receiver of events, which may also end the job. Any thread may send an event.
#[derive(Clone)]
pub struct Events {
    receive: Arc<dyn Fn(Event) + Send + Sync>,
    pub interrupt: Interrupt,
}

impl Events {
    pub fn new(receive: impl Fn(Event) + Send + Sync + 'static) -> Self {
        Self { receive: Arc::new(receive), interrupt: Interrupt::default() }
    }

    pub fn interrupted_by(self, interrupt: Interrupt) -> Self {
        Self { interrupt, ..self }
    }

    pub fn ignored() -> Self {
        Self::new(drop)
    }

    /// Passes each note and warning on only once, for commands that start workers again and again.
    pub fn without_repeats(self) -> Self {
        let said = Mutex::new(BTreeSet::new());
        let interrupt = self.interrupt.clone();
        Self::new(move |event| match &event {
            Event::Note(text) | Event::Warning(text)
                if said.lock().is_ok_and(|mut said| !said.insert(text.clone())) => {}
            _ => self.send(event),
        })
        .interrupted_by(interrupt)
    }

    pub fn send(&self, event: Event) {
        (self.receive)(event);
    }

    pub fn note(&self, note: String) {
        self.send(Event::Note(note));
    }

    pub fn activity(&self, activity: impl Into<String>) {
        self.send(Event::Activity(activity.into()));
    }
}
