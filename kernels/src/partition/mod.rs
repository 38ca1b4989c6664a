//! Partitioning, into blocks or into exact ranges.
//!
//! A thread with many tuples for each bucket needs no histogram beforehand. Each bucket starts in a block
//! of its own and, when that is full, spills into the next free block. So any skew fits in
//! [`Shape::capacity`] tuples. With three buckets, of which `b` has spilled twice and `a` once:
//!
//! ```text
//! block    0      1      2      3      4      5
//! output  |aaaa  |bbbb  |cc..  |bbbb  |a...  |b...  |      . is room that stays unused
//! ```
//!
//! A [`PartitionMap`] lists the blocks in the order of their buckets: 0, 4, 1, 3, 5, 2.
//!
//! With many threads, each has few tuples for a bucket. Blocks would then be tiny, and keeping track of
//! them would cost more than reading the input twice. So the thread first counts its buckets, and writes
//! them without gaps, as one block:
//!
//! ```text
//! output  |aaaaabbbbbbbbbcc|
//! ```

mod combine;
mod map;
mod rule;
mod split;

use bytemuck::Pod;
pub use map::{Block, BlockList, PartitionMap};
pub use rule::Rule;
use serde::{Deserialize, Serialize};
pub use split::{Consumer, Part, PartSizes, Scope, Splitter};

use crate::format::{Encoded, Encoding, Word};
use crate::simd::{Simd, prefetch};
use crate::{Tuple, total_len};

/// Tuples whose buckets are computed in one call. They are enough that a model's tables stay in the cache for
/// many lookups, before the scatter's stores push them out.
const BATCH: usize = 512;
/// How many tuples ahead the input is prefetched. The next batch is classified before any of it is stored.
const AHEAD: usize = BATCH + 64;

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
    /// The tuples in a block, which is a power of two. Without it, the buckets are counted first.
    block: Option<usize>,
}

impl Shape {
    /// Counting first is faster than blocks with fewer tuples than this.
    const LEAST_BLOCK: usize = 128;

    /// Blocks are sized so that the unfilled ones add at most an eighth to the input.
    pub fn new(rows: usize, buckets: u32) -> Self {
        let largest = (rows / buckets as usize / 8).min(4096);
        Self {
            block: (largest >= Self::LEAST_BLOCK).then(|| 1 << largest.ilog2()),
            ..Self::counted(rows, buckets)
        }
    }

    /// The layout in which every bucket lies in one piece.
    pub fn counted(rows: usize, buckets: u32) -> Self {
        Self { rows, buckets: buckets as usize, block: None }
    }

    /// The tuples of output that any input of this many rows fits in. It is one or more whole cache lines.
    pub fn capacity(self) -> usize {
        self.block.map_or(self.rows.max(1).next_multiple_of(combine::SMALL / size_of::<Word>()), |block| {
            self.blocks() * block
        })
    }

    /// The most blocks that a scatter makes.
    pub fn blocks(self) -> usize {
        self.block.map_or(1, |block| self.rows / block + self.buckets)
    }

    /// About the private memory that a scatter takes, its map included.
    pub fn buffer_bytes(self) -> usize {
        self.buckets * (if self.block.is_some() { combine::LARGE } else { combine::SMALL } + 48)
            + self.blocks() * 64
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

    /// Sorts the blocks by their buckets. `cursors` say where each bucket ends in its last block.
    fn into_map(self, cursors: &[usize]) -> PartitionMap {
        let mut next_slot = vec![0; cursors.len() + 1];
        self.owners.iter().for_each(|&owner| next_slot[owner as usize + 1] += 1);
        (1..next_slot.len()).for_each(|bucket| next_slot[bucket] += next_slot[bucket - 1]);
        let mut sizes = vec![0; cursors.len()];
        let mut extents = vec![0..0; self.owners.len()];
        for (block, owner) in self.owners.iter().map(|&owner| owner as usize).enumerate() {
            let start = block * self.size;
            let extent = start..cursors[owner].min(start + self.size);
            sizes[owner] += extent.len();
            extents[next_slot[owner]] = extent;
            next_slot[owner] += 1;
        }
        PartitionMap::new(sizes, BlockList::new(0, extents))
    }
}

/// Writes the bucket of each tuple of a batch.
pub type Classify<'a, T = Tuple> = &'a dyn Fn(&[T], &mut [u32]);

/// As [`Encoding::encode`], from tuples of the type `G` to those of the type `T`.
type Encode<'a, G, T> = &'a dyn for<'b> Fn(&'b [G], &[u32], &'b mut [T]) -> Option<&'b [T]>;

/// The tuples that a scatter is given, and what becomes of each.
#[derive(Clone, Copy)]
struct Input<'a, G, T> {
    fragments: &'a [&'a [G]],
    classify: Classify<'a, G>,
    encode: Encode<'a, G, T>,
}

