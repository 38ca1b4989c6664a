//! Drawing S from R's [sorted](super::sorted) keys.
//!
//! Each row of S travels to the node that holds its rank or its gap, gets its key there, and returns.

use anyhow::Result;
use ljcoord_datasets::{Draw, Probes};
use ljcoord_kernels::{Side, Tuple};
use ljcoord_protocol::{Area, share};
use serde::{Deserialize, Serialize};

use super::route::{self, OUTBOX, PASSES, Rule, Scan, inbox};
use super::sorted::{GapIndex, Run};
use crate::{MORSEL, Node, Stage, StageContext, StageTable};

pub(super) fn stages(table: &mut StageTable) {
    route::stages::<ByDraw>(table);
    table.add::<DrawKeys>().add::<PlaceProbes>();
}

/// For each run, how many items of some kind the runs before it hold.
#[derive(Clone, Serialize, Deserialize)]
struct Starts(Vec<usize>);

impl Starts {
    fn new(counts: impl Iterator<Item = usize>) -> Self {
        Self(counts.scan(0, |sum, count| Some(std::mem::replace(sum, *sum + count))).collect())
    }

    /// The run that holds an item, and the item's number within that run.
    #[inline]
    fn locate(&self, number: usize) -> (usize, usize) {
        let run = self.0.partition_point(|&start| start <= number) - 1;
        (run, number - self.0[run])
    }
}

/// Routes the rows of S, which have no keys yet, to the nodes that can draw them.
#[derive(Clone, Serialize, Deserialize)]
pub struct ByDraw {
    probes: Probes,
    runs: Vec<Run>,
    ranks: Starts,
    gaps: Starts,
}

impl ByDraw {
    /// `gaps` has the number of gaps in each of `runs`.
    pub fn new(probes: Probes, runs: Vec<Run>, gaps: &[usize]) -> Self {
        let ranks = Starts::new(runs.iter().map(|run| run.indexes.len()));
        Self { probes, runs, ranks, gaps: Starts::new(gaps.iter().copied()) }
    }
}

impl Rule for ByDraw {
    fn visit(&self, scan: Scan, mut emit: impl FnMut(usize, Tuple)) {
        let Node { geometry, number: here, .. } = scan.node;
        for pass in scan.passes {
            // Only the node matters, so its first bucket takes all.
            let buckets: Vec<_> =
                geometry.nodes().map(|node| scan.buckets.of_node(geometry, pass, node).start).collect();
            for index in share(scan.tuples.len(), pass, PASSES) {
                let row = (scan.first_row + index) as u64;
                let node = match self.probes.draw(row) {
                    Draw::Rank(rank) => self.runs[self.ranks.locate(rank).0].node,
                    Draw::Gap(number) => self.runs[self.gaps.locate(number).0].node,
                    Draw::PastAnEnd => *here,
                };
                emit(buckets[node], Tuple { key: 0, payload: row });
            }
        }
    }
}

/// Gives each of the `tuples` in the inbox its key.
#[derive(Serialize, Deserialize)]
pub struct DrawKeys {
    pub rule: ByDraw,
    pub tuples: usize,
}

impl Stage for DrawKeys {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        let ByDraw { probes, runs, ranks, gaps } = &self.rule;
        let gap_index: &GapIndex = state.get()?;
        areas.writing(inbox(Side::S), |inbox: &mut [Tuple], areas| {
            let keys: Vec<_> = runs.iter().map(|run| run.keys_on(node, areas)).collect();
            let key_of_rank = |rank| {
                let (run, index) = ranks.locate(rank);
                keys[run][index]
            };
            let gap = |number| {
                let (run, number) = gaps.locate(number);
                gap_index.gap(run, keys[run], runs[run].next_key, number)
            };
            node.pool.stealing(inbox[..self.tuples].chunks_mut(MORSEL), |morsels| {
                morsels.flatten().for_each(|tuple| tuple.key = probes.key(tuple.payload, key_of_rank, gap));
            });
        });
        Ok(())
    }
}

/// Moves the tuples that have returned to the outbox into their rows of S.
#[derive(Serialize, Deserialize)]
pub struct PlaceProbes {
    /// The number of tuples that each node has returned.
    pub returned: Vec<usize>,
}

impl Stage for PlaceProbes {
    type Output = ();

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<()> {
        let first_row = node.geometry.chunk(Side::S, node.number).start;
        areas.writing(Area::S, |mut free: &mut [Tuple], areas| {
            let mut rest: &[Tuple] = areas.own(OUTBOX);
            let piece = |&len: &usize| rest.split_off(..len).expect("the plan reserves room");
            let pieces: Vec<_> = self.returned.iter().map(piece).collect();
            let shares = (0..node.pool.threads()).map(|thread| {
                free.split_off_mut(..node.rows_of_thread(Side::S, thread).len()).expect("room for the chunk")
            });
            node.pool.each_with(shares, |thread, own| {
                let first = first_row + node.rows_of_thread(Side::S, thread).start;
                for piece in &pieces {
                    // A piece is in the order of its rows, so this thread's are next to each other.
                    let place = |row: usize| piece.partition_point(|tuple| tuple.payload < row as u64);
                    for &tuple in &piece[place(first)..place(first + own.len())] {
                        own[tuple.payload as usize - first] = tuple;
                    }
                }
            });
        });
        Ok(())
    }
}
