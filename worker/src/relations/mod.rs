//! The stages that work on a whole relation off the clock, while each node holds only a share of it.
//!
//! They [`dedup`]licate it, draw [`probes`] from it once it is [`sorted`], and [`verify`] a join's answer.
//! Those rest on [`route`], which brings the tuples that belong together to one node. Others set its [`locality`].
//! None uses the partitioning, the shuffle or the tables of the joins.

pub mod dedup;
pub mod locality;
pub mod probes;
pub mod route;
pub mod sorted;
pub mod verify;

use anyhow::Result;
use ljcoord_shm::memory;
use serde::{Deserialize, Serialize};

use crate::{Stage, StageContext, StageTable};

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<ResetPeak>();
    for add in [dedup::stages, locality::stages, probes::stages, sorted::stages, verify::stages] {
        add(table);
    }
}

/// Forgets the peak of the process's memory, so that what has been freed is not charged to the next join.
#[derive(Serialize, Deserialize)]
pub struct ResetPeak;

impl Stage for ResetPeak {
    type Output = ();

    fn run(self, _: &mut StageContext) -> Result<()> {
        memory::reset_peak();
        Ok(())
    }
}
