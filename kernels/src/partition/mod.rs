//! One-pass partitioning into blocks.
//!
//! No histogram is needed beforehand. Each bucket starts in a block of its own and, when that is
//! full, spills into the next free block. So any skew fits in [`Shape::capacity`] tuples.

mod combine;
mod rule;
mod split;

pub use rule::Rule;
use serde::{Deserialize, Serialize};
pub use split::{Part, split};

use crate::Tuple;
use crate::simd::{Simd, prefetch};

/// Tuples whose buckets are computed in one call.
const BATCH: usize = 64;

/// A stretch of tuples in a larger array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub start: usize,
    pub len: usize,
}

impl Extent {
    pub fn range(self) -> std::ops::Range<usize> {
        self.start..self.start + self.len
    }
}

/// The items `wanted` of a sequence that lies in `extents`.
pub fn slice(
    extents: impl Iterator<Item = Extent>,
    wanted: std::ops::Range<usize>,
) -> impl Iterator<Item = Extent> {
    let mut passed = 0;
    extents.filter_map(move |extent| {
        let [from, to] = [wanted.start, wanted.end].map(|bound| bound.saturating_sub(passed).min(extent.len));
        passed += extent.len;
        (from < to).then(|| Extent { start: extent.start + from, len: to - from })
    })
}

/// For each bucket, where its tuples lie.
pub type Buckets = Vec<Vec<Extent>>;

/// How tuples reach their bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stores {
    /// One ordinary store per tuple.
    Plain,
    /// Through write-combining buffers, flushed past the caches with streaming stores.
    Combined,
}

/// The layout of a scatter's output.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    rows: usize,
    buckets: usize,
    /// Tuples per block: a power of two, and whole write-combining buffers.
    block: usize,
}

impl Shape {
    /// Blocks are sized so that the unfilled ones add at most an eighth to a large input.
    pub fn new(rows: usize, buckets: u32) -> Self {
        let buckets = buckets as usize;
        let block = 1 << (rows / buckets / 8).clamp(combine::WIDTH, 4096).ilog2();
        Self { rows, buckets, block }
    }

    /// Tuples of output that any input of this many rows fits in; a whole number of cache lines.
    pub fn capacity(self) -> usize {
        self.blocks() * self.block
    }

    /// The most blocks that a scatter hands out.
    pub fn blocks(self) -> usize {
        self.rows / self.block + self.buckets
    }
}

/// Hands out blocks and remembers each bucket's.
struct Blocks {
    size: usize,
    /// The bucket of each block that has been handed out.
    owners: Vec<u32>,
}

impl Blocks {
    /// Where a bucket goes on after writing up to `end`: there, or in a new block.
    #[inline(always)]
    fn continue_at(&mut self, bucket: u32, end: usize) -> usize {
        if end & (self.size - 1) != 0 {
            return end;
        }
        self.owners.push(bucket);
        (self.owners.len() - 1) * self.size
    }

    fn into_buckets(self, cursors: &[usize]) -> Buckets {
        let per_bucket = self.owners.len() / cursors.len() + 2;
        let mut buckets: Buckets = cursors.iter().map(|_| Vec::with_capacity(per_bucket)).collect();
        for (block, &owner) in self.owners.iter().enumerate() {
            let start = block * self.size;
            let len = (cursors[owner as usize] - start).min(self.size);
            if len > 0 {
                buckets[owner as usize].push(Extent { start, len });
            }
        }
        buckets
    }
}

/// Copies `input` to `output` bucket by bucket, keeping the order within each. `classify` writes the
/// bucket of each tuple of a batch.
pub fn scatter(
    simd: Simd,
    stores: Stores,
    shape: Shape,
    input: &[Tuple],
    output: &mut [Tuple],
    classify: &dyn Fn(&[Tuple], &mut [u32]),
) -> Buckets {
    assert!(input.len() <= shape.rows && output.len() >= shape.capacity());
    let mut blocks = Blocks { size: shape.block, owners: (0..shape.buckets as u32).collect() };
    let cursors = match stores {
        Stores::Combined => combine::scatter(simd, &mut blocks, input, output, classify),
        Stores::Plain => {
            let mut cursors: Vec<usize> = (0..shape.buckets).map(|bucket| bucket * shape.block).collect();
            for_each_classified(input, classify, |tuple, bucket| {
                let cursor = &mut cursors[bucket as usize];
                output[*cursor] = tuple;
                *cursor = blocks.continue_at(bucket, *cursor + 1);
            });
            cursors
        }
    };
    blocks.into_buckets(&cursors)
}

#[inline(always)]
fn for_each_classified(
    input: &[Tuple],
    classify: &dyn Fn(&[Tuple], &mut [u32]),
    mut visit: impl FnMut(Tuple, u32),
) {
    let mut buckets = [0; BATCH];
    for batch in input.chunks(BATCH) {
        let buckets = &mut buckets[..batch.len()];
        classify(batch, buckets);
        for (index, (&tuple, &bucket)) in batch.iter().zip(&*buckets).enumerate() {
            prefetch(batch, index + 2 * BATCH);
            visit(tuple, bucket);
        }
    }
}

/// The buckets of sorted tuples under a monotone `bucket_of`, found without moving anything.
pub fn cut_sorted(sorted: &[Tuple], buckets: u32, bucket_of: impl Fn(u64) -> u32) -> Buckets {
    let mut cuts = vec![Vec::new(); buckets as usize];
    let mut start = 0;
    while let Some(first) = sorted.get(start) {
        let bucket = bucket_of(first.key);
        let len = sorted[start..].partition_point(|tuple| bucket_of(tuple.key) == bucket);
        cuts[bucket as usize].push(Extent { start, len });
        start += len;
    }
    cuts
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, keys, tuples};

    fn contents(data: &[Tuple], buckets: &Buckets) -> Vec<Vec<Tuple>> {
        buckets
            .iter()
            .map(|extents| extents.iter().flat_map(|e| &data[e.range()]).copied().collect())
            .collect()
    }

    fn filtered(input: &[Tuple], buckets: u32, bucket_of: impl Fn(u64) -> u32) -> Vec<Vec<Tuple>> {
        (0..buckets).map(|b| input.iter().filter(|t| bucket_of(t.key) == b).copied().collect()).collect()
    }

    proptest! {
        #![proptest_config(config(150))]

        #[test]
        fn scatter_equals_filtering(keys in keys(5000), buckets in 1..40u32, misalignment in 0..4usize) {
            let input = tuples(&keys);
            let bucket_of = |key: u64| (key % u64::from(buckets)) as u32;
            let classify = |batch: &[Tuple], out: &mut [u32]| {
                batch.iter().zip(out).for_each(|(tuple, out)| *out = bucket_of(tuple.key));
            };
            let shape = Shape::new(input.len(), buckets);
            for simd in Simd::available() {
                for stores in [Stores::Plain, Stores::Combined] {
                    let output = &mut vec![Tuple::default(); shape.capacity() + misalignment][misalignment..];
                    let got = scatter(simd, stores, shape, &input, output, &classify);
                    prop_assert_eq!(contents(output, &got), filtered(&input, buckets, bucket_of));
                }
            }
        }

        #[test]
        fn cutting_sorted_tuples_equals_filtering(mut keys in keys(2000)) {
            keys.sort_unstable();
            let input = tuples(&keys);
            let got = cut_sorted(&input, 65, |key| 64 - key.leading_zeros());
            prop_assert_eq!(contents(&input, &got), filtered(&input, 65, |key| 64 - key.leading_zeros()));
        }
    }
}
