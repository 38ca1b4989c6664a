//! The workers, as a plan behind a filter sees them.

use anyhow::Result;
use ljcoord_protocol::{Area, Envelope, Payload};

use crate::{Environment, Executor, Need};

/// Differs from `executor` only in its environment, which has the sizes after the filter.
pub struct Narrowed<'a> {
    pub executor: &'a mut dyn Executor,
    pub environment: Environment,
}

impl Executor for Narrowed<'_> {
    fn environment(&self) -> &Environment {
        &self.environment
    }

    fn call(&mut self, name: &'static str, stages: Vec<Option<Envelope>>) -> Result<Vec<Payload>> {
        self.executor.call(name, stages)
    }

    fn end_stage(&mut self, name: &'static str) {
        self.executor.end_stage(name);
    }

    fn split_last_stage(&mut self, name: &'static str, fraction: f64) {
        self.executor.split_last_stage(name, fraction);
    }

    fn reserve(&mut self, needs: Vec<Need>) -> Result<()> {
        self.executor.reserve(needs)
    }

    fn admit(&mut self, buffer_bytes: Vec<usize>) -> Result<()> {
        self.executor.admit(buffer_bytes)
    }

    fn release(&mut self, areas: &[Area]) -> Result<()> {
        self.executor.release(areas)
    }
}
