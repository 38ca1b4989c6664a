//! What the engine has to say while it works. It prints nothing itself: the caller shows what it likes.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

pub enum Event {
    /// What the engine is doing now, in a few words.
    Activity(String),
    /// How many rows the present activity has dealt with, and about how many there are, if that is known.
    #[cfg(feature = "tables")]
    Progress { rows: u64, of: Option<u64> },
    /// The inputs are loaded, and rows are about to go to standard output.
    #[cfg(feature = "tables")]
    RowsFollow,
    /// Something was skipped or assumed.
    Note(String),
    /// The figures may not mean what they seem to.
    Warning(String),
}

/// The receiver of events. Any thread may send one.
#[derive(Clone)]
pub struct Events(Arc<dyn Fn(Event) + Send + Sync>);

impl Events {
    pub fn new(receive: impl Fn(Event) + Send + Sync + 'static) -> Self {
        Self(Arc::new(receive))
    }

    pub fn ignored() -> Self {
        Self::new(drop)
    }

    /// Passes each note and warning on only once, for commands that start workers again and again.
    pub fn without_repeats(self) -> Self {
        let said = Mutex::new(BTreeSet::new());
        Self::new(move |event| match &event {
            Event::Note(text) | Event::Warning(text)
                if said.lock().is_ok_and(|mut said| !said.insert(text.clone())) => {}
            _ => self.send(event),
        })
    }

    pub fn send(&self, event: Event) {
        (self.0)(event);
    }

    #[cfg(feature = "tables")]
    pub fn note(&self, note: String) {
        self.send(Event::Note(note));
    }

    pub fn activity(&self, activity: impl Into<String>) {
        self.send(Event::Activity(activity.into()));
    }
}
