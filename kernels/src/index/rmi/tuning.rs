//! Picks an RMI's root, depth and size: the shape in which a sample of lookups is expected to cost least.

use super::PAPER_FANOUT;
use super::root::Cuts;
use crate::hash::{GOLDEN, scale};
use crate::index::bounded;
use crate::index::buffers::{FANOUT_BITS, height_of};
use crate::index::gapped::Spacing;
use crate::index::linear::Linear;
use crate::index::structures::RmiFanout;
use crate::{Tuple, parallel};

const SAMPLES: usize = 1024;
/// These two bound the models at 13 bytes a key.
const LEAST_KEYS_PER_CELL: usize = 16;
const KEYS_PER_LEAF: [usize; 5] = [1024, 256, 64, 16, 4];
const LINE_CELLS: [usize; 7] = [1 << 9, 1 << 12, 1 << 14, 1 << 16, 1 << 18, 1 << 20, 1 << 22];
const MOST_HISTOGRAM_HEIGHT: u32 = 6;

// Costs are rough nanoseconds for a probe in a batch; only their ratios matter.
const MODEL_COST: f64 = 1.0;
const STEP_COST: f64 = 16.0;

/// The cost of reading a cache line that was last read this many bytes ago.
fn read_cost(bytes: usize) -> f64 {
    (0.5 * (bytes as f64 / 65_536.0).log2()).clamp(0.0, STEP_COST / 2.0)
}

pub(super) struct Shape {
    pub cuts: Cuts,
    /// With three levels, a cell has one leaf for every so many of its keys. `None` for two levels.
    pub keys_per_leaf: Option<usize>,
}

/// The cheapest shape among lines and histograms of several sizes. `spacing` is that of the gapped array,
/// if there is one. For the paper's fan-out, the sizes are 1,000 times a power of 8, so that one height of the
/// hierarchy has just 1,000 subtrees.
pub(super) fn tune(entries: &[Tuple], spacing: Option<Spacing>, fanout: RmiFanout) -> Shape {
    let most_cells = (entries.len() / LEAST_KEYS_PER_CELL).max(1);
    let (line_cells, histogram_cells): (Vec<usize>, Vec<usize>) = match fanout {
        RmiFanout::Tuned => {
            let height = (most_cells.ilog2() / FANOUT_BITS).min(MOST_HISTOGRAM_HEIGHT);
            let heights = (height.min(3)..=height).filter(|&height| height > 0);
            let mut lines = Vec::from(LINE_CELLS.map(|cells| cells.min(most_cells)));
            lines.dedup();
            (lines, heights.map(|height| 1 << (FANOUT_BITS * height)).collect())
        }
        RmiFanout::Thousand => {
            let sizes = (0..5).map(|height| PAPER_FANOUT.min(most_cells) << (FANOUT_BITS * height));
            let sizes = sizes.filter(|&cells| cells <= most_cells);
            (sizes.clone().collect(), sizes.filter(|&cells| cells > 1).take(4).collect())
        }
    };
    let mut roots = Vec::new();
    for cells in line_cells {
        // Leaving out the ends keeps outliers and long tails from stretching the cells.
        roots.extend(
            [0, entries.len() >> 16, entries.len() >> 9].map(|ends| Cuts::line(entries, ends, cells)),
        );
    }
    if let Some((&fewest, &most)) = histogram_cells.first().zip(histogram_cells.last()) {
        roots.extend(Cuts::histograms(entries, most, fewest));
    }
    let shapes: Vec<(f64, Shape)> = parallel::map(roots, |cuts| best_under(cuts, entries, spacing));
    shapes.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).expect("there is always a line").1
}

/// The best shape with this root, and its cost over the sample.
fn best_under(cuts: Cuts, entries: &[Tuple], spacing: Option<Spacing>) -> (f64, Shape) {
    let root_cost = match &cuts {
        Cuts::Line { .. } => 0.0,
        Cuts::Histogram(starts) => {
            MODEL_COST * f64::from(height_of(starts.len())) + read_cost(8 * starts.len())
        }
    };
    // The fewer keys a model has, the longer ago it was read.
    let model_cost =
        |keys: &[Tuple]| MODEL_COST + read_cost(size_of::<Linear>() * entries.len() / keys.len());
    let search_cost = |leaf: &[Tuple], at| {
        STEP_COST
            * spacing.map_or_else(|| bounded::expected_steps(leaf), |gaps| gaps.expected_steps(leaf, at))
    };
    let mut two_levels = 0.0;
    let mut three_levels = [0.0; KEYS_PER_LEAF.len()];
    for sample in 0..SAMPLES.min(entries.len().div_ceil(16)) as u64 {
        let rank = scale(sample.wrapping_mul(GOLDEN), entries.len());
        let ranks = cuts.cell_around(entries, rank);
        let at = rank - ranks.start;
        let cell = &entries[ranks];
        let to_cell = root_cost + model_cost(cell);
        two_levels += to_cell + search_cost(cell, at);
        for (cost, keys_per_leaf) in three_levels.iter_mut().zip(KEYS_PER_LEAF) {
            let model = Linear::through(cell, cell.len().div_ceil(keys_per_leaf), 0);
            let start = |leaf| cell.partition_point(|entry| model.offset(entry.key) < leaf);
            let number = model.offset(cell[at].key);
            let first = start(number);
            let end = start(number + 1);
            *cost += to_cell + model_cost(&cell[first..end]) + search_cost(&cell[first..end], at - first);
        }
    }
    let choices =
        [(two_levels, None)].into_iter().chain(three_levels.into_iter().zip(KEYS_PER_LEAF.map(Some)));
    let (cost, keys_per_leaf) =
        choices.min_by(|a, b| a.0.total_cmp(&b.0)).expect("there are always two levels");
    (cost, Shape { cuts, keys_per_leaf })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::tuples;

    #[test]
    fn even_keys_get_a_line_and_nested_clusters_a_histogram() {
        let shape = |key: fn(u64) -> u64| {
            let entries = tuples(&(0..1 << 16).map(key).collect::<Vec<_>>());
            let spacing = Some(Spacing { slots: 5, keys: 1 });
            assert_eq!(tune(&entries, spacing, RmiFanout::Thousand).cuts.cells(), 1000);
            tune(&entries, spacing, RmiFanout::Tuned)
        };
        assert!(matches!(shape(|rank| 7 * rank), Shape { cuts: Cuts::Line { .. }, keys_per_leaf: None }));
        let nested =
            shape(|rank| (rank >> 13) << 60 | (rank >> 10 & 7) << 40 | (rank >> 7 & 7) << 20 | rank & 127);
        assert!(matches!(nested.cuts, Cuts::Histogram(_)));
    }
}
