//! A bit for each row that has met a partner, in memory that all nodes share.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use ljcoord_kernels::simd::prefetch;
use ljcoord_kernels::sink::Pair;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::{Area, Sharing, share};
use ljcoord_shm::AtomicSegment;
use ljcoord_worker::{Stage, StageContext, StageTable};
use serde::{Deserialize, Serialize};

use crate::tasks::own_share;

pub const AREA: Area = Area::atomic("marks", Sharing::Interleaved);

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<TakeMarks>().add::<CountMarks>();
}

/// R's words, and then S's.
#[derive(Clone)]
pub(crate) struct Marks {
    segment: Arc<AtomicSegment>,
    words: PerSide<Range<usize>>,
}

/// The marks of one table.
#[derive(Clone, Copy)]
pub(crate) struct Bits<'a>(&'a [AtomicU64]);

impl Marks {
    pub fn of(&self, side: Side) -> Bits<'_> {
        Bits(&self.segment.words()[self.words[side].clone()])
    }

    /// Marks the rows of those sides that have bits.
    pub fn set_all(&self, pairs: &[Pair]) {
        for side in Side::BOTH.into_iter().filter(|&side| !self.words[side].is_empty()) {
            let bits = self.of(side);
            for (index, pair) in pairs.iter().enumerate() {
                bits.prefetch(pairs.get(index + Bits::PREFETCH_DISTANCE).unwrap_or(pair)[side as usize]);
                bits.set(pair[side as usize]);
            }
        }
    }
}

impl Bits<'_> {
    pub const PREFETCH_DISTANCE: usize = 16;

    /// An atomic write holds up all loads after it, so without this their cache misses would not overlap.
    #[inline]
    pub fn prefetch(self, row: u64) {
        prefetch(self.0, row as usize / 64);
    }

    #[inline]
    pub fn get(self, row: u64) -> bool {
        self.0[row as usize / 64].load(Ordering::Relaxed) >> (row % 64) & 1 == 1
    }

    /// Returns whether the row was not marked before. Reading first keeps the line of a frequent row shared
    /// among the cores.
    #[inline]
    pub fn set(self, row: u64) -> bool {
        !self.get(row)
            && self.0[row as usize / 64].fetch_or(1 << (row % 64), Ordering::Relaxed) >> (row % 64) & 1 == 0
    }
}

/// Takes the new [`AREA`] as the marks of this many rows. A side that needs no marks has none.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct TakeMarks(pub PerSide<u64>);

impl TakeMarks {
    fn ranges(self) -> PerSide<Range<usize>> {
        let words = self.0.map(|rows| rows.div_ceil(64) as usize);
        PerSide { r: 0..words.r, s: words.r..words.r + words.s }
    }

    /// The size of the area over all nodes.
    pub fn words(self) -> usize {
        self.ranges().s.end
    }
}

impl Stage for TakeMarks {
    type Output = ();

    fn run(self, StageContext { areas, kept, .. }: &mut StageContext) -> Result<()> {
        kept.put(Marks { segment: areas.atomic(AREA).clone(), words: self.ranges() });
        Ok(())
    }
}

/// Counts the marked rows in this node's share of a table.
#[derive(Serialize, Deserialize)]
pub struct CountMarks(pub Side);

impl Stage for CountMarks {
    type Output = u64;

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<u64> {
        let Bits(all) = kept.get::<Marks>()?.of(self.0);
        let own = &all[own_share(node, 0..all.len())];
        let count = |thread| {
            let words = own[share(own.len(), thread, node.pool.threads())].iter();
            words.map(|word| u64::from(word.load(Ordering::Relaxed).count_ones())).sum::<u64>()
        };
        Ok(node.pool.each(count).into_iter().sum())
    }
}
