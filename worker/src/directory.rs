//! How a thread tells all others where its partitions lie, without going through the coordinator.
//!
//! A directory is words: where each partition's entries start, where the last one's end, and then
//! the entries, each the start and length of an extent.

use std::ops::Range;

use ljcoord_kernels::partition::{Buckets, Extent, slice};
use ljcoord_protocol::schedule::Producer;
use ljcoord_protocol::{Area, Claim};

use crate::areas::Areas;
use crate::exchange::{Exchange, Step, stretch_of};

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

/// Asks what a producer has of a claim on a relation.
pub struct Question<'a> {
    pub producer: Producer,
    pub side: usize,
    pub claim: &'a Claim,
}

/// For each question the extents, each with its partition's place in the claim. Every directory has
/// `words` words. Collective.
pub fn read(
    exchange: &dyn Exchange,
    areas: &Areas,
    words: usize,
    questions: &[Question],
) -> Vec<Vec<(usize, Extent)>> {
    let fetch = |wanted: Vec<Range<usize>>| {
        let mut answers: Vec<_> = wanted.iter().map(|range| vec![0usize; range.len()]).collect();
        let steps = questions.iter().zip(wanted).zip(&mut answers).map(|((question, range), answer)| {
            let (node, thread) = question.producer;
            let base = (2 * thread + question.side) * words;
            let stretch = stretch_of::<usize>(Area::Directory, base + range.start..base + range.end);
            Step { node, stretches: vec![stretch], out: bytemuck::cast_slice_mut(answer) }
        });
        exchange.read(areas, steps.collect());
        answers
    };
    let claimed = questions.iter().map(|question| question.claim.partitions());
    let bounds = fetch(claimed.map(|partitions| partitions.start..partitions.end + 1).collect());
    let entries = fetch(bounds.iter().map(|bounds| bounds[0]..bounds[bounds.len() - 1]).collect());
    let answers = questions.iter().zip(bounds).zip(entries);
    answers.map(|((question, bounds), entries)| extents(question.claim, &bounds, &entries)).collect()
}

fn extents(claim: &Claim, bounds: &[usize], entries: &[usize]) -> Vec<(usize, Extent)> {
    let mut found = Vec::with_capacity(entries.len() / 2);
    for (place, partition) in claim.partitions().enumerate() {
        let own = entries[bounds[place] - bounds[0]..bounds[place + 1] - bounds[0]].as_chunks().0;
        let extents = own.iter().map(|&[start, len]| Extent { start, len });
        let wanted = claim.part_of(partition, extents.clone().map(|extent| extent.len).sum());
        found.extend(slice(extents, wanted).map(|extent| (place, extent)));
    }
    found
}
