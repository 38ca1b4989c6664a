//! A CDF that is cut at quantiles of a sample, and so balances keys of any shape.
//!
//! A key's partition is the last one that starts at or below it. To shorten the binary search for that, a
//! line over the key range first picks a cell, which says where to begin:
//!
//! ```text
//! starts              0  1  2        3                       4
//!                     |--|--|--------|-----------------------|------>  keys
//! cells               |    0    |    1    |    2    |    3    |
//! first_partitions         0         2         3         3
//! ```

use serde::{Deserialize, Serialize};

use super::Line;
use crate::format::Format;
use crate::simd::Simd;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Quantiles {
    /// The least key of each partition, padded so that no search runs off the end.
    starts: Vec<u64>,
    /// The number of the last partition.
    last: u32,
    root: Root,
}

/// Narrows the search for a key's partition: a line gives a cell, and the cell its first partition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Root {
    line: Line,
    first_partitions: Vec<u32>,
    /// How many partitions a search covers: a power of two, and at least as many as any cell touches.
    window: usize,
}

impl Root {
    const CELLS: u32 = 2048;

    /// Fits the root with the narrowest window. Far outliers would squeeze all other partitions into one
    /// cell, so it also tries lines that leave out some partitions at both ends.
    fn fit(starts: &[u64]) -> Self {
        let last = starts.len() - 1;
        let cells = (64 * starts.len() as u32).min(Self::CELLS);
        let trimmed = |ends: usize| {
            let line = Line::new(starts[ends], starts[last - ends], cells);
            let first_partition = |cell| starts[1..].partition_point(|&start| line.slot(start) < cell) as u32;
            let first_partitions: Vec<u32> = (0..=cells).map(first_partition).collect();
            let widest = first_partitions.windows(2).map(|pair| pair[1] - pair[0] + 1).max().unwrap_or(1);
            Self { line, first_partitions, window: widest.next_power_of_two() as usize }
        };
        [0, 1, 3, 7, 15]
            .map(|ends| trimmed(ends.min(last / 2)))
            .into_iter()
            .min_by_key(|root| root.window)
            .expect("five")
    }
}

impl Quantiles {
    /// Trains on sorted keys, of which there is at least one.
    pub(super) fn train(sample: &[u64], partitions: u32) -> Self {
        let mut starts = Vec::new();
        halve(sample, sample[0], partitions as usize, &mut starts);
        Self::starting_at(starts)
    }

    /// `starts` ascend, and there is at least one.
    pub(super) fn starting_at(mut starts: Vec<u64>) -> Self {
        let root = Root::fit(&starts);
        let last = starts.len() - 1;
        starts.resize(last + root.window, u64::MAX);
        Self { starts, last: last as u32, root }
    }

    pub(super) fn partition(&self, key: u64) -> u32 {
        self.search(|_| key, [self.root.line.slot(key)])[0]
    }

    pub(super) fn least_key(&self, partition: u32) -> Option<u64> {
        // Keys below the sample go to the first partition.
        (partition <= self.last).then(|| if partition == 0 { 0 } else { self.starts[partition as usize] })
    }

    pub(super) fn partitions_of<F: Format>(
        &self,
        simd: Simd,
        format: F,
        tuples: &[F::Tuple],
        out: &mut [u32],
    ) {
        self.root.line.slots(simd, format, tuples, out);
        let (groups, rest) = tuples.as_chunks::<8>();
        let (out_groups, out_rest) = out.as_chunks_mut::<8>();
        groups
            .iter()
            .zip(out_groups)
            .for_each(|(group, out)| *out = self.search(|lane| format.key(group[lane]), *out));
        rest.iter().zip(out_rest).for_each(|(&tuple, out)| *out = self.partition(format.key(tuple)));
    }

    /// `N` branch-free searches in lockstep, so that their loads overlap.
    #[inline(always)]
    fn search<const N: usize>(&self, key_of_lane: impl Fn(usize) -> u64, cells: [u32; N]) -> [u32; N] {
        let mut found = [0; N];
        for lane in 0..N {
            found[lane] = self.root.first_partitions[cells[lane] as usize] as usize;
        }
        let mut step = self.root.window / 2;
        while step > 0 {
            for (lane, at) in found.iter_mut().enumerate() {
                // SAFETY: the steps add up to less than `window`, and `train` pads `starts` by that.
                let start = unsafe { *self.starts.get_unchecked(*at + step) };
                *at = std::hint::select_unpredictable(start <= key_of_lane(lane), *at + step, *at);
            }
            step /= 2;
        }
        // Only the greatest key reaches the padding.
        found.map(|at| (at as u32).min(self.last))
    }
}

/// Cuts a partition, at most `depth` times over, until a line fits each part of its sorted, distinct `keys`.
/// Appends to `starts` the key at which each part begins; the first begins at `start`.
pub(super) fn straighten(keys: &[u64], start: u64, depth: u32, starts: &mut Vec<u64>) {
    if depth == 0 || fits_a_line(keys) {
        return starts.push(start);
    }
    let mut halves = Vec::new();
    halve(keys, start, 2, &mut halves);
    let (below, above) = keys.split_at(keys.partition_point(|&key| key < halves[1]));
    straighten(below, start, depth - 1, starts);
    straighten(above, halves[1], depth - 1, starts);
}

/// A Kolmogorov-Smirnov test, which evenly spread keys fail less than once in a thousand times.
fn fits_a_line(keys: &[u64]) -> bool {
    let line = Line::new(keys[0], keys[keys.len() - 1], keys.len() as u32);
    let chance = (4 * keys.len()).isqrt();
    keys.iter().enumerate().all(|(rank, &key)| rank.abs_diff(line.slot(key) as usize) <= chance)
}

/// Divides sorted `keys` into at most `partitions` nearly even shares, and appends to `starts` the key at
/// which each begins; the first begins at `start`. Equal keys stay together, which gives a hot key a
/// partition of its own.
fn halve(keys: &[u64], start: u64, partitions: usize, starts: &mut Vec<u64>) {
    let len = keys.len();
    if partitions == 1 || keys[0] == keys[len - 1] {
        return starts.push(start);
    }
    // A partition that spans a wide gap is slow to sort, so cut in the widest one near the middle.
    let gap = |at: usize| keys[at] - keys[at - 1];
    let middle = keys.partition_point(|&key| key < keys[len / 2] || key == keys[0]);
    let widest = (len.div_ceil(5)..len - len / 5).max_by_key(|&at| gap(at));
    let cut = widest.filter(|&at| gap(at) > 0).unwrap_or(middle);
    let below = ((partitions * cut + len / 2) / len).clamp(1, partitions - 1);
    halve(&keys[..cut], start, below, starts);
    halve(&keys[cut..], keys[cut] - gap(cut) / 2, partitions - below, starts);
}
