//! Reading the payloads of a join's matches, on the threads that find them.

use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::simd::prefetch;
use ljcoord_kernels::sink::{Pair, Sink, Tally};
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::{Area, PairOrder};
use ljcoord_shm::Segment;
use serde::{Deserialize, Serialize};

use super::late::{Backlog, Owners};
use super::{AHEAD, INBOX, Location, Materialize, Payloads, SCRATCH, row_of, table};
use crate::shuffle::{AssignedPartitions, Staging};
use crate::{Moved, NodeTraffic, PairReader, Stage, StageContext};

/// Stands in a pair for a side that has no row to read.
pub(super) const NO_ROW: u64 = u64::MAX;

/// What the words that have been read come to.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct PayloadsRead {
    /// Over the row numbers that the words stand for.
    pub tally: Tally,
    /// The words that were fetched by a row number, and stand for another.
    pub wrong: u64,
    /// The rounds of [`FetchPayloads`](super::FetchPayloads) that the node still needs.
    pub rounds: usize,
}

impl std::iter::Sum for PayloadsRead {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |mut all, part| {
            all.tally += part.tally;
            Self { wrong: all.wrong + part.wrong, rounds: all.rounds.max(part.rounds), ..all }
        })
    }
}

impl PayloadsRead {
    /// Reads all of `words`, which has an entry for each pair that has that side.
    pub(super) fn of(pairs: &[Pair], words: PerSide<Vec<&[u64]>>, materialize: Materialize) -> Self {
        let mut rows = PerSide::from_fn(|side| {
            let all = &words[side];
            all.iter().enumerate().map(move |(index, own)| {
                if let Some(coming) = all.get(index + AHEAD) {
                    (0..coming.len())
                        .step_by(8)
                        .chain([coming.len() - 1])
                        .for_each(|word| prefetch(coming, word));
                }
                row_of(side, own)
            })
        });
        let mut read = Self::default();
        for pair in pairs {
            let found = Side::BOTH.map(|side| match pair[side as usize] {
                NO_ROW => NO_ROW,
                _ => rows[side].next().expect("the words were listed"),
            });
            read.tally.pair(found[0], found[1]);
            read.wrong += u64::from(materialize == Materialize::Late && found != *pair);
        }
        read
    }
}

/// The rows that `pairs` have of one side.
pub(super) fn rows(pairs: &[Pair], side: Side) -> impl Iterator<Item = u64> {
    pairs.iter().map(move |pair| pair[side as usize]).filter(|&row| row != NO_ROW)
}

/// The areas with the words. The reader has them for as long as the join runs.
fn areas_of(materialize: Materialize) -> [Area; 2] {
    match materialize {
        Materialize::Early => [SCRATCH, INBOX],
        Materialize::Late => Side::BOTH.map(table),
    }
}

pub(super) struct Reader {
    payloads: Payloads,
    segments: [Arc<Segment>; 2],
    own_region: usize,
    owners: Owners,
    /// Over MPI, late payloads can be fetched only after the join, when all ranks answer.
    backlog: Option<Mutex<Backlog>>,
    /// What each thread has read, and how many bytes of that from each node.
    by_thread: Vec<Mutex<(PayloadsRead, Vec<u64>)>>,
}

impl PairReader for Reader {
    fn take(&self, pairs: &[Pair]) -> Result<()> {
        if let Some(backlog) = &self.backlog {
            return backlog.lock().expect("a panic ends the process").add(pairs);
        }
        let thread = rayon::current_thread_index().unwrap_or(0);
        let (read, bytes) = &mut *self.by_thread[thread].lock().expect("a panic ends the process");
        let count = self.payloads.words;
        let words = PerSide::from_fn(|side| match self.payloads.materialize {
            Materialize::Early => {
                let areas = self.segments.each_ref().map(|segment| segment.region(self.own_region));
                rows(pairs, side).map(|location| Location(location).words(areas, count)).collect()
            }
            Materialize::Late => {
                let tables: Vec<&[u64]> =
                    (0..bytes.len()).map(|node| self.segments[side as usize].region(node)).collect();
                let words_of = |row| {
                    let (owner, index) = self.owners.of(side, row);
                    bytes[owner] += self.payloads.bytes() as u64;
                    &tables[owner][index * count..][..count]
                };
                rows(pairs, side).map(words_of).collect()
            }
        });
        *read = [*read, PayloadsRead::of(pairs, words, self.payloads.materialize)].into_iter().sum();
        Ok(())
    }
}

/// Has the next join read the payloads of its matches.
#[derive(Serialize, Deserialize)]
pub struct OpenPayloads(pub Payloads);

impl Stage for OpenPayloads {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        let is_late = self.0.materialize == Materialize::Late;
        if !is_late {
            state.get_mut::<AssignedPartitions>()?.staging = Staging::Located;
        }
        let nodes = areas.nodes();
        let reader = Arc::new(Reader {
            payloads: self.0,
            own_region: areas.own_region(),
            owners: Owners::new(&node.geometry),
            backlog: (is_late && !areas.is_shared()).then(|| Mutex::new(Backlog::new(nodes))),
            by_thread: (0..node.pool.threads())
                .map(|_| Mutex::new((PayloadsRead::default(), vec![0; nodes])))
                .collect(),
            segments: areas_of(self.0.materialize).map(|area| areas.segment(area).clone()),
        });
        node.list_pairs(PairOrder::Any, reader.clone());
        state.put(reader);
        Ok(())
    }
}

/// Lets go of the areas once the join has ended, and counts the remote reads as traffic.
#[derive(Serialize, Deserialize)]
pub struct ClosePayloads;

impl Stage for ClosePayloads {
    type Output = PayloadsRead;

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<PayloadsRead> {
        let reader = Arc::into_inner(state.take::<Arc<Reader>>()?);
        ensure!(reader.is_some(), Error::worker("no join has read the payloads; please report this"));
        let Reader { backlog, by_thread, .. } = reader.expect("checked above");
        if let Some(backlog) = backlog {
            let backlog = backlog.into_inner().expect("a panic ends the process");
            let rounds = backlog.rounds();
            state.put(backlog);
            return Ok(PayloadsRead { rounds, ..PayloadsRead::default() });
        }
        let by_thread = by_thread.into_iter().map(|own| own.into_inner().expect("a panic ends the process"));
        let (read, bytes): (Vec<_>, Vec<_>) = by_thread.unzip();
        let mut moved = Moved::new(areas.nodes());
        for sender in node.geometry.nodes().filter(|&sender| sender != node.number) {
            moved.bytes[sender] = bytes.iter().map(|by_node| by_node[sender]).sum();
        }
        state.get_mut::<NodeTraffic>()?.add_payloads(NodeTraffic::pulled(moved));
        Ok(read.into_iter().sum())
    }
}
