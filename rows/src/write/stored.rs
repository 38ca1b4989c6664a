//! Keeping a join's pairs, so that one table can then be read in its file's order.
//!
//! The streamed table's rows are cut into *buckets* of 2^16. Each thread collects a block of pairs, and
//! sorts it by bucket into a *run*. A run begins with the end of each bucket. Then it has a word for each
//! pair: the streamed row's place in its bucket, above the 48 bits of the held row.
//!
//! ```text
//! pairs (streamed, held)   (65537, 4) (2, 9) (1, 9)
//! run                      2  3 | 2:9  1:9 | 1:4
//! ```
//!
//! Whoever streams a bucket's rows collects its words from all runs, and sorts them within the cache.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{ArrayRef, UInt64Array};
use ljcoord_errors::{Error, ErrorKind};
use ljcoord_kernels::Side;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::PairOrder;
use ljcoord_worker::{PairReader, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::control::{Control, Counter};
use crate::marks::Marks;
use crate::parcel::{Address, Incoming, Outgoing, Parcel};
use crate::tables::Tables;

const BUCKET_BITS: u32 = 16;
const BUCKET_ROWS: usize = 1 << BUCKET_BITS;
const HELD_BITS: u32 = u64::BITS - BUCKET_BITS;
const BLOCK_PAIRS: usize = 1 << 18;

fn buckets_of(rows: u64) -> usize {
    rows.div_ceil(BUCKET_ROWS as u64) as usize
}

/// Replaces counts by the sum of the counts before each.
fn to_starts(counts: &mut [u64]) {
    counts.iter_mut().fold(0, |sum, count| sum + std::mem::replace(count, sum));
}

fn run_of(pairs: &[Pair], streamed: Side, buckets: usize) -> UInt64Array {
    let own = streamed as usize;
    let mut run = vec![0; buckets + pairs.len()];
    let (ends, words) = run.split_at_mut(buckets);
    pairs.iter().for_each(|pair| ends[(pair[own] >> BUCKET_BITS) as usize] += 1);
    to_starts(ends);
    for pair in pairs {
        let end = &mut ends[(pair[own] >> BUCKET_BITS) as usize];
        words[*end as usize] = pair[own] << HELD_BITS | pair[1 - own];
        *end += 1;
    }
    run.into()
}

struct Collector {
    order: ListToStore,
    buckets: usize,
    marks: Marks,
    control: Arc<Control>,
    /// Each thread's pairs that are in no run yet.
    blocks: Vec<Mutex<Vec<Pair>>>,
    runs: Mutex<Vec<UInt64Array>>,
}

impl Collector {
    /// Adds `pairs` to a thread's block, and makes that a run if it then has `least` pairs.
    fn collect(&self, thread: usize, pairs: &[Pair], least: usize) {
        let Some(streamed) = self.order.streamed else { return };
        let mut block = self.blocks[thread].lock().expect("a panic ends the process");
        block.extend_from_slice(pairs);
        if block.len() >= least {
            let run = run_of(&block, streamed, self.buckets);
            self.runs.lock().expect("a panic ends the process").push(run);
            block.clear();
        }
    }
}

impl PairReader for Collector {
    fn take(&self, pairs: &[Pair]) -> Result<()> {
        let listed = self.control.add(Counter::Pairs, pairs.len() as u64) + pairs.len() as u64;
        ensure!(
            listed <= self.order.most_pairs,
            Error::new(ErrorKind::TooManyPairs, "the pairs are too many to be stored")
        );
        self.marks.set_all(pairs);
        self.collect(rayon::current_thread_index().unwrap_or(0), pairs, BLOCK_PAIRS);
        Ok(())
    }
}

/// Has the next join mark the rows of its pairs, and store the pairs if a side is to be streamed.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ListToStore {
    pub streamed: Option<Side>,
    /// The join ends with [`ErrorKind::TooManyPairs`] if all nodes together list more.
    pub most_pairs: u64,
}

