//! Keeping the first row of each key.
//!
//! Equal keys meet in a bucket, where all but the first are marked. The tuples then return to their
//! senders, which note the rows to keep, and after the last pass pack those and number them anew.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use ljcoord_datasets::mix;
use ljcoord_kernels::{Side, Tuple, parallel};
use ljcoord_protocol::{Area, Sharing};
use serde::{Deserialize, Serialize};

use super::route::{self, OUTBOX, Received, Rule, Scan, inbox};
use crate::{MORSEL, Stage, StageContext, StageTable};

/// The rows that a node keeps of its chunk, with their new numbers.
pub const KEPT: Area = Area::named("kept", Sharing::Owner);
/// What a set can take for each of its keys, while it grows.
pub const BYTES_PER_KEY: usize = 32;
/// The payload of a tuple whose key an earlier row has.
const REPEAT: u64 = u64::MAX;

pub(super) fn stages(table: &mut StageTable) {
    route::stages::<ByNewKey>(table);
    table.add::<MarkRepeats>().add::<NoteKept>().add::<PackKept>();
}

/// Routes by a hash of the key. A key that the thread has just sent stays behind, so that the rows of a
/// frequent key do not all come to one node.
#[derive(Clone, Serialize, Deserialize)]
pub struct ByNewKey;

impl Rule for ByNewKey {
    fn visit(&self, scan: Scan, mut emit: impl FnMut(usize, Tuple)) {
        const SLOTS: usize = 1024;
        let mut recent = [None; SLOTS];
        for &tuple in scan.tuples {
            let hash = mix(tuple.key);
            if recent[hash as usize % SLOTS].replace(tuple.key) != Some(tuple.key) {
                emit(scan.buckets.of_hash(hash), tuple);
            }
        }
    }
}

/// Marks, in the inbox, each tuple whose key has come before.
#[derive(Serialize, Deserialize)]
pub struct MarkRepeats(pub Received);

impl Stage for MarkRepeats {
    type Output = ();

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<()> {
        areas.writing(inbox(self.0.side), |inbox: &mut [Tuple], _| {
            node.pool.stealing(self.0.buckets_mut(inbox).into_iter(), |buckets| {
                let mut seen = HashSet::with_hasher(foldhash::fast::RandomState::default());
                for fragments in buckets {
                    seen.clear();
                    for tuple in fragments.into_iter().flatten() {
                        if !seen.insert(tuple.key) {
                            tuple.payload = REPEAT;
                        }
                    }
                }
            });
        });
        Ok(())
    }
}

/// A bit for each row of the node's chunk, which is set if the row is the first of its key.
struct KeptRows(Vec<AtomicU64>);

/// Notes the unmarked ones of the `tuples` that have returned to the outbox, and gives their number.
#[derive(Serialize, Deserialize)]
pub struct NoteKept {
    pub side: Side,
    pub tuples: usize,
}

impl Stage for NoteKept {
    type Output = usize;

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<usize> {
        let rows = node.geometry.chunk(self.side, node.number);
        let no_rows = |_| KeptRows((0..rows.len().div_ceil(64)).map(|_| AtomicU64::new(0)).collect());
        let kept = state.take().unwrap_or_else(no_rows);
        let returned: &[Tuple] = &areas.own(OUTBOX)[..self.tuples];
        let counts = node.pool.stealing(returned.chunks(MORSEL), |morsels| {
            let mut count = 0;
            for tuple in morsels.flatten().filter(|tuple| tuple.payload != REPEAT) {
                let index = tuple.payload as usize - rows.start;
                kept.0[index / 64].fetch_or(1 << (index % 64), Relaxed);
                count += 1;
            }
            count
        });
        state.put(kept);
        Ok(counts.into_iter().sum())
    }
}

/// Copies the noted rows to [`KEPT`], and numbers them from `first_row` on.
#[derive(Serialize, Deserialize)]
pub struct PackKept {
    pub side: Side,
    pub first_row: usize,
}

impl Stage for PackKept {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        let KeptRows(words) = state.take()?;
        let bitmaps: Vec<_> = words.chunks(MORSEL / 64).collect();
        let ones = |bitmap: &&[AtomicU64]| bitmap.iter().map(|word| word.load(Relaxed).count_ones()).sum();
        let counts: Vec<u32> = node.pool.install(|| parallel::map(&bitmaps, ones));
        areas.writing(KEPT, |mut free: &mut [Tuple], areas| {
            let mut next_row = self.first_row as u64;
            let morsels = node.chunk(areas, self.side).chunks(MORSEL).zip(bitmaps);
            let tasks = morsels.zip(counts).map(|((tuples, bitmap), count)| {
                let out = free.split_off_mut(..count as usize).expect("the plan reserves room");
                let rows = next_row..next_row + u64::from(count);
                next_row = rows.end;
                (tuples, bitmap, out.iter_mut().zip(rows))
            });
            node.pool.stealing(tasks, |tasks| {
                for (tuples, bitmap, slots) in tasks {
                    let is_kept = |index: &usize| bitmap[index / 64].load(Relaxed) >> (index % 64) & 1 == 1;
                    for ((slot, payload), index) in slots.zip((0..tuples.len()).filter(is_kept)) {
                        *slot = Tuple { key: tuples[index].key, payload };
                    }
                }
            });
        });
        Ok(())
    }
}
