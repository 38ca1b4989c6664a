//! From the key columns that the nodes have scanned to the tuples that a join takes.
//!
//! ```text
//! chunks --TakeValues--> values, in the file's order ------ numbers ------> FillTuples
//!                           |                                                  ^
//!                       SplitKeys, by the values' hash                         |
//!                           v                                                  |
//!                       TakeOwnedKeys: equal values on one node -- other --> CodeKeys
//!                           |
//!                       FindRepeated, MarkByLookup
//! ```

mod partners;
mod tuples;

use std::sync::Arc;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{ArrayRef, UInt32Array, UInt64Array};
use arrow_select::take::take;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_tables::{Chunk, KeyValues, Typing};
use ljcoord_worker::{Stage, StageContext, StageTable};
pub use partners::{FindRepeated, MarkByLookup};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
pub use tuples::{CodeKeys, FillTuples, Renumber, write_tuples};

use crate::open::KeyChunks;
use crate::parcel::{self, Incoming, Outgoing, Parcel};
use crate::tables::Tables;
use crate::tasks::{all_or_cause, attempt};

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<TakeValues>().add::<SplitKeys>().add::<TakeOwnedKeys>();
    table.add::<FindRepeated>().add::<MarkByLookup>();
    table.add::<CodeKeys>().add::<FillTuples>().add::<Renumber>();
}

/// The keys of some rows of one table.
#[derive(Clone)]
struct Batch {
    values: KeyValues,
    rows: RowNumbers,
}

#[derive(Clone)]
enum RowNumbers {
    From(u64),
    Listed(UInt64Array),
}

impl RowNumbers {
    #[inline]
    fn of(&self, index: usize) -> u64 {
        match self {
            Self::From(first) => first + index as u64,
            Self::Listed(rows) => rows.value(index),
        }
    }
}

/// The keys that this node has scanned.
struct ScannedKeys(PerSide<Vec<Batch>>);

/// All rows with a key whose value this node owns, in the order of their numbers.
struct OwnedKeys(PerSide<Vec<Batch>>);

fn values_of(batches: &[Batch]) -> Vec<KeyValues> {
    batches.iter().map(|batch| batch.values.clone()).collect()
}

/// Replaces the scanned key columns by their values. A single node also owns them all.
#[derive(Serialize, Deserialize)]
pub struct TakeValues;

impl Stage for TakeValues {
    type Output = ();

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<()> {
        let KeyChunks(mut scanned) = kept.take()?;
        let tables = kept.get::<Tables>()?;
        let typing = kept.get::<Typing>()?;
        // Each chunk is freed at once, so that the next one's values can have its memory.
        let take_values = |side: Side, (number, chunk): (usize, Chunk)| {
            let values = attempt(&tables.control, number, || {
                typing.values(side, &tables.inputs[side].heading, &chunk)
            })?;
            Ok(Batch { values, rows: RowNumbers::From(chunk.first_row) })
        };
        let batches = PerSide::try_from_fn(|side| {
            let chunks = std::mem::take(&mut scanned[side]).into_par_iter().enumerate();
            all_or_cause(
                node.pool.install(|| chunks.map(|chunk| take_values(side, chunk)).collect::<Vec<_>>()),
            )
        })?;
        if node.geometry.nodes().len() == 1 {
            kept.put(OwnedKeys(batches.clone()));
        }
        kept.put(ScannedKeys(batches));
        Ok(())
    }
}

/// Makes a parcel of each batch's values and row numbers for each node that owns some of them.
#[derive(Serialize, Deserialize)]
pub struct SplitKeys;

impl Batch {
    fn split(&self, side: Side, nodes: usize) -> Result<Vec<Parcel>> {
        parcel::split(self.values.owners(nodes).into_iter(), nodes, side as u64, |picked: &UInt32Array| {
            let values = match &self.values {
                KeyValues::Words(words) => take(words, picked, None)?,
                KeyValues::Bytes(bytes) => take(bytes, picked, None)?,
            };
            let rows: UInt64Array = picked.unary(|index| self.rows.of(index as usize));
            Ok(vec![values, Arc::new(rows) as ArrayRef])
        })
    }
}

impl Stage for SplitKeys {
    type Output = ();

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<()> {
        let ScannedKeys(batches) = kept.get()?;
        // Only one node can rank numbers that are wider than a word.
        let nodes = if kept.get::<Typing>()?.keeps_order_by_rank() { 1 } else { node.geometry.nodes().len() };
        let mut parcels = Vec::new();
        for side in Side::BOTH {
            let split =
                || batches[side].par_iter().map(|batch| batch.split(side, nodes)).collect::<Result<Vec<_>>>();
            parcels.extend(node.pool.install(split)?.into_iter().flatten());
        }
        // Other values reach the join as the codes that their owners give them.
        if !kept.get::<Typing>()?.gives_words() {
            kept.take::<ScannedKeys>()?;
        }
        kept.put(Outgoing(parcels));
        Ok(())
    }
}

/// Takes the parcels that [`SplitKeys`] made for this node.
#[derive(Serialize, Deserialize)]
pub struct TakeOwnedKeys;

impl Stage for TakeOwnedKeys {
    type Output = ();

    fn run(self, StageContext { kept, .. }: &mut StageContext) -> Result<()> {
        let Incoming(parcels) = kept.take()?;
        let mut batches = PerSide::<Vec<Batch>>::default();
        for Parcel { address, arrays } in parcels {
            let values = match arrays[0].as_primitive_opt::<UInt64Type>() {
                Some(words) => KeyValues::Words(words.clone()),
                None => KeyValues::Bytes(arrays[0].clone()),
            };
            let rows = RowNumbers::Listed(arrays[1].as_primitive::<UInt64Type>().clone());
            batches[Side::BOTH[address.label as usize]].push(Batch { values, rows });
        }
        kept.put(OwnedKeys(batches));
        Ok(())
    }
}
