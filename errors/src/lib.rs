//! The one error type of ljcoord: a kind for programs, and a message for people.
//!
//! The code that finds a fault raises an [`Error`] of the right kind. On its way up the error travels
//! in an [`anyhow::Error`], so that callers can add context. Where it leaves a process or the library,
//! [`Error::from`] folds that context into the message and keeps the kind:
//!
//! ```
//! use anyhow::Context;
//! use ljcoord_errors::{Error, ErrorKind};
//!
//! let raised: anyhow::Result<()> = Err(Error::resources("no memory is left; use fewer rows").into());
//! let error = Error::from(raised.context("cannot load R").unwrap_err());
//! assert_eq!(error.kind(), ErrorKind::Resources);
//! assert_eq!(error.to_string(), "cannot load R: no memory is left; use fewer rows");
//! ```
//!
//! A message is one line that names the cause and then, after a semicolon, a remedy.
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorKind {
    /// The request is wrong, whatever the data and the machine are. The command line exits with 2.
    Usage,
    /// A file could not be read or written, or what it holds cannot be used.
    Input,
    /// The job needs memory or another resource that the machine does not give.
    Resources,
    /// A worker died, ran into the time limit or gave a wrong answer, or ljcoord has a fault of its own.
    Worker,
    /// Whoever receives the result has stopped the job, as `head` does by closing its pipe.
    Interrupted,
    /// A join has stopped because it found more pairs than it was told to store. Whoever set that limit catches
    /// this, and takes another way.
    TooManyPairs,
}

impl ErrorKind {
    /// The kind of the [`Error`] that `error` carries. The errors of file systems and parsers carry
    /// none, and count as [`ErrorKind::Input`].
    pub fn of(error: &anyhow::Error) -> Self {
        error.downcast_ref::<Error>().map_or(Self::Input, Error::kind)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    pub fn resources(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Resources, message)
    }

    pub fn worker(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Worker, message)
    }

    /// A fault of ljcoord itself, which no input should be able to cause.
    pub fn internal(cause: impl std::fmt::Display) -> Self {
        Self::worker(format!("internal error: {cause}; please report this, with the command that caused it"))
    }

    /// The error for a panic that has been caught.
    pub fn of_panic(payload: &(dyn Any + Send)) -> Self {
        Self::internal(format!("a panic: {}", panic_message(payload)))
    }

    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl From<anyhow::Error> for Error {
    fn from(error: anyhow::Error) -> Self {
        Self::new(ErrorKind::of(&error), format!("{error:#}"))
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// What a panic says, on one line.
fn panic_message(payload: &(dyn Any + Send)) -> String {
    let owned = payload.downcast_ref::<String>().map(String::as_str);
    let message = owned.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
    message.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Has a panic on any thread call `end` with one line about it, in place of Rust's own text. That text is
/// still printed under `RUST_BACKTRACE=full`.
pub fn on_panic(end: impl Fn(String) + Send + Sync + 'static) {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if std::env::var_os("RUST_BACKTRACE").is_some_and(|style| style == "full") {
            print(panic);
        }
        let place = panic.location().map_or(String::new(), |at| format!(" at {}:{}", at.file(), at.line()));
        end(format!("a panic{place}: {}", panic_message(panic.payload())));
    }));
}

/// A flag with which the caller of a job ends it early. The default has none.
#[derive(Clone, Debug, Default)]
pub struct Interrupt(pub Option<Arc<AtomicBool>>);

impl Interrupt {
    pub fn check(&self) -> Result<(), Error> {
        match &self.0 {
            Some(flag) if flag.load(Ordering::Relaxed) => {
                Err(Error::new(ErrorKind::Interrupted, "the job was interrupted"))
            }
            _ => Ok(()),
        }
    }
}
