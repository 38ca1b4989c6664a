//! How a thread tells all others where its partitions lie, without going through the coordinator.
//!
//! A directory is words: where each partition's entries start, where the last one's end, and then
//! the entries, each the start and length of an extent.

use std::ops::Range;

use ljcoord_kernels::partition::{Buckets, Extent};
use ljcoord_protocol::Area;

use crate::exchange::Exchange;
use crate::schedule::Producer;

pub fn write(buckets: &Buckets, words: &mut [usize]) {
    let mut next = buckets.len() + 1;
    for (bucket, extents) in buckets.iter().enumerate() {
        words[bucket] = next;
        for extent in extents {
            words[next..next + 2].copy_from_slice(&[extent.start, extent.len]);
            next += 2;
        }
    }
    words[buckets.len()] = next;
}

/// The extents that a producer has of each partition in `claim`, with the partition's place in it.
pub fn read(
    exchange: &dyn Exchange,
    words: usize,
    (node, thread): Producer,
    side: usize,
    claim: Range<usize>,
) -> Vec<(usize, Extent)> {
    let fetch = |range: Range<usize>| {
        let mut out = vec![0usize; range.len()];
        let offset = ((2 * thread + side) * words + range.start) * size_of::<usize>();
        exchange.fetch(node, Area::Directory, offset, bytemuck::cast_slice_mut(&mut out));
        out
    };
    let bounds = fetch(claim.start..claim.end + 1);
    let entries = fetch(bounds[0]..bounds[claim.len()]);
    let places = (0..claim.len())
        .flat_map(|place| std::iter::repeat_n(place, (bounds[place + 1] - bounds[place]) / 2));
    places.zip(entries.as_chunks().0.iter().map(|&[start, len]| Extent { start, len })).collect()
}
