//! The root of an RMI: a line for smooth keys, or a histogram for keys that cluster at every scale.

use std::ops::Range;

use crate::format::Wide;
use crate::index::BATCH;
use crate::index::buffers::{FANOUT_BITS, Subtree};
use crate::index::directory::Directory;
use crate::model::Line;
use crate::simd::Simd;
use crate::{Tuple, parallel};

/// How a root divides the entries among its cells.
pub(super) enum Cuts {
    /// Cells of equal width; keys outside `low..=high` go to the nearer end.
    Line { low: u64, high: u64, cells: usize },
    /// The rank at which each cell starts. No cell is empty.
    Histogram(Vec<usize>),
}

impl Cuts {
    /// A line that leaves out `ends` entries at each end.
    pub fn line(entries: &[Tuple], ends: usize, cells: usize) -> Self {
        let key = |entry: Option<&Tuple>| entry.map_or(0, |entry| entry.key);
        Self::Line { low: key(entries.get(ends)), high: key(entries.iter().nth_back(ends)), cells }
    }

    /// Histograms of `cells` cells, an eighth of that, and so on down to `fewest`. Each equal share of
    /// the entries is cut at its widest gap, because no linear model fits across one.
    pub fn histograms(entries: &[Tuple], cells: usize, fewest: usize) -> Vec<Self> {
        let gap = |&rank: &usize| entries[rank].key - entries[rank - 1].key;
        let share = |cell: usize| 1 + cell * (entries.len() - 1) / cells;
        let widest = |cell| (share(cell)..share(cell + 1)).max_by_key(gap).expect("more entries than cells");
        let coarser = |cuts: &Vec<usize>| {
            let groups = cuts.chunks_exact(1 << FANOUT_BITS);
            Some(groups.filter_map(|group| group.iter().copied().max_by_key(gap)).collect())
        };
        std::iter::successors(Some(parallel::table(cells, widest)), coarser)
            .take_while(|cuts| cuts.len() >= fewest)
            .map(|cuts| Self::Histogram([&[0], &cuts[1..]].concat()))
            .collect()
    }

    pub fn cells(&self) -> usize {
        match self {
            Self::Line { cells, .. } => *cells,
            Self::Histogram(starts) => starts.len(),
        }
    }

    /// The rank of the first entry in `cell`. For the cell after the last, that is the number of entries.
    pub fn start(&self, entries: &[Tuple], cell: usize) -> usize {
        match *self {
            Self::Line { low, high, cells } => {
                let line = Line::new(low, high, cells as u32);
                entries.partition_point(|entry| (line.slot(entry.key) as usize) < cell)
            }
            Self::Histogram(ref starts) => starts.get(cell).copied().unwrap_or(entries.len()),
        }
    }

    /// The ranks that share a cell with this one.
    pub fn cell_around(&self, entries: &[Tuple], rank: usize) -> Range<usize> {
        let cell = match *self {
            Self::Line { low, high, cells } => {
                Line::new(low, high, cells as u32).slot(entries[rank].key) as usize
            }
            Self::Histogram(ref starts) => starts.partition_point(|&start| start <= rank) - 1,
        };
        self.start(entries, cell)..self.start(entries, cell + 1)
    }

    /// The sizes in words of the line's section and of the directory's. One of the two is empty.
    pub fn sections(&self) -> [usize; 2] {
        match self {
            Self::Line { .. } => [2, 0],
            Self::Histogram(starts) => [0, Directory::words(starts.len())],
        }
    }

    pub fn write(&self, entries: &[Tuple], line: &mut [u64], directory: &mut [u64]) {
        match self {
            Self::Line { low, high, .. } => line.copy_from_slice(&[*low, *high]),
            Self::Histogram(starts) => {
                Directory::write(starts.len(), |cell| entries[starts[cell + 1] - 1].key, directory);
            }
        }
    }
}

pub(super) enum Root<'a> {
    Line(Simd, Line),
    Histogram(Directory<'a>),
}

impl<'a> Root<'a> {
    pub fn open(simd: Simd, cells: usize, line: &[u64], directory: &'a [u64]) -> Self {
        match *line {
            [low, high] => Self::Line(simd, Line::new(low, high, cells as u32)),
            _ => Self::Histogram(Directory::open(simd, cells, directory)),
        }
    }

    /// Each key's cell, or at a height above 0 its group of cells.
    pub fn descend(&self, from: Subtree, height: u32, batch: &[Tuple], nodes: &mut [u64], prefetching: bool) {
        match self {
            Self::Line(simd, line) => {
                let cells = &mut [0; BATCH][..batch.len()];
                line.slots(*simd, Wide, batch, cells);
                nodes
                    .iter_mut()
                    .zip(cells)
                    .for_each(|(node, cell)| *node = u64::from(*cell >> (FANOUT_BITS * height)));
            }
            Self::Histogram(directory) => directory.descend(from, height, batch, nodes, prefetching),
        }
    }

    /// As [`descend`](Self::descend), but a key at a time.
    pub fn descend_singly(&self, from: Subtree, height: u32, probes: &[Tuple], nodes: &mut [u64]) {
        match self {
            Self::Line(_, line) => {
                for (node, tuple) in nodes.iter_mut().zip(probes) {
                    *node = u64::from(line.slot(tuple.key) >> (FANOUT_BITS * height));
                }
            }
            Self::Histogram(directory) => directory.descend_singly(from, height, probes, nodes),
        }
    }
}
