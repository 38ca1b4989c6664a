//! Stopping a result whose size nobody knows beforehand, before the kernel would kill the process for it.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ljcoord_engine::job::Admission;
use ljcoord_errors::Error;

pub struct GrowthWatch {
    admission: Admission,
    /// When the memory was last looked at and, after the first look, how many bytes were available.
    last: Mutex<(Instant, Option<u64>)>,
}

impl GrowthWatch {
    pub fn start(admission: Admission) -> Self {
        Self { admission, last: (Instant::now(), None).into() }
    }

    /// Fails if the memory would run out within the next few looks, at the pace since the last one.
    pub fn check(&self, what: &str, remedy: &str) -> Result<()> {
        const INTERVAL: Duration = Duration::from_millis(20);
        const LOOKS_AHEAD: u64 = 3;
        const SPARE_BYTES: u64 = 32 << 20;
        let Ok(mut last) = self.last.try_lock() else { return Ok(()) };
        let (looked, available_then) = *last;
        if looked.elapsed() < INTERVAL {
            return Ok(());
        }
        let (available, limit) = self.admission.available();
        *last = (Instant::now(), Some(available));
        let taken = available_then.unwrap_or(available).saturating_sub(available);
        ensure!(
            available > SPARE_BYTES + LOOKS_AHEAD * taken,
            Error::resources(format!(
                "{what} does not fit, as only {available} bytes are left in {limit}; {remedy}"
            ))
        );
        Ok(())
    }
}
