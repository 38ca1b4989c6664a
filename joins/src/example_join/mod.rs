//! The join that `CONTRIBUTING.md` walks through. It is meant to be read and copied, not to be fast.
//!
//! Every node gets all of R and sorts it. Its threads then take their node's rows of S in batches, sort
//! each batch, and merge it with the part of R that lies within the batch's key range.

use anyhow::Result;
use ljcoord_kernels::format::Wide;
use ljcoord_kernels::{Side, Tuple};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_protocol::stage;
use ljcoord_worker::{JoinStats, Stage, StageContext};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::common::sorting::overlap;
use crate::common::{self, Broadcast, GATHERED};
use crate::{
    AddressSpace, Executor, Family, Fanout, Join, KeyOrder, NumberParameter, Outcome, Plan, Settings,
    Visibility,
};

pub const EXAMPLE: Join = Join {
    name: "example",
    summary: "sorted batches of S against a sorted copy of R",
    family: Family::Sort,
    visibility: Visibility::Hidden,
    key_order: KeyOrder::Lost,
    address_space: AddressSpace::Any,
    parameters: &[&BATCH_ROWS],
    stages: |table| _ = table.add::<SortCopy>().add::<MergeBatches>(),
    needs: |environment, _| vec![environment.need::<Tuple>(GATHERED, |_| environment.geometry.rows.r)],
    buffers: |environment, settings| {
        // A batch is copied for sorting.
        environment.geometry.rows.s.min(BATCH_ROWS.get(settings) as usize) * size_of::<Tuple>()
    },
    homes: None,
    fanout: |_, _| Fanout::UNUSED,
    paper_transfer: Transfer::Pull,
    plan: Plan::Direct(run),
};

const BATCH_ROWS: NumberParameter = NumberParameter {
    flag: "example-batch",
    help: "Rows of S that the join `example` sorts at a time",
    range: 1..=1 << 30,
    default: 1 << 20,
};

fn run(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    executor.run(stage::SHUFFLE, Broadcast(Side::R))?;
    executor.run(stage::SORT, SortCopy)?;
    let tally =
        common::join(executor, stage::JOIN, MergeBatches { batch_rows: BATCH_ROWS.get(settings) as usize })?;
    Ok(tally.into())
}

/// Sorts the node's copy of R.
#[derive(Serialize, Deserialize)]
struct SortCopy;

impl Stage for SortCopy {
    type Output = ();

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<()> {
        areas.writing(GATHERED, |r: &mut [Tuple], _| {
            node.pool.install(|| r[..node.geometry.rows.r].par_sort_unstable());
        });
        Ok(())
    }
}

/// Joins the node's chunk of S with its sorted copy of R.
#[derive(Serialize, Deserialize)]
struct MergeBatches {
    batch_rows: usize,
}

impl Stage for MergeBatches {
    type Output = JoinStats;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<JoinStats> {
        let r = &areas.own(GATHERED)[..node.geometry.rows.r];
        let batches = node.chunk(areas, Side::S).chunks(self.batch_rows);
        Ok(node.join_tasks(batches, Vec::new, |sorted, batch, matches| {
            batch.clone_into(sorted);
            sorted.sort_unstable();
            matches.merge(Wide, overlap(Wide, r, sorted), sorted);
        }))
    }
}
