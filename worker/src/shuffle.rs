//! The shuffle: a node's threads pull the remote pieces of its partitions into its inbox.

use std::ops::Range;

use ljcoord_kernels::Tuple;
use ljcoord_kernels::partition::Extent;
use ljcoord_protocol::{Area, Shuffle, share};

use crate::areas::Areas;
use crate::exchange::Exchange;
use crate::{Worker, directory, schedule};

/// The partitions of one relation that a node will join, all in its own memory.
#[derive(Default)]
pub struct Claimed {
    /// The number of the first.
    pub first: usize,
    /// Each one's fragments, in the order of their rows.
    pub partitions: Vec<Vec<(Area, Extent)>>,
}

impl Claimed {
    pub fn fragments<'a>(&self, place: usize, areas: &'a Areas) -> Vec<&'a [Tuple]> {
        self.partitions[place].iter().map(|&(area, extent)| &areas.own(area)[extent.range()]).collect()
    }
}

/// What one thread fetches from one producer: extents of the producer's areas.
type Piece = Vec<(Area, Extent)>;

impl Worker {
    /// Returns the bytes copied from each node.
    pub(crate) fn shuffle(&mut self, strategy: Shuffle, claims: [Range<usize>; 2]) -> Vec<u64> {
        let (threads, nodes) = (self.pool.threads(), &self.geometry.threads);
        let words = self.geometry.directory_words(self.run.fanout());
        let mut claimed = claims
            .clone()
            .map(|claim| Claimed { first: claim.start, partitions: vec![Vec::new(); claim.len()] });
        // `pieces[node][producer]`, in the order in which they fill the inbox.
        let mut pieces: Vec<Vec<Piece>> = vec![Vec::new(); nodes.len()];
        let mut filled = 0;
        for producer @ (node, _) in schedule::steps(Shuffle::Naive, nodes, 0, 0) {
            let mut piece = Piece::new();
            for (side, claimed) in claimed.iter_mut().enumerate() {
                let source = self.run.source(side);
                for (place, extent) in
                    directory::read(&self.areas, words, producer, side, claims[side].clone())
                {
                    if node == self.node {
                        claimed.partitions[place].push((source, extent));
                    } else {
                        claimed.partitions[place].push((Area::Inbox, Extent { start: filled, ..extent }));
                        piece.push((source, extent));
                        filled += extent.len;
                    }
                }
            }
            pieces[node].push(piece);
        }
        self.run.claimed = claimed;

        let counted = self.areas.writing(Area::Inbox, |mut inbox: &mut [Tuple], areas| {
            // Every thread takes an equal share of each producer's extents.
            let mut errands: Vec<Vec<Vec<_>>> =
                (0..threads).map(|_| nodes.iter().map(|_| Vec::new()).collect()).collect();
            for (node, producers) in pieces.iter().enumerate() {
                for piece in producers {
                    for (thread, errands) in errands.iter_mut().enumerate() {
                        let extents = &piece[share(piece.len(), thread, threads)];
                        let len = extents.iter().map(|(_, extent)| extent.len).sum::<usize>();
                        errands[node].push((
                            extents,
                            inbox.split_off_mut(..len).expect("the plan reserves the inbox"),
                        ));
                    }
                }
            }
            self.pool.each_with(errands.into_iter(), |thread, mut errands| {
                let mut bytes = vec![0; nodes.len()];
                for (node, producer) in schedule::steps(strategy, nodes, self.node, thread) {
                    let (extents, target) = &mut errands[node][producer];
                    bytes[node] += pull(areas, node, extents, target);
                }
                bytes
            })
        });
        (0..nodes.len()).map(|node| counted.iter().map(|bytes| bytes[node]).sum()).collect()
    }
}

fn pull(exchange: &dyn Exchange, node: usize, extents: &[(Area, Extent)], target: &mut [Tuple]) -> u64 {
    let mut filled = 0;
    for &(area, extent) in extents {
        let out = bytemuck::cast_slice_mut(&mut target[filled..][..extent.len]);
        exchange.fetch(node, area, extent.start * size_of::<Tuple>(), out);
        filled += extent.len;
    }
    (filled * size_of::<Tuple>()) as u64
}
