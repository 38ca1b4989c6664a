//! Where the time of the threads that handle cells has gone.

use serde::{Deserialize, Serialize};

/// The seconds of threads that did several things in turn, summed over the threads.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Busy {
    pub scan: f64,
    pub join: f64,
    pub gather: f64,
    /// Encoding, and appending to the output.
    pub write: f64,
}

impl std::iter::Sum for Busy {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |all, part| Self {
            scan: all.scan + part.scan,
            join: all.join + part.join,
            gather: all.gather + part.gather,
            write: all.write + part.write,
        })
    }
}
