//! The shuffle: the remote pieces of a node's partitions reach its inbox, pulled or pushed.
//!
//! A piece is what one producer thread has for one node. Pieces fill the inbox in the order of their
//! producers, and each of the node's threads is the consumer of an equal share of every piece.

use std::time::Instant;

use ljcoord_kernels::partition::Extent;
use ljcoord_kernels::{Tuple, probe};
use ljcoord_protocol::{Area, Claim, Moved, Shuffle, Transfer, schedule, share};

use crate::areas::Areas;
use crate::claimed::{Claimed, Fragment};
use crate::exchange::Exchange;
use crate::{Worker, directory};

type Piece = Vec<Fragment>;
/// One step of one thread: what to copy, and where to.
type Errand<'a> = (&'a [Fragment], &'a mut [Tuple]);
/// `errands[own thread][other node][its thread]`.
type Errands<'a> = Vec<Vec<Vec<Errand<'a>>>>;

fn tuples(fragments: &[Fragment]) -> usize {
    fragments.iter().map(|fragment| fragment.extent.len).sum()
}

/// Divides a piece among `consumers`, each with its stretch from the front of `inbox`.
fn divide<'a>(piece: &'a [Fragment], consumers: usize, inbox: &mut &'a mut [Tuple]) -> Vec<Errand<'a>> {
    let errand = |consumer| {
        let fragments = &piece[share(piece.len(), consumer, consumers)];
        (fragments, inbox.split_off_mut(..tuples(fragments)).expect("the plan reserves the inbox"))
    };
    (0..consumers).map(errand).collect()
}

impl Worker {
    pub(crate) fn shuffle(&mut self, strategy: Shuffle, transfer: Transfer, claims: [Claim; 2]) {
        let pieces = self.claim(strategy == Shuffle::Direct, &claims);
        self.run.moved = Moved::new(pieces.len());
        if strategy == Shuffle::Direct {
            // The next stage reads these bytes where they lie.
            let bytes = pieces
                .iter()
                .map(|node| node.iter().map(|piece| tuples(piece) * size_of::<Tuple>()).sum::<usize>());
            self.run.moved.bytes = bytes.map(|bytes| bytes as u64).collect();
            self.run.unread = pieces;
            return;
        }
        let mut inboxes = self.areas.release(Area::Inbox).expect("the plan reserves the inbox");
        let threads = self.pool.threads();
        let mut errands: Errands =
            (0..threads).map(|_| pieces.iter().map(|_| Vec::new()).collect()).collect();
        let outgoing;
        if transfer == Transfer::Pull {
            let mut inbox = inboxes.region_mut(self.node);
            for (node, piece) in
                pieces.iter().enumerate().flat_map(|(node, of)| of.iter().map(move |piece| (node, piece)))
            {
                errands
                    .iter_mut()
                    .zip(divide(piece, threads, &mut inbox))
                    .for_each(|(own, errand)| own[node].push(errand));
            }
        } else {
            outgoing = self.requests(&claims, &pieces);
            let stretch = |node: usize| {
                outgoing[node].0..outgoing[node].0 + outgoing[node].1.iter().map(|p| tuples(p)).sum::<usize>()
            };
            for (node, mut inbox) in inboxes.stretches_mut(stretch).into_iter().enumerate() {
                for (own, piece) in errands.iter_mut().zip(&outgoing[node].1) {
                    own[node] = divide(piece, self.geometry.threads[node], &mut inbox);
                }
            }
        }
        let by_thread = self.pool.each_with(errands.into_iter(), |thread, mut errands| {
            self.tour(strategy, thread, |node, other| {
                let (fragments, target) = &mut errands[node][other];
                copy(&self.areas, fragments, target)
            })
        });
        self.run.moved = by_thread.into_iter().fold(Moved::new(pieces.len()), Moved::merged);
        self.areas.insert(Area::Inbox, inboxes);
    }

    /// After a `direct` shuffle, reads the remote pieces in ring order, in place of a next stage.
    pub(crate) fn read_in_place(&mut self) {
        let (pieces, threads) = (&self.run.unread, self.pool.threads());
        let by_thread = self.pool.each(|thread| {
            self.tour(Shuffle::Direct, thread, |node, producer| {
                let own = &pieces[node][producer][share(pieces[node][producer].len(), thread, threads)];
                own.iter().for_each(|at| {
                    probe::read(bytemuck::cast_slice(self.areas.view(at.node, at.area, at.extent.range())))
                });
                tuples(own)
            })
        });
        self.run.moved = by_thread.into_iter().fold(Moved::new(pieces.len()), Moved::merged);
    }

