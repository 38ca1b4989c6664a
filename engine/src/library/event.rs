//! What a job tells its caller while it runs.

use crate::events;

/// News of a running job. `Job::on_event` has an example.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// What the engine is doing now, in a few words.
    Activity(String),
    /// How far the present activity is. This comes about five times a second while tables are read or written.
    #[non_exhaustive]
    Progress {
        /// The rows that are done.
        rows: u64,
        /// About how many there are, if that is known.
        of: Option<u64>,
    },
    /// Something was skipped or assumed.
    Note(String),
    /// The figures may not mean what they seem to.
    Warning(String),
}

impl Event {
    pub(super) fn of(event: events::Event) -> Option<Self> {
        match event {
            events::Event::Activity(text) => Some(Self::Activity(text)),
            events::Event::Progress { rows, of } => Some(Self::Progress { rows, of }),
            events::Event::RowsFollow => None,
            events::Event::Note(text) => Some(Self::Note(text)),
            events::Event::Warning(text) => Some(Self::Warning(text)),
        }
    }
}