/// Copies the fragments of `input` to `output` bucket by bucket, keeping the order within each. Returns `None`
/// as soon as a tuple does not fit the encoding.
pub fn scatter<E: Encoding>(
    simd: Simd,
    encoding: E,
    stores: Stores,
    shape: Shape,
    input: &[&[Tuple]],
    output: &mut [Encoded<E>],
    classify: Classify,
) -> Option<PartitionMap> {
    let encode: Encode<_, _> = &|batch, buckets, room| encoding.encode(simd, batch, buckets, room);
    scatter_input(simd, stores, shape, Input { fragments: input, classify, encode }, output)
}

impl<'a, T> Input<'a, T, T> {
    /// For tuples that keep their format.
    fn unchanged(fragments: &'a [&'a [T]], classify: Classify<'a, T>) -> Self {
        Self { fragments, classify, encode: &|batch, _, _| Some(batch) }
    }
}

fn scatter_input<G: Pod + Default, T: Pod + Default>(
    simd: Simd,
    stores: Stores,
    shape: Shape,
    input: Input<G, T>,
    output: &mut [T],
) -> Option<PartitionMap> {
    let len = total_len(input.fragments);
    assert!(len <= shape.rows && output.len() >= shape.capacity());
    let mut write = |starts: &[usize], blocks: &mut Blocks| match stores {
        Stores::Combined if shape.block.is_some() => {
            combine::scatter::<G, T, { combine::LARGE }>(simd, starts, blocks, input, output)
        }
        Stores::Combined => combine::scatter::<G, T, { combine::SMALL }>(simd, starts, blocks, input, output),
        Stores::Plain => {
            let mut cursors = starts.to_vec();
            simd.run(
                #[inline(always)]
                || {
                    input.for_each(|tuple, bucket| {
                        let cursor = &mut cursors[bucket as usize];
                        output[*cursor] = tuple;
                        *cursor = blocks.continue_at(bucket, *cursor + 1);
                    })
                },
            )?;
            Some(cursors)
        }
    };
    let Some(size) = shape.block else {
        let mut sizes = vec![0; shape.buckets];
        Input::unchanged(input.fragments, input.classify)
            .for_each(|_, bucket| sizes[bucket as usize] += 1)?;
        let map = PartitionMap::new(sizes, BlockList::contiguous(0..len));
        // No bucket ever reaches the end of so large a block.
        write(
            &map.bounds[..shape.buckets],
            &mut Blocks { size: 1 << (usize::BITS - 1), owners: Vec::new() },
        )?;
        return Some(map);
    };
    let mut blocks = Blocks { size, owners: (0..shape.buckets as u32).collect() };
    let starts: Vec<usize> = (0..shape.buckets).map(|bucket| bucket * size).collect();
    let cursors = write(&starts, &mut blocks)?;
    Some(blocks.into_map(&cursors))
}

