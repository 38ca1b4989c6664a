//! What is found out about the relations once they are loaded, off the clock.

use anyhow::Result;
use ljcoord_kernels::model::KeyRange;
use ljcoord_kernels::simd::{Simd, prefetch};
use ljcoord_kernels::{PerSide, Side, Tuple, copy};
use ljcoord_protocol::stage;
use ljcoord_worker::{Stage, StageContext};
use serde::{Deserialize, Serialize};

use super::sample::{DrawSample, Samples};
use crate::Executor;

/// The order and the span of the keys may decide which memory is faulted in advance and nothing else,
/// because every run has to find them out again on the clock.
#[derive(Clone, Copy, Debug)]
pub struct Survey {
    pub sorted: PerSide<bool>,
    /// The distance from the least key of both relations to the greatest.
    pub key_span: u64,
    /// The rows of the longer table, counting those that a NULL key has left out of its relation.
    pub row_bound: u64,
}

impl Survey {
    /// Stands for unsorted relations that need the most memory.
    pub const WIDE: Self = Self { sorted: PerSide { r: false, s: false }, key_span: u64::MAX, row_bound: 0 };
    /// Stands for unsorted relations that need the least memory.
    pub const NARROW: Self = Self { key_span: 0, ..Self::WIDE };

    pub fn take(executor: &mut dyn Executor) -> Result<Self> {
        let extremes =
            executor.ask(stage::SETUP, FindExtremes)?.into_iter().fold(Extremes::NONE, Extremes::and);
        Self::with_extremes(executor, extremes)
    }

    /// For relations whose extremes were found while they were written.
    pub fn with_extremes(executor: &mut dyn Executor, extremes: Extremes) -> Result<Self> {
        let samples = Samples(executor.ask(stage::SETUP, DrawSample { counts: PerSide::both(0), seed: 0 })?);
        Ok(Self {
            sorted: samples.presorted(),
            key_span: extremes.greatest_key.saturating_sub(extremes.least_key),
            row_bound: extremes.greatest_row.saturating_add(1),
        })
    }

    pub fn both_sorted(&self) -> bool {
        self.sorted == PerSide::both(true)
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Extremes {
    least_key: u64,
    greatest_key: u64,
    greatest_row: u64,
}

impl Extremes {
    pub const NONE: Self = Self { least_key: u64::MAX, greatest_key: 0, greatest_row: 0 };

    pub fn of(simd: Simd, tuples: &[Tuple]) -> Self {
        /// Tuples that each have extremes of their own, of which the compiler makes vectors.
        const LANES: usize = 4;
        let (groups, rest) = tuples.as_chunks::<LANES>();
        let lanes = simd.run(
            #[inline(always)]
            || {
                let mut least = [[u64::MAX; 2]; LANES];
                let mut greatest = [[0; 2]; LANES];
                for (number, group) in groups.iter().enumerate() {
                    prefetch(groups, number + 32);
                    for (lane, tuple) in group.iter().enumerate() {
                        for (field, word) in [tuple.key, tuple.payload].into_iter().enumerate() {
                            least[lane][field] = least[lane][field].min(word);
                            greatest[lane][field] = greatest[lane][field].max(word);
                        }
                    }
                }
                least.into_iter().zip(greatest)
            },
        );
        let of_lanes = lanes.map(|([least_key, _], [greatest_key, greatest_row])| Self {
            least_key,
            greatest_key,
            greatest_row,
        });
        let of_rest = rest.iter().map(|tuple| Self {
            least_key: tuple.key,
            greatest_key: tuple.key,
            greatest_row: tuple.payload,
        });
        of_lanes.chain(of_rest).fold(Self::NONE, Self::and)
    }

    pub fn keys(self) -> KeyRange {
        KeyRange { low: self.least_key, high: self.greatest_key }
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            least_key: self.least_key.min(other.least_key),
            greatest_key: self.greatest_key.max(other.greatest_key),
            greatest_row: self.greatest_row.max(other.greatest_row),
        }
    }
}

/// Scans the node's chunks of both relations.
#[derive(Serialize, Deserialize)]
pub struct FindExtremes;

impl Stage for FindExtremes {
    type Output = Extremes;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<Extremes> {
        let by_thread = node.pool.each(|thread| {
            let rows = Side::BOTH.map(|side| &node.chunk(areas, side)[node.rows_of_thread(side, thread)]);
            rows.into_iter().map(|tuples| Extremes::of(node.simd, tuples)).fold(Extremes::NONE, Extremes::and)
        });
        Ok(by_thread.into_iter().fold(Extremes::NONE, Extremes::and))
    }
}

/// Fills `out` with tuples of `keys`, whose rows count from `first_row`, and finds their extremes on the way.
pub fn write_tuples(simd: Simd, keys: &[u64], first_row: usize, out: &mut [Tuple]) -> Extremes {
    /// So many tuples are made in the cache before they are streamed to their area.
    const BATCH: usize = 1 << 10;
    let mut made = Vec::with_capacity(BATCH);
    let mut extremes = Extremes::NONE;
    for (target, start) in out.chunks_mut(BATCH).zip((0..).step_by(BATCH)) {
        let rows = keys[start..][..target.len()].iter().enumerate();
        made.clear();
        made.extend(rows.map(|(at, &key)| Tuple { key, payload: (first_row + start + at) as u64 }));
        extremes = extremes.and(Extremes::of(simd, &made));
        copy::stream(simd, [bytemuck::cast_slice(&made)].into_iter(), bytemuck::cast_slice_mut(target));
    }
    extremes
}
