//! The stages that look at some keys before a join, from which the coordinator estimates the number of its pairs.

use std::collections::HashMap;
use std::hash::BuildHasher;

use anyhow::{Result, ensure};
use arrow_array::{Array, UInt64Array};
use foldhash::quality::FixedState;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_tables::{KeyValues, Lookup, Remarks, Typing};
use ljcoord_worker::{RunState, Stage, StageContext, StageTable};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Batch, Firsts, Words};
use crate::hold::SmallTable;
use crate::tables::Tables;
use crate::tasks::{self, own_share};

pub(super) fn stages(table: &mut StageTable) {
    table.add::<SampleKeys>().add::<CountKeys>().add::<SampleStream>();
}

/// The words that the join will get.
fn batches(kept: &RunState) -> Result<&PerSide<Vec<Batch>>> {
    kept.find::<Words>().map_or_else(|| Ok(&kept.get::<Firsts>()?.0), |words| Ok(&words.0))
}

/// Takes one row from each `stride` rows of a table, and gives the places of those within a chunk.
///
/// Which row that is looks random and differs between the tables, so a period in the data cannot mislead. It is the
/// same in every run, so the same join always takes the same way.
pub(crate) fn sampled(side: Side, stride: u64, first_row: u64, rows: usize) -> impl Iterator<Item = usize> {
    let random = FixedState::with_seed(side as u64);
    let rows = first_row..first_row + rows as u64;
    (first_row / stride..rows.end.div_ceil(stride))
        .map(move |stratum| stratum * stride + random.hash_one(stratum) % stride)
        .filter(move |row| rows.contains(row))
        .map(move |row| (row - first_row) as usize)
}

/// Gives the number and the word of those `sampled` rows that have a word.
#[derive(Serialize, Deserialize)]
pub struct SampleKeys {
    pub side: Side,
    pub stride: u64,
}

impl Stage for SampleKeys {
    type Output = Vec<(u64, u64)>;

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<Self::Output> {
        let Self { side, stride } = self;
        let sample = |batch: &Batch| -> Vec<_> {
            sampled(side, stride, batch.rows.of(0), batch.words.len())
                .filter(|&at| batch.words.is_valid(at))
                .map(|at| (batch.rows.of(at), batch.words.value(at)))
                .collect()
        };
        let own = &batches(kept)?[side];
        Ok(node.pool.install(|| own.par_iter().flat_map_iter(sample).collect()))
    }
}

/// Counts this node's rows of a table that have each of some different `words`.
#[derive(Serialize, Deserialize)]
pub struct CountKeys {
    pub side: Side,
    pub words: Vec<u64>,
}

impl Stage for CountKeys {
    type Output = Vec<u64>;

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<Vec<u64>> {
        let own = &batches(kept)?[self.side];
        let zeros = || vec![0; self.words.len()];
        Ok(node.pool.install(|| {
            let lookup = Lookup::new(&[KeyValues::Words(UInt64Array::from(self.words.clone()))]);
            let count = |mut counts: Vec<u64>, batch: &Batch| {
                let mut found = Vec::new();
                lookup.first_partners(&KeyValues::Words(batch.words.clone()), &mut found);
                found.into_iter().filter(|&at| at != u32::MAX).for_each(|at| counts[at as usize] += 1);
                counts
            };
            let add = |a: Vec<u64>, b: Vec<u64>| a.into_iter().zip(b).map(|(a, b)| a + b).collect();
            own.par_iter().fold(zeros, count).reduce(zeros, add)
        }))
    }
}

/// Looks up in the small table the keys of a few evenly spaced parts of the table that is to be streamed.
#[derive(Serialize, Deserialize)]
pub struct SampleStream {
    pub side: Side,
    /// Otherwise only the first chunk of each part is read.
    pub whole_parts: bool,
}

/// What the rows of one part have met.
#[derive(Default, Serialize, Deserialize)]
pub struct SampledPart {
    pub rows: u64,
    /// For the first row of each key of the small table, the rows that have this key there and in the sample.
    pub partners: HashMap<u32, [u64; 2]>,
    /// All their pairs. A join on order has only these, and no `partners`.
    pub pairs: u64,
}

impl Stage for SampleStream {
    type Output = Vec<SampledPart>;

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<Self::Output> {
        const MOST_PARTS: usize = 8;
        let tables = kept.get::<Tables>()?;
        let typing = kept.get::<Typing>()?;
        let small = kept.get::<SmallTable>()?;
        let input = &tables.inputs[self.side];
        let count = input.parts.len().min(MOST_PARTS);
        tasks::run(node, tables, own_share(node, 0..count), |number| {
            let mut sampled = SampledPart::default();
            let mut firsts = Vec::new();
            let part = (2 * number + 1) * input.parts.len() / (2 * count);
            // The stream reports any bad cell, in its proper order.
            _ = input.decode(part, &tables.with_keys(self.side, &[]), &mut |chunk| {
                sampled.rows += chunk.rows as u64;
                match &small.spans {
                    Some(held) => {
                        let probes = small.probes(
                            typing,
                            self.side,
                            &input.heading,
                            &chunk,
                            &mut Remarks::default(),
                        )?;
                        sampled.pairs +=
                            held.overlaps(&probes).map(|overlap| held.summary(overlap).count).sum::<u64>();
                    }
                    None => small
                        .lookup
                        .first_partners(&typing.values(self.side, &input.heading, &chunk)?, &mut firsts),
                }
                for &first in firsts.iter().filter(|&&first| first != u32::MAX) {
                    let held = small.summaries[first as usize].count;
                    sampled.partners.entry(first).or_insert([held, 0])[1] += 1;
                    sampled.pairs += held;
                }
                ensure!(self.whole_parts, "the rest of the part is not needed");
                Ok(())
            });
            Ok(sampled)
        })
    }
}
