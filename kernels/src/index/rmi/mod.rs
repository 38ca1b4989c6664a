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
use super::buffers::{FixedTier, Hierarchy, Subtree, height_of, nodes_at};
use super::entries::ABSENT;
use super::gapped::{self, Gapped};
use super::linear::{self, Linear};
use super::search::Searcher;
use super::structures::RmiFanout;
use super::{BATCH, Index};
use crate::Tuple;
use crate::simd::Simd;

/// The children of each model in the paper's RMI.
const PAPER_FANOUT: usize = 1000;

pub(super) struct Rmi<'a> {
    simd: Simd,
    fanout: RmiFanout,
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
    pub fn open(simd: Simd, sections: &[&'a [u64]], fanout: RmiFanout) -> Self {
        let cells: &[Linear] = bytemuck::cast_slice(sections[2]);
        let leaves = bytemuck::cast_slice(sections[3]);
        let root = Root::open(simd, cells.len(), sections[0], sections[1]);
        Self {
            simd,
            fanout,
            root,
            cells,
            leaves,
            array: sections[4],
            bitmap: sections[5],
            misses: Cell::new(0),
        }
    }

    /// The bitmap spares a miss its read of the array, but costs a hit one more read.
    fn reads_bitmap(&self, searcher: &Searcher) -> bool {
        self.misses.get() > if searcher.prefetching { BATCH / 8 * 7 } else { BATCH / 2 }
    }

    fn count_misses(&self, values: &[u64]) {
        let sample = &values[..values.len().min(BATCH / 16)];
        let misses = sample.iter().filter(|&&value| value == ABSENT).count();
        self.misses.set(self.misses.get() * (BATCH - sample.len()) / BATCH + misses);
    }

    /// Looks up one key at a time, from the cell that `cell_of` gives it.
    fn look_up_below(
        &self,
        searcher: &Searcher,
        probes: &[Tuple],
        values: &mut [u64],
        cell_of: impl Fn(u64) -> u64 + Copy,
    ) {
        let Self { cells, leaves, .. } = *self;
        if leaves.is_empty() {
            self.look_up_by(
                searcher,
                probes,
                values,
                #[inline(always)]
                move |key| cells[cell_of(key) as usize].predict(key),
            );
        } else {
            self.look_up_by(
                searcher,
                probes,
                values,
                #[inline(always)]
                move |key| leaves[cells[cell_of(key) as usize].predict(key) as usize].predict(key),
            );
        }
    }

    /// Looks up one key at a time, from the hint that `predict` gives it.
    fn look_up_by(
        &self,
        searcher: &Searcher,
        probes: &[Tuple],
        values: &mut [u64],
        predict: impl Fn(u64) -> u64,
    ) {
        if self.bitmap.is_empty() {
            return searcher.run_singly(Bounded::open(self.array), probes, values, predict);
        }
        let array = Gapped::open(self.array);
        match self.reads_bitmap(searcher) {
            true => gapped::look_up_filtered(array, self.bitmap, searcher, probes, values, predict),
            false => searcher.run_singly(array, probes, values, predict),
        }
        self.count_misses(values);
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
        let steps = match self.reads_bitmap(searcher) {
            true => {
                gapped::search_filtered(Gapped::open(self.array), self.bitmap, searcher, batch, hints, values)
            }
            false => searcher.run(Gapped::open(self.array), batch, hints, values),
        };
        self.count_misses(values);
        steps
    }

    fn look_up_singly(&self, within: Subtree, searcher: &mut Searcher, probes: &[Tuple], values: &mut [u64]) {
        match &self.root {
            Root::Line(_, line) => self.look_up_below(searcher, probes, values, |key| line.slot(key).into()),
            Root::Histogram(directory) => self.look_up_below(
                searcher,
                probes,
                values,
                #[inline(always)]
                |key| directory.node_of(within, 0, key),
            ),
        }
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

    /// The paper's buffer is as large as the models below it, of which there are 1,000. It has no further tier once
    /// a subtree fits the last-level cache, as ours do up to billions of keys.
    fn fixed_tier(&self) -> Option<FixedTier> {
        let cells = self.cells.len();
        let height = (0..=height_of(cells)).find(|&height| nodes_at(cells, height) <= PAPER_FANOUT)?;
        let probes = PAPER_FANOUT * size_of::<Linear>() / size_of::<Tuple>();
        (self.fanout == RmiFanout::Thousand).then_some(FixedTier { height, probes })
    }

    fn route(&self, from: Subtree, height: u32, batch: &[Tuple], nodes: &mut [u64]) {
        self.root.descend(from, height, batch, nodes, false);
    }

    fn route_singly(&self, from: Subtree, height: u32, probes: &[Tuple], nodes: &mut [u64]) {
        self.root.descend_singly(from, height, probes, nodes);
    }
}
