//! What the engine has to say while it works. It prints nothing itself: the caller shows what it likes.

use std::sync::Arc;

pub enum Event {
    /// What the engine is doing now, in a few words.
    Activity(String),
    /// The inputs are loaded, and rows are about to go to standard output.
    #[cfg(feature = "tables")]
    RowsFollow,
    /// Something in the input was skipped or assumed.
    #[cfg(feature = "tables")]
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

    pub fn send(&self, event: Event) {
        (self.0)(event);
    }

    pub fn activity(&self, activity: impl Into<String>) {
        self.send(Event::Activity(activity.into()));
    }
}
