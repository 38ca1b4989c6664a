//! The stages that fill a node's chunks, and that pass over them without joining.

use anyhow::Result;
use ljcoord_datasets::Source;
use ljcoord_kernels::{Side, Tuple};
use ljcoord_protocol::Area;
use serde::{Deserialize, Serialize};

use crate::shuffle::ScratchLayout;
use crate::{Stage, StageContext, StageTable, faults};

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<Load>().add::<CopyInputs>();
}

/// Generates or reads this node's chunk of a relation.
#[derive(Serialize, Deserialize)]
pub struct Load {
    pub side: Side,
    pub source: Source,
}

impl Stage for Load {
    type Output = ();

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<()> {
        let rows = node.geometry.chunk(self.side, node.number);
        areas.writing(Area::input(self.side), |own: &mut [Tuple], _| {
            let own = &mut own[..rows.len()];
            node.pool.install(|| self.source.fill(rows.start, own))?;
            if let first @ 1.. = faults::first_row() {
                own.iter_mut().for_each(|tuple| tuple.payload += first);
            }
            Ok(())
        })
    }
}

/// Copies both chunks to a scratch area with a fan-out of 1. No join that moves its tuples can be faster.
#[derive(Serialize, Deserialize)]
pub struct CopyInputs;

impl Stage for CopyInputs {
    type Output = ();

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<()> {
        let room = ScratchLayout::new(&node.geometry, 1).thread_tuples();
        areas.writing(Area::Scratch, |scratch: &mut [Tuple], areas| {
            node.pool.each_with(scratch.chunks_mut(room), |thread, mut free| {
                for side in Side::BOTH {
                    let own = &node.chunk(areas, side)[node.rows_of_thread(side, thread)];
                    free.split_off_mut(..own.len()).expect("room for both relations").copy_from_slice(own);
                }
            })
        });
        Ok(())
    }
}
