//! The memory of a join whose decisions depend on the keys.
//!
//! Areas are faulted before the clock starts, but whether to filter and which join to pick are decided on the
//! clock. Faulting for every outcome would take twice the memory that most runs use. So the same decisions are
//! rehearsed once off the clock, with the same seed. Only the memory follows from that: each timed run decides
//! again, and comes to the same result.

use anyhow::Result;

use crate::{Environment, Executor, Family, Join, Need, Settings, auto, semi_filter};

/// With fewer rows, a rehearsal would take longer than faulting too much.
const LEAST_ROWS: usize = 1 << 18;

/// What a rehearsal has found.
#[derive(Clone, Copy, Debug)]
pub struct Forecast {
    /// If a semi-join filter will be used, at least the share of the larger relation that passes it.
    pub(crate) passing: Option<f64>,
    pub(crate) pick: Option<auto::Pick>,
}

impl Forecast {
    /// Stands for keys that need the most memory.
    pub const UNKNOWN: Self = Self { passing: None, pick: None };
    /// Stands for keys that need the least.
    pub const HOPEFUL: Self = Self { passing: Some(0.0), pick: None };
}

impl Join {
    /// Rehearses the join's decisions on the loaded relations.
    pub fn forecast(&self, executor: &mut dyn Executor, settings: &Settings) -> Result<Forecast> {
        if executor.environment().geometry.rows.iter().sum::<usize>() < LEAST_ROWS {
            return Ok(Forecast::UNKNOWN);
        }
        let passing = semi_filter::forecast(executor, self, settings)?;
        let picks = self.family == Family::Auto && passing.is_none();
        Ok(Forecast { passing, pick: picks.then(|| auto::forecast(executor, settings)).transpose()? })
    }

    /// The areas that are faulted in advance, besides the inputs, and the private bytes of each thread.
    pub fn memory(&self, environment: &Environment, settings: &Settings) -> (Vec<Need>, usize) {
        semi_filter::memory(self, environment, settings)
            .unwrap_or_else(|| ((self.needs)(environment, settings), (self.buffers)(environment, settings)))
    }
}
