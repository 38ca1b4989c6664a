//! Early materialization: each tuple's words follow it through the partitioning and the shuffle.

use std::ops::Range;

use anyhow::Result;
use ljcoord_kernels::simd::prefetch;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::Area;
use serde::{Deserialize, Serialize};

use super::{AHEAD, INBOX, Payloads, SCRATCH, row_of, table};
use crate::shuffle::{AssignedPartitions, Cargo, Partitioned, Shuffle};
use crate::{NodeTraffic, Stage, StageContext};

/// Where the words of a tuple lie on the node that joins it: the tuple's index, and then a bit for the inbox.
#[derive(Clone, Copy)]
pub(crate) struct Location(pub u64);

impl Location {
    /// For the tuple at `index` of the scratch or the inbox.
    #[inline]
    pub fn new(area: Area, index: usize) -> Self {
        Self((index as u64) << 1 | u64::from(area == Area::Inbox))
    }

    /// `areas` are the words of the scratch, and those of the inbox.
    #[inline]
    pub(super) fn words(self, areas: [&[u64]; 2], count: usize) -> &[u64] {
        &areas[self.0 as usize & 1][(self.0 >> 1) as usize * count..][..count]
    }
}

impl Payloads {
    /// Where the words lie of the tuples in these bytes of the scratch or the inbox.
    pub(crate) fn beside(self, area: Area, bytes: Range<usize>) -> (Area, Range<usize>) {
        let offset = |byte: usize| byte / size_of::<Tuple>() * self.bytes();
        (if area == Area::Inbox { INBOX } else { SCRATCH }, offset(bytes.start)..offset(bytes.end))
    }
}

/// Brings the words into the order of the wide tuples that each thread has scattered.
#[derive(Serialize, Deserialize)]
pub struct PartitionPayloads(pub Payloads);

impl Stage for PartitionPayloads {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        let Partitioned { layout, maps, .. } = state.get()?;
        let count = self.0.words;
        let room = layout.thread_tuples();
        areas.writing(SCRATCH, |all: &mut [u64], areas| {
            node.pool.each_with(all.chunks_mut(room * count), |thread, out| {
                let tuples: &[Tuple] = &areas.own(Area::Scratch)[thread * room..];
                for side in Side::BOTH {
                    let table: &[u64] = areas.own(table(side));
                    let first_row = node.geometry.loaded().chunk(side, node.number).start;
                    let start_of = |tuple: &Tuple| (tuple.payload as usize - first_row) * count;
                    let map = &maps[thread][side];
                    for extent in map.blocks.extents(map.positions()) {
                        let own = &tuples[extent.clone()];
                        let places = out[extent.start * count..].chunks_exact_mut(count);
                        for (index, (tuple, place)) in own.iter().zip(places).enumerate() {
                            own.get(index + AHEAD).inspect(|coming| prefetch(table, start_of(coming)));
                            place.copy_from_slice(&table[start_of(tuple)..][..count]);
                        }
                    }
                }
            })
        });
        Ok(())
    }
}

/// Repeats a shuffle that has copied the tuples, for their words.
#[derive(Serialize, Deserialize)]
pub struct ShufflePayloads(pub Shuffle, pub Payloads);

impl Stage for ShufflePayloads {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        let cargo = Cargo { sources: PerSide::both(SCRATCH), inbox: INBOX, item_bytes: self.1.bytes() };
        let (_, traffic) = self.0.carry(context, cargo)?;
        context.state.get_mut::<NodeTraffic>()?.add_payloads(traffic);
        Ok(())
    }
}

/// Counts the node's tuples that the shuffle has left without their own words.
#[derive(Serialize, Deserialize)]
pub struct CheckShuffledPayloads(pub Payloads);

impl Stage for CheckShuffledPayloads {
    type Output = usize;

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<usize> {
        let assigned: &AssignedPartitions = state.get()?;
        let by_thread = node.pool.stealing(assigned.stretches(), |stretches| {
            let wrong_in = |(side, holder, (area, bytes)): (Side, usize, (Area, Range<usize>))| {
                let as_words = |(area, bytes): (Area, Range<usize>)| -> &[u64] {
                    bytemuck::cast_slice(&areas.of::<u8>(holder, area)[bytes])
                };
                let payloads = as_words(self.0.beside(area, bytes.clone())).chunks_exact(self.0.words);
                let tuples: &[Tuple] = bytemuck::cast_slice(as_words((area, bytes)));
                tuples
                    .iter()
                    .zip(payloads)
                    .filter(|(tuple, words)| row_of(side, words) != tuple.payload)
                    .count()
            };
            stretches.map(wrong_in).sum::<usize>()
        });
        Ok(by_thread.into_iter().sum())
    }
}
