//! What the public libraries `ljcoord` and `ljcoord-slim` share.
//!
//! Both export [`Error`], [`ErrorKind`], [`Event`] and [`Report`] as they are, so those have no method that is not
//! for users. Their `Builder`, `Engine` and `Job` wrap [`Setup`], [`Embedded`] and [`Request`].

mod embedded;
mod error;
mod event;
mod report;
mod request;
mod setup;

pub use embedded::Embedded;
pub use error::{Error, ErrorKind, public_error};
pub use event::Event;
pub use report::{Report, public_report};
pub use request::Request;
pub use setup::{Setup, init};
