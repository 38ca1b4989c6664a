//! Relations that depend on all rows of a source: its distinct keys, probes that are drawn from R, and rows
//! that start on the node that joins them.
//!
//! The workers make them together, with the stages of [`ljcoord_worker::relations`]. The coordinator sees
//! only counts and a sample, and no node holds more than its share.

mod dedup;
mod locality;
mod probes;
mod route;

use anyhow::Result;
use ljcoord_joins::Executor;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::{Area, stage};
use ljcoord_worker::relations::ResetPeak;
use ljcoord_worker::upkeep::{ForgetKept, Resize};
pub use probes::ProbeRequest;
pub use route::Route;

use super::Cluster;

/// The name under which errors and traces list these stages.
const STAGE: &str = stage::LOAD;

/// About the most memory that making relations of these sizes takes, beside the relations themselves.
pub fn temporary_bytes(rows: PerSide<usize>) -> usize {
    rows.r.max(rows.s) * size_of::<Tuple>()
}

impl Cluster {
    /// Gives a relation a new size, and an input area of just that size, whose contents are lost.
    fn replace_input(&mut self, side: Side, rows: usize) -> Result<()> {
        self.release(&[Area::input(side)])?;
        self.environment.geometry.rows[side] = rows;
        self.workers.run(stage::SETUP, Resize(self.environment.geometry.rows))?;
        self.reserve(self.environment.input_needs())
    }

    /// Gives up all areas and what the last join has left, and has the workers forget how much that was.
    pub fn forget_relations(&mut self) -> Result<()> {
        self.release_where(|_| true)?;
        self.granted_bytes.fill(0);
        self.forget_all_but_inputs()
    }

    /// Frees all in the workers but the inputs, and has them forget how much that was.
    fn forget_all_but_inputs(&mut self) -> Result<()> {
        self.keep_only_inputs()?;
        self.reset_peak()
    }

    /// Has the workers forget the last run, and how much private memory it took.
    pub fn reset_peak(&mut self) -> Result<()> {
        self.begin_run();
        self.workers.run(stage::SETUP, ResetPeak).map(drop)
    }

    /// Frees all that the workers hold, the cells of tables included.
    pub fn forget_all(&mut self) -> Result<()> {
        self.workers.run(stage::SETUP, ForgetKept)?;
        self.forget_relations()
    }
}
