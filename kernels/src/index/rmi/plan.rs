//! Builds an RMI of the tuned shape, cell by cell in parallel.

use rayon::prelude::*;

use super::tuning::{Shape, tune};
use crate::index::block::Block;
use crate::index::cut;
use crate::index::gapped::{self, Inserter, Spacing};
use crate::index::linear::Linear;
use crate::index::structures::RmiFanout;
use crate::index::{Plan, bounded};
use crate::{Tuple, parallel};

pub(in crate::index) struct RmiPlan {
    shape: Shape,
    spacing: Option<Spacing>,
    /// The rank at which each cell starts, then the number of entries.
    starts: Vec<usize>,
}

impl RmiPlan {
    /// `gaps` is the number of free slots for each key of a gapped array, or `None` for a plain one.
    /// `Some(0)` still fills the array by model-based insertion.
    pub fn new(entries: &[Tuple], gaps: Option<u32>, fanout: RmiFanout) -> Self {
        let spacing = gaps.map(|gaps| Spacing { slots: 1 + gaps as usize, keys: 1 });
        let shape = tune(entries, spacing, fanout);
        let starts = parallel::table(shape.cuts.cells() + 1, |cell| shape.cuts.start(entries, cell));
        Self { shape, spacing, starts }
    }

    /// How many leaves each cell has.
    fn leaves_of_cells(&self, keys_per_leaf: usize) -> impl Iterator<Item = usize> + Clone {
        self.starts.windows(2).map(move |ranks| (ranks[1] - ranks[0]).div_ceil(keys_per_leaf))
    }

    /// Sets the models of the cells and the leaves. `leaf` makes the model of one leaf from its entries
    /// and the rank of the first.
    fn write_models(
        &self,
        entries: &[Tuple],
        cells: &mut [Linear],
        leaves: &mut [Linear],
        leaf: &(dyn Fn(&[Tuple], usize) -> Linear + Sync),
    ) {
        let contents = self.starts.par_windows(2).map(|ranks| (&entries[ranks[0]..ranks[1]], ranks[0]));
        let Some(keys_per_leaf) = self.shape.keys_per_leaf else {
            return cells.par_iter_mut().zip(contents).for_each(|(model, (entries, rank))| {
                *model = if entries.is_empty() { Linear::EMPTY } else { leaf(entries, rank) };
            });
        };
        // The first leaf is where a cell sends the keys outside its span.
        leaves[0] = Linear::EMPTY;
        let lens = self.leaves_of_cells(keys_per_leaf);
        let firsts: Vec<usize> =
            lens.clone().scan(1, |next, len| Some(std::mem::replace(next, *next + len))).collect();
        let tasks = (cells, contents, cut(&mut leaves[1..], lens), firsts);
        tasks.into_par_iter().for_each(|(model, (entries, mut rank), leaves, first)| {
            *model = if entries.is_empty() {
                Linear::EMPTY
            } else {
                Linear::through(entries, leaves.len(), first)
            };
            leaves.fill(Linear::EMPTY);
            for entries in entries.chunk_by(|a, b| model.offset(a.key) == model.offset(b.key)) {
                leaves[model.offset(entries[0].key)] = leaf(entries, rank);
                rank += entries.len();
            }
        });
    }
}

impl Plan for RmiPlan {
    fn sections(&self) -> Vec<usize> {
        let cells = self.shape.cuts.cells();
        let [line, directory] = self.shape.cuts.sections();
        let leaves = self.shape.keys_per_leaf.map_or(0, |keys| 1 + self.leaves_of_cells(keys).sum::<usize>());
        let entries = self.starts[cells];
        let (array, bitmap) = match self.spacing {
            Some(spacing) => (spacing.words(entries), spacing.bitmap_words(entries)),
            None => (Block::WORDS * Block::count(entries), 0),
        };
        vec![line, directory, Linear::WORDS * cells, Linear::WORDS * leaves, array, bitmap]
    }

    fn write(&self, entries: &[Tuple], sections: &mut [&mut [u64]]) {
        let [line, directory, cells, leaves, array, bitmap] = sections else {
            unreachable!("six were planned")
        };
        let cells = bytemuck::cast_slice_mut(cells);
        let leaves = bytemuck::cast_slice_mut(leaves);
        self.shape.cuts.write(entries, line, directory);
        if let Some(spacing) = self.spacing {
            let inserter = Inserter::new(spacing, entries.len(), array);
            self.write_models(entries, cells, leaves, &|entries, rank| inserter.insert(entries, rank));
            gapped::write_bitmap(array, bitmap);
        } else {
            self.write_models(entries, cells, leaves, &bounded::leaf);
            Block::pack(entries, array);
        }
    }
}
