//! Joining two slices of keys that the library's caller holds.

use std::time::Instant;

use anyhow::Result;
use ljcoord_kernels::PerSide;
use ljcoord_protocol::report::Report;

use super::{Input, Reader, Session};
use crate::job::{Job, Machine};

impl Session {
    /// Counts the matches, or gives them to a `reader`.
    pub fn join_keys(
        &mut self,
        machine: &Machine,
        job: &Job,
        keys: PerSide<&[u64]>,
        reader: Option<Reader>,
    ) -> Result<Report> {
        let job = &job.as_last_on_its_inputs();
        job.check(machine)?;
        if reader.is_some() {
            job.check_can_list(machine)?;
        }
        self.load(machine, job, keys.map(Input::Keys), Instant::now()).inspect_err(|_| self.stop())?;
        let report = self.measure(job, reader)?;
        self.write_trace(job)?;
        Ok(report)
    }
}