impl Stage for ListToStore {
    type Output = ();

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<()> {
        let tables = kept.get::<Tables>()?;
        let collector = Arc::new(Collector {
            order: self,
            buckets: self.streamed.map_or(0, |side| buckets_of(tables.inputs[side].rows())),
            marks: kept.get::<Marks>()?.clone(),
            control: tables.control.clone(),
            blocks: (0..node.pool.threads()).map(|_| Mutex::default()).collect(),
            runs: Mutex::default(),
        });
        node.list_pairs(PairOrder::Any, collector.clone());
        kept.put(collector);
        Ok(())
    }
}

/// Makes parcels for all nodes of the pairs that the join has stored.
#[derive(Serialize, Deserialize)]
pub struct SealPairs;

impl Stage for SealPairs {
    type Output = ();

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<()> {
        let collector: Arc<Collector> = kept.take()?;
        node.pool.each(|thread| collector.collect(thread, &[], 1));
        let runs = std::mem::take(&mut *collector.runs.lock().expect("a panic ends the process"));
        let parcel =
            |run| Parcel { address: Address { to: None, label: 0 }, arrays: vec![Arc::new(run) as ArrayRef] };
        kept.put(Outgoing(runs.into_iter().map(parcel).collect()));
        Ok(())
    }
}

/// One thread's view of the runs of all nodes.
pub(super) struct StoredPairs<'a> {
    runs: Vec<&'a [u64]>,
    buckets: usize,
    /// The bucket that `ends` and `partners` describe.
    sorted: Option<usize>,
    /// For each row of that bucket, where its partners end.
    ends: Vec<u64>,
    partners: Vec<u64>,
}

impl<'a> StoredPairs<'a> {
    pub fn new(Incoming(parcels): &'a Incoming, streamed_rows: u64) -> Self {
        let runs = parcels
            .iter()
            .map(|parcel| &parcel.arrays[0].as_primitive::<UInt64Type>().values()[..])
            .collect();
        Self {
            runs,
            buckets: buckets_of(streamed_rows),
            sorted: None,
            ends: Vec::new(),
            partners: Vec::new(),
        }
    }

    fn sort(&mut self, bucket: usize) {
        let Self { runs, buckets, ends, partners, .. } = self;
        let pieces = || runs.iter().map(|run| &run[*buckets..][stretch(run, bucket)]);
        ends.clear();
        ends.resize(BUCKET_ROWS, 0);
        pieces().flatten().for_each(|word| ends[(word >> HELD_BITS) as usize] += 1);
        to_starts(ends);
        partners.resize(pieces().map(<[_]>::len).sum(), 0);
        pieces().flatten().for_each(|word| {
            let end = &mut ends[(word >> HELD_BITS) as usize];
            partners[*end as usize] = word & ((1 << HELD_BITS) - 1);
            *end += 1;
        });
        self.sorted = Some(bucket);
    }

    /// The held rows that a streamed row has met. This is fast for rows that come in their order.
    #[inline]
    pub fn partners(&mut self, row: u64) -> &[u64] {
        let bucket = (row >> BUCKET_BITS) as usize;
        if self.sorted != Some(bucket) {
            self.sort(bucket);
        }
        &self.partners[stretch(&self.ends, row as usize % BUCKET_ROWS)]
    }
}

/// The `index`th of stretches that follow each other from 0 on.
#[inline]
fn stretch(ends: &[u64], index: usize) -> Range<usize> {
    index.checked_sub(1).map_or(0, |before| ends[before] as usize)..ends[index] as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_streamed_row_gets_its_partners_from_all_runs() {
        let rows = 3 * BUCKET_ROWS as u64 + 5;
        let pairs: Vec<Pair> =
            (0..50_000).map(|n| [(1 << HELD_BITS) - 1 - n, n * n % rows]).chain([[0, rows - 1]]).collect();
        let parcel = |pairs| Parcel {
            address: Address { to: None, label: 0 },
            arrays: vec![Arc::new(run_of(pairs, Side::S, buckets_of(rows)))],
        };
        let runs = Incoming(pairs.chunks(7001).map(parcel).collect());
        let mut stored = StoredPairs::new(&runs, rows);
        let found: Vec<Pair> =
            (0..rows).flat_map(|s| stored.partners(s).iter().map(|&r| [r, s]).collect::<Vec<_>>()).collect();
        let mut expected = pairs;
        expected.sort_by_key(|&[_, s]| s);
        assert_eq!(found, expected);
    }
}