impl<G, T: Copy + Default> Input<'_, G, T> {
    /// Visits each encoded tuple with its bucket, until one does not fit.
    #[inline(always)]
    fn for_each(self, mut visit: impl FnMut(T, u32)) -> Option<()> {
        let mut room = [T::default(); BATCH];
        let mut buckets = [0; BATCH];
        for (number, fragment) in self.fragments.iter().enumerate() {
            for (batch, start) in fragment.chunks(BATCH).zip((0..).step_by(BATCH)) {
                // The hardware cannot guess where the next fragment lies, so the last batch prefetches its start.
                let (coming, ahead) = match self.fragments.get(number + 1) {
                    Some(&next) if start + BATCH >= fragment.len() => (next, 0),
                    _ => (batch, AHEAD),
                };
                let buckets = &mut buckets[..batch.len()];
                (self.classify)(batch, buckets);
                let encoded = (self.encode)(batch, buckets, &mut room)?;
                for (index, (&tuple, &bucket)) in encoded.iter().zip(&*buckets).enumerate() {
                    prefetch(coming, ahead + index);
                    visit(tuple, bucket);
                }
            }
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::{Packed, Packing, Wide};
    use crate::testing::{config, keys, tuples, unpacked};

    fn contents(data: &[Tuple], map: &PartitionMap) -> Vec<Vec<Tuple>> {
        let partition = |number| map.extents(number).flat_map(|extent| &data[extent]).copied().collect();
        (0..map.fanout()).map(partition).collect()
    }

    fn filtered(input: &[Tuple], buckets: u32, bucket_of: impl Fn(u64) -> u32) -> Vec<Vec<Tuple>> {
        (0..buckets).map(|b| input.iter().filter(|t| bucket_of(t.key) == b).copied().collect()).collect()
    }

    proptest! {
        #![proptest_config(config(150))]

        #[test]
        fn scatter_equals_filtering(keys in keys(5000), buckets in 1..40u32, misalignment in 0..4usize, block in prop::option::of(6..9usize)) {
            let input = tuples(&keys);
            let bucket_of = |key: u64| (key % u64::from(buckets)) as u32;
            let classify = |batch: &[Tuple], out: &mut [u32]| {
                batch.iter().zip(out).for_each(|(tuple, out)| *out = bucket_of(tuple.key));
            };
            let shape = Shape { block: block.map(|bits| 1 << bits), ..Shape::new(input.len(), buckets) };
            let fragments: Vec<_> = input.chunks(1000).collect();
            for simd in Simd::available() {
                for stores in [Stores::Plain, Stores::Combined] {
                    let output = &mut vec![Tuple::default(); shape.capacity() + misalignment][misalignment..];
                    let got = scatter(simd, Wide, stores, shape, &fragments, output, &classify).unwrap();
                    prop_assert_eq!(contents(output, &got), filtered(&input, buckets, bucket_of));
                }
            }
        }

        #[test]
        fn packing_keeps_every_tuple_or_notices_an_outlier_at_any_position(len in 1..200u64, buckets in 1..9u32, block in prop::option::of(Just(64)), outlier in prop_oneof![Just(0), Just(u64::MAX), 1u64 << 61..1 << 62]) {
            let input = tuples(&(0..len).map(|row| (1 << 60) + row * 7919 % 97).collect::<Vec<_>>());
            let packing = Packing::with_common_base(Packed::new(len.max(256)), &[1 << 60]).unwrap();
            let bucket_of = |key: u64| (key % u64::from(buckets)) as u32;
            let classify = |batch: &[Tuple], out: &mut [u32]| {
                batch.iter().zip(out).for_each(|(tuple, out)| *out = bucket_of(tuple.key));
            };
            let shape = Shape { block, ..Shape::new(input.len(), buckets) };
            let output = &mut vec![Word::default(); shape.capacity()];
            for simd in Simd::available() {
                for stores in [Stores::Plain, Stores::Combined] {
                    for position in 0..input.len() {
                        let mut spoilt = input.clone();
                        spoilt[position].key = outlier;
                        prop_assert!(scatter(simd, &packing, stores, shape, &[&spoilt], output, &classify).is_none());
                    }
                    let map = scatter(simd, &packing, stores, shape, &[&input], output, &classify).unwrap();
                    let mut tuples = unpacked(packing.format(), output);
                    tuples.iter_mut().for_each(|tuple| tuple.key += packing.base(0));
                    prop_assert_eq!(contents(&tuples, &map), filtered(&input, buckets, bucket_of));
                }
            }
        }

        #[test]
        fn cutting_sorted_tuples_equals_filtering(mut keys in keys(2000), block in 1..3000usize) {
            keys.sort_unstable();
            let input = tuples(&keys);
            let blocks = BlockList::new(0, (0..input.len()).step_by(block).map(|start| start..input.len().min(start + block)));
            let got = PartitionMap::of_sorted(&input, blocks, 65, |tuple| 64 - tuple.key.leading_zeros());
            prop_assert_eq!(contents(&input, &got), filtered(&input, 65, |key| 64 - key.leading_zeros()));
        }
    }
}
