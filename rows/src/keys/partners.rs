//! What can be said of the keys that a node owns without listing any pair.

use anyhow::Result;
use ljcoord_kernels::Side;
use ljcoord_tables::Lookup;
use ljcoord_worker::{Stage, StageContext};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Batch, OwnedKeys, values_of};
use crate::marks::Marks;

/// A [`Lookup`] of batches, whose rows it numbers from 0.
struct Indexed<'a> {
    batches: &'a [Batch],
    /// The lookup's number for the first row of each batch.
    starts: Vec<usize>,
    lookup: Lookup,
}

impl<'a> Indexed<'a> {
    fn new(batches: &'a [Batch]) -> Self {
        let lengths = batches.iter().map(|batch| batch.values.rows());
        let starts = lengths.scan(0, |next, rows| Some(std::mem::replace(next, *next + rows))).collect();
        Self { batches, starts, lookup: Lookup::new(&values_of(batches)) }
    }

    /// For each row of `batch`, the lookup's first row with its key.
    fn first_partners(&self, batch: &Batch) -> impl Iterator<Item = Option<usize>> + use<> {
        let mut firsts = Vec::new();
        self.lookup.first_partners(&batch.values, &mut firsts);
        firsts.into_iter().map(|first| (first != u32::MAX).then_some(first as usize))
    }

    /// The table's number for a row of the lookup.
    fn row(&self, number: usize) -> u64 {
        let batch = self.starts.partition_point(|&start| start <= number) - 1;
        self.batches[batch].rows.of(number - self.starts[batch])
    }
}

/// Finds the first row of a table whose key an earlier row has.
#[derive(Serialize, Deserialize)]
pub struct FindRepeated(pub Side);

impl Stage for FindRepeated {
    type Output = Option<u64>;

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<Option<u64>> {
        let batches = &kept.get::<OwnedKeys>()?.0[self.0];
        let indexed = node.pool.install(|| Indexed::new(batches));
        Ok(indexed.lookup.first_repeat().map(|[_, repeat]| indexed.row(repeat as usize)))
    }
}

/// Marks the rows of both tables that have a partner, in a time that does not depend on the number of pairs.
#[derive(Serialize, Deserialize)]
pub struct MarkByLookup {
    /// The side of which the lookup is made.
    pub smaller: Side,
}

impl Stage for MarkByLookup {
    type Output = ();

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<()> {
        let OwnedKeys(batches) = kept.get()?;
        let marks = kept.get::<Marks>()?;
        let indexed_marks = marks.of(self.smaller);
        let probing_marks = marks.of(self.smaller.other());
        node.pool.install(|| {
            let indexed = Indexed::new(&batches[self.smaller]);
            batches[self.smaller.other()].par_iter().for_each(|batch| {
                for (index, first) in indexed.first_partners(batch).enumerate() {
                    let Some(first) = first else { continue };
                    probing_marks.set(batch.rows.of(index));
                    // Whoever marks the first row of a key marks its other rows too.
                    if indexed_marks.set(indexed.row(first)) {
                        let others = &indexed.lookup.partners(first as u32)[1..];
                        others.iter().for_each(|&other| _ = indexed_marks.set(indexed.row(other as usize)));
                    }
                }
            });
        });
        Ok(())
    }
}