    /// Takes one thread through its steps. `step` moves the tuples for a thread of a node, and counts them.
    fn tour(&self, strategy: Shuffle, thread: usize, mut step: impl FnMut(usize, usize) -> usize) -> Moved {
        let mut moved = Moved::new(self.geometry.threads.len());
        let steps = schedule::steps(strategy, &self.geometry.threads, self.node, thread);
        for (number, &(node, other)) in steps.iter().enumerate() {
            let started = Instant::now();
            let tuples =
                self.pool.trace.span(thread, || format!("step {number}: node {node}"), || step(node, other));
            if tuples > 0 {
                moved.bytes[node] += (tuples * size_of::<Tuple>()) as u64;
                moved.seconds[node] += started.elapsed().as_secs_f64();
            }
            if strategy == Shuffle::RingSync {
                let started = Instant::now();
                self.areas.barrier(steps.len());
                moved.wait_seconds += started.elapsed().as_secs_f64() / self.pool.threads() as f64;
            }
        }
        moved
    }

    /// A producer's fragments of a relation's claim, each with its partition's place in the claim.
    fn offered(&self, producer: schedule::Producer, side: usize, claim: &Claim) -> Vec<(usize, Fragment)> {
        let (words, area) = (self.geometry.directory_words(self.run.fanout()), self.run.source(side));
        let extents = directory::read(&self.areas, words, producer, side, claim).into_iter();
        extents.map(|(place, extent)| (place, Fragment { node: producer.0, area, extent })).collect()
    }

    /// Notes where this node's fragments will lie, and returns the remote `pieces[node][producer]`.
    fn claim(&mut self, in_place: bool, claims: &[Claim; 2]) -> Vec<Vec<Piece>> {
        let nodes = &self.geometry.threads;
        let mut claimed = claims
            .each_ref()
            .map(Claim::partitions)
            .map(|range| Claimed { first: range.start, partitions: vec![Vec::new(); range.len()] });
        let mut pieces: Vec<Vec<Piece>> = nodes.iter().map(|&threads| vec![Piece::new(); threads]).collect();
        let order = if in_place && self.run.presorted == [false; 2] { Shuffle::Ring } else { Shuffle::Naive };
        let mut filled = 0;
        for producer @ (node, thread) in schedule::steps(order, nodes, self.node, 0) {
            for (side, claimed) in claimed.iter_mut().enumerate() {
                for (place, mut fragment) in self.offered(producer, side, &claims[side]) {
                    if node != self.node {
                        pieces[node][thread].push(fragment);
                    }
                    if node != self.node && !in_place {
                        fragment = Fragment {
                            node: self.node,
                            area: Area::Inbox,
                            extent: Extent { start: filled, ..fragment.extent },
                        };
                        filled += fragment.extent.len;
                    }
                    claimed.partitions[place].push(fragment);
                }
            }
        }
        self.run.claimed = claimed;
        pieces
    }

    /// For a push, tells each node this one's claims and its place in the inbox. Returns, for each
    /// node, this one's place in its inbox and the pieces that this one's threads owe it.
    fn requests(&mut self, claims: &[Claim; 2], incoming: &[Vec<Piece>]) -> Vec<(usize, Vec<Piece>)> {
        self.areas.writing(Area::Requests, |requests: &mut [usize], _: &Areas| {
            let ([r, s], mut place) = (claims.each_ref().map(|claim| &claim.0), 0);
            for (request, pieces) in requests.as_chunks_mut().0.iter_mut().zip(incoming) {
                *request = [place, r.start, r.end, s.start, s.end];
                place += pieces.iter().map(|piece| tuples(piece)).sum::<usize>();
            }
        });
        self.areas.barrier(incoming.len());
        let owed = |node: usize| {
            let mut request = [0usize; 5];
            self.areas.fetch(
                node,
                Area::Requests,
                self.node * size_of_val(&request),
                bytemuck::cast_slice_mut(&mut request),
            );
            let claim = |side: usize| Claim(request[1 + 2 * side]..request[2 + 2 * side]);
            let piece = |thread| {
                let sides = if node == self.node { 0..0 } else { 0..2 };
                sides
                    .flat_map(|side| self.offered((self.node, thread), side, &claim(side)))
                    .map(|(_, fragment)| fragment)
                    .collect()
            };
            (request[0], (0..self.pool.threads()).map(piece).collect())
        };
        (0..incoming.len()).map(owed).collect()
    }
}

fn copy(exchange: &dyn Exchange, fragments: &[Fragment], target: &mut [Tuple]) -> usize {
    let mut filled = 0;
    for &Fragment { node, area, extent } in fragments {
        let out = bytemuck::cast_slice_mut(&mut target[filled..][..extent.len]);
        exchange.fetch(node, area, extent.start * size_of::<Tuple>(), out);
        filled += extent.len;
    }
    filled
}
