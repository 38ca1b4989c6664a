//! The library's error.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Why an engine could not start or join. Its text names the cause and the remedy.
#[derive(Debug)]
pub struct Error(ljcoord_errors::Error);

/// What has gone wrong, as far as a program can act on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is wrong, whatever the data and the machine are.
    Usage,
    /// A file could not be read or written, or what a table holds cannot be used.
    Input,
    /// The job needs memory or another resource that the machine does not give.
    Resources,
    /// A worker died, ran into the time limit or gave a wrong answer.
    Worker,
    /// The caller has ended the job.
    Interrupted,
}

impl Error {
    /// The kind of the error.
    pub fn kind(&self) -> ErrorKind {
        use ljcoord_errors::ErrorKind as Inner;
        match self.0.kind() {
            Inner::Usage => ErrorKind::Usage,
            Inner::Input => ErrorKind::Input,
            Inner::Resources | Inner::TooManyPairs => ErrorKind::Resources,
            Inner::Worker => ErrorKind::Worker,
            Inner::Interrupted => ErrorKind::Interrupted,
        }
    }
}

pub fn public_error(error: impl Into<anyhow::Error>) -> Error {
    Error(error.into().into())
}

impl std::fmt::Display for Error {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

impl std::error::Error for Error {}

/// A panic in a closure of the library's caller. It is theirs to handle, so it passes through the engine.
pub(super) struct CallersPanic(pub Box<dyn Any + Send>);

impl CallersPanic {
    pub fn around(closure: impl FnOnce()) {
        catch_unwind(AssertUnwindSafe(closure)).unwrap_or_else(|panic| resume_unwind(Box::new(Self(panic))))
    }
}
