//! How much memory the threads of a node may use to decode and encode.
//!
//! A decoder holds a few pages of each column, and an encoder a whole group of rows. That is 10 to 100 MB for
//! each thread, and so more than all the rest of a streamed join. Where memory is short, the coordinator has
//! fewer threads do such work, or makes their groups smaller.

use anyhow::Result;
use ljcoord_shm::memory;
use ljcoord_tables::Format;
use ljcoord_worker::{Node, Stage, StageContext, StageTable};
use serde::{Deserialize, Serialize};

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<Allowance>().add::<ReturnFreed>();
}

/// As a stage, it holds for all later stages of the join.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Allowance {
    /// The most threads of a node that work on cells.
    pub threads: usize,
    /// The most bytes of cells in a group of the output.
    pub group_bytes: usize,
}

impl Allowance {
    pub const FULL: Self = Self { threads: usize::MAX, group_bytes: Format::MOST_GROUP_BYTES };

    /// The encoded bytes that a thread may hold while it waits for its turn at the output.
    pub fn early_bytes(self) -> usize {
        2 * self.group_bytes
    }

    /// The encoded bytes that a node keeps in memory, of rows that have to come after others.
    pub fn spooled_bytes(self) -> usize {
        self.group_bytes / 2
    }

    /// Runs `work` once on each thread that may work on cells. These are always the node's first threads,
    /// because the allocator keeps what a thread has freed for that same thread.
    pub(crate) fn on_each_thread<T: Send>(self, node: &Node, work: impl Fn() -> T + Sync) -> Vec<T> {
        node.pool.each(|thread| (thread < self.threads).then(&work)).into_iter().flatten().collect()
    }
}

/// Gives the kernel the memory that earlier stages have freed, so that it counts as available again.
#[derive(Serialize, Deserialize)]
pub struct ReturnFreed;

impl Stage for ReturnFreed {
    type Output = ();

    fn run(self, _: &mut StageContext) -> Result<()> {
        memory::return_freed();
        Ok(())
    }
}
