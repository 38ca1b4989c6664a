//! Late materialization: finding the node that has a row's words, and fetching them from other ranks.

use std::sync::Arc;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::sink::{Pair, Pairs};
use ljcoord_kernels::{PerSide, Side, Tuple, parallel};
use ljcoord_protocol::Geometry;
use ljcoord_protocol::shuffle::Strategy;
use ljcoord_shm::memory;
use serde::{Deserialize, Serialize};

use super::reader::{NO_ROW, Reader, rows};
use super::{Materialize, Payloads, PayloadsRead, table};
use crate::areas::Stretch;
use crate::exchange::{CopyTask, Pacing, stretch_of};
use crate::shuffle::{AssignedPartitions, node_order};
use crate::{NodeTraffic, PairReader, Stage, StageContext};

/// A round fetches the words of this many batches of pairs.
const ROUND_BATCHES: usize = 64;

/// The first row of each node's chunks.
pub(super) struct Owners(PerSide<Vec<u64>>);

impl Owners {
    pub fn new(geometry: &Geometry) -> Self {
        let geometry = geometry.loaded();
        Self(PerSide::from_fn(|side| {
            geometry.nodes().map(|node| geometry.chunk(side, node).start as u64).collect()
        }))
    }

    /// The node that has loaded a row, and the row's index there.
    #[inline]
    pub fn of(&self, side: Side, row: u64) -> (usize, usize) {
        let owner = self.0[side].partition_point(|&first| first <= row) - 1;
        (owner, (row - self.0[side][owner]) as usize)
    }
}

/// The pairs whose words a rank has yet to fetch.
pub(super) struct Backlog {
    batches: Vec<Vec<Pair>>,
    /// How many more pairs it may take.
    room: usize,
}

impl Backlog {
    /// All `ranks` may be on this host.
    pub fn new(ranks: usize) -> Self {
        Self { batches: Vec::new(), room: memory::available().0 as usize / 2 / ranks / size_of::<Pair>() }
    }

    pub fn add(&mut self, pairs: &[Pair]) -> Result<()> {
        ensure!(
            pairs.len() <= self.room,
            Error::resources(
                "over MPI, late payloads keep all matches, which do not fit; use --materialize early"
            )
        );
        self.room -= pairs.len();
        self.batches.push(pairs.to_vec());
        Ok(())
    }

    pub fn rounds(&self) -> usize {
        self.batches.len().div_ceil(ROUND_BATCHES)
    }
}

/// Stands in for the join after a shuffle alone: it lists each of the node's tuples once, as if it had matched.
#[derive(Serialize, Deserialize)]
pub struct ListTuples;

impl Stage for ListTuples {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        node.outlet = None;
        let reader: &Arc<Reader> = state.get()?;
        let assigned: &AssignedPartitions = state.get()?;
        let by_thread = node.pool.stealing(assigned.stretches(), |stretches| -> Result<()> {
            for (side, holder, (area, bytes)) in stretches {
                let tuples: &[Tuple] = bytemuck::cast_slice(&areas.of::<u8>(holder, area)[bytes]);
                let alone =
                    |tuple: &Tuple| Side::BOTH.map(|own| if own == side { tuple.payload } else { NO_ROW });
                tuples
                    .chunks(Pairs::BATCH)
                    .try_for_each(|batch| reader.take(&batch.iter().map(alone).collect::<Vec<_>>()))?;
            }
            Ok(())
        });
        by_thread.into_iter().collect()
    }
}

/// The remote words that one batch of pairs needs: for each node, what is asked of it and room for that.
struct Request {
    wanted: Vec<Vec<Stretch>>,
    fetched: Vec<Vec<u64>>,
}

/// Fetches and reads the words of the backlog. All ranks make as many rounds, since each serves the others.
#[derive(Serialize, Deserialize)]
pub struct FetchPayloads {
    pub payloads: Payloads,
    pub strategy: Strategy,
    pub rounds: usize,
}

impl Stage for FetchPayloads {
    type Output = PayloadsRead;

    fn run(
        self,
        StageContext { node, areas, state, exchange, .. }: &mut StageContext,
    ) -> Result<PayloadsRead> {
        let Backlog { batches, .. } = state.take()?;
        let owners = Owners::new(&node.geometry);
        let count = self.payloads.words;
        let nodes = areas.nodes();
        let request = |pairs: &Vec<Pair>| {
            let mut wanted = vec![Vec::new(); nodes];
            for side in Side::BOTH {
                let located = rows(pairs, side).map(|row| owners.of(side, row));
                for (owner, index) in located.filter(|&(owner, _)| owner != node.number) {
                    wanted[owner].push(stretch_of::<u64>(table(side), index * count..(index + 1) * count));
                }
            }
            Request { fetched: wanted.iter().map(|rows| vec![0; rows.len() * count]).collect(), wanted }
        };
        let read = |(pairs, request): (&Vec<Pair>, &Request)| {
            let mut fetched: Vec<_> = request.fetched.iter().map(|words| words.chunks_exact(count)).collect();
            let words = PerSide::from_fn(|side| {
                let own: &[u64] = areas.own(table(side));
                let words_of = |row| match owners.of(side, row) {
                    (owner, index) if owner == node.number => &own[index * count..][..count],
                    (owner, _) => fetched[owner].next().expect("they were asked for"),
                };
                rows(pairs, side).map(words_of).collect()
            });
            PayloadsRead::of(pairs, words, Materialize::Late)
        };
        let senders: Vec<_> = node_order(self.strategy, node).collect();
        let mut by_round = Vec::new();
        for round in batches.chunks(ROUND_BATCHES).chain(std::iter::repeat(&[][..])).take(self.rounds) {
            let mut requests: Vec<_> = node.pool.install(|| parallel::map(round, request));
            let moved = exchange.fetch(areas, &node.pool, vec![tasks(&mut requests, &senders)], Pacing::Free);
            state.get_mut::<NodeTraffic>()?.add_payloads(NodeTraffic::pulled(moved));
            by_round.push(
                node.pool.install(|| parallel::map(round.iter().zip(&requests), read).into_iter().sum()),
            );
        }
        Ok(by_round.into_iter().sum())
    }
}

/// The copies for all requests, in the order of `senders`.
fn tasks<'a>(requests: &'a mut [Request], senders: &[usize]) -> Vec<CopyTask<'a>> {
    let mut by_sender: Vec<Vec<CopyTask>> = senders.iter().map(|_| Vec::new()).collect();
    for Request { wanted, fetched } in requests {
        for (node, (stretches, out)) in wanted.drain(..).zip(fetched).enumerate() {
            by_sender[node].push(CopyTask { node, stretches, out: bytemuck::cast_slice_mut(out) });
        }
    }
    senders.iter().flat_map(|&sender| std::mem::take(&mut by_sender[sender])).collect()
}
