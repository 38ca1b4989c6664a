//! How a thread tells all others where its partitions lie, without going through the coordinator.
//!
//! A directory is words: where each partition's entries start, where the last one's end, and then
//! the entries, each the start and length of an extent.

use std::ops::Range;

use ljcoord_kernels::partition::{Buckets, Extent, slice};
use ljcoord_protocol::{Area, Claim};

use crate::exchange::Exchange;
use ljcoord_protocol::schedule::Producer;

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

/// The extents that a producer has of a claim, each with its partition's place in the claim.
pub fn read(
    exchange: &dyn Exchange,
    words: usize,
    (node, thread): Producer,
    side: usize,
    claim: &Claim,
) -> Vec<(usize, Extent)> {
    let fetch = |range: Range<usize>| {
        let mut out = vec![0usize; range.len()];
        let offset = ((2 * thread + side) * words + range.start) * size_of::<usize>();
        exchange.fetch(node, Area::Directory, offset, bytemuck::cast_slice_mut(&mut out));
        out
    };
    let partitions = claim.partitions();
    let bounds = fetch(partitions.start..partitions.end + 1);
    let entries = fetch(bounds[0]..bounds[partitions.len()]);
    let mut found = Vec::with_capacity(entries.len() / 2);
    for (place, partition) in partitions.enumerate() {
        let own = entries[bounds[place] - bounds[0]..bounds[place + 1] - bounds[0]].as_chunks().0;
        let extents = own.iter().map(|&[start, len]| Extent { start, len });
        let wanted = claim.part_of(partition, extents.clone().map(|extent| extent.len).sum());
        found.extend(slice(extents, wanted).map(|extent| (place, extent)));
    }
    found
}
