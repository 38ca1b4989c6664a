//! The recursive model index, over a plain or a gapped sorted array.
//!
//! The root sends a key to a *cell*, whose linear model either is a leaf or picks one of its own leaves.
//! The leaf predicts the position. Nothing is searched between the levels.
//!
//! ```text
//! key -> root -> cell -> (leaf) -> position in the array
//!
//! section 0   line        the root's two end keys, if it is a line
//! section 1   directory   the root's search tree, if it is a histogram
//! section 2   cells       a `Linear` for each cell
//! section 3   leaves      with three levels: an empty leaf, then each cell's leaves
//! section 4   array       the entries in blocks, with gaps or without
//! section 5   bitmap      with gaps: a bit for each slot, set if it holds an entry
//! ```

mod plan;
mod root;
mod tuning;

use std::cell::Cell;

pub(super) use plan::RmiPlan;
use root::Root;

use super::bounded::Bounded;
use super::buffers::{Hierarchy, Subtree};
use super::entries::ABSENT;
use super::gapped::{self, Gapped};
use super::linear::{self, Linear};
use super::search::Searcher;
use super::{BATCH, Index};
use crate::Tuple;
use crate::simd::Simd;

pub(super) struct Rmi<'a> {
    simd: Simd,
    root: Root<'a>,
    cells: &'a [Linear],
    /// Empty if the cells' models are the leaves.
    leaves: &'a [Linear],
    array: &'a [u64],
    /// Empty if the array has no gaps.
    bitmap: &'a [u64],
    /// The share of recent probes that found nothing, out of `BATCH`.
    misses: Cell<usize>,
}

impl<'a> Rmi<'a> {
    pub fn open(simd: Simd, sections: &[&'a [u64]]) -> Self {
        let cells: &[Linear] = bytemuck::cast_slice(sections[2]);
        let leaves = bytemuck::cast_slice(sections[3]);
        let root = Root::open(simd, cells.len(), sections[0], sections[1]);
        Self { simd, root, cells, leaves, array: sections[4], bitmap: sections[5], misses: Cell::new(0) }
    }
}

impl Index for Rmi<'_> {
    fn predict(&self, within: Subtree, batch: &[Tuple], hints: &mut [u64], prefetching: bool) {
        self.root.descend(within, 0, batch, hints, prefetching);
        for level in [self.cells, self.leaves].into_iter().filter(|level| !level.is_empty()) {
            linear::predict_all(self.simd, level, batch, hints, prefetching);
        }
    }

    fn search(&self, searcher: &mut Searcher, batch: &[Tuple], hints: &mut [u64], values: &mut [u64]) -> u64 {
        if self.bitmap.is_empty() {
            return searcher.run(Bounded::open(self.array), batch, hints, values);
        }
        // The bitmap spares a miss its read of the array, but costs a hit one more read.
        let enough_misses = if searcher.prefetching { BATCH / 8 * 7 } else { BATCH / 2 };
        let steps = match self.misses.get() > enough_misses {
            true => {
                gapped::search_filtered(Gapped::open(self.array), self.bitmap, searcher, batch, hints, values)
            }
            false => searcher.run(Gapped::open(self.array), batch, hints, values),
        };
        let sample = &values[..values.len().min(BATCH / 16)];
        let misses = sample.iter().filter(|&&value| value == ABSENT).count();
        self.misses.set(self.misses.get() * (BATCH - sample.len()) / BATCH + misses);
        steps
    }

    fn hierarchy(&self) -> Option<&dyn Hierarchy> {
        Some(self)
    }
}

impl Hierarchy for Rmi<'_> {
    fn cells(&self) -> usize {
        self.cells.len()
    }

    fn bytes(&self) -> usize {
        size_of_val(self.cells) + size_of_val(self.leaves)
    }

    fn route(&self, from: Subtree, height: u32, batch: &[Tuple], nodes: &mut [u64]) {
        self.root.descend(from, height, batch, nodes, false);
    }
}
