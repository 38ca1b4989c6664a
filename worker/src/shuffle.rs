//! The shuffle: the remote pieces of a node's partitions reach its inbox, pulled or pushed.
//!
//! A piece is what one producer thread has for one node. Pieces fill the inbox in the order of their
//! producers, and each of the node's threads is the consumer of an equal share of every piece.

use ljcoord_kernels::partition::Extent;
use ljcoord_kernels::{Tuple, probe};
use ljcoord_protocol::schedule::{self, Producer};
use ljcoord_protocol::{Area, Claim, Moved, Shuffle, Transfer, share};

use crate::Worker;
use crate::areas::Areas;
use crate::claimed::{Claimed, Fragment};
use crate::directory::{self, Question};
use crate::exchange::{Exchange, SharedMemory, Step, stretch_of, travel};

type Piece = Vec<Fragment>;
/// `errands[own thread][other node][its thread]`.
type Errands<'a> = Vec<Vec<Vec<Option<Step<'a>>>>>;

fn bytes(fragments: &[Fragment]) -> usize {
    fragments.iter().map(|fragment| fragment.extent.len * size_of::<Tuple>()).sum()
}

/// Divides a piece of `node` among `consumers`, each with its stretch from the front of `inbox`.
fn divide<'a>(
    node: usize,
    piece: &Piece,
    consumers: usize,
    inbox: &mut &'a mut [u8],
) -> Vec<Option<Step<'a>>> {
    let errand = |consumer| {
        let fragments = &piece[share(piece.len(), consumer, consumers)];
        Some(Step {
            node,
            stretches: fragments.iter().map(|at| stretch_of::<Tuple>(at.area, at.extent.range())).collect(),
            out: inbox.split_off_mut(..bytes(fragments)).expect("the plan reserves the inbox"),
        })
    };
    (0..consumers).map(errand).collect()
}

impl Worker {
    pub(crate) fn shuffle(
        &mut self,
        exchange: &dyn Exchange,
        strategy: Shuffle,
        transfer: Transfer,
        claims: [Claim; 2],
    ) {
        let pieces = self.claim(exchange, strategy == Shuffle::Direct, &claims);
        if strategy == Shuffle::Direct {
            // The next stage reads these bytes where they lie.
            let bytes = pieces.iter().map(|node| node.iter().map(|piece| bytes(piece) as u64).sum());
            self.run.moved = Moved { bytes: bytes.collect(), ..Moved::new(pieces.len()) };
            self.run.unread = pieces;
            return;
        }
        self.run.moved = match transfer {
            Transfer::Pull => self.pull(exchange, strategy, &pieces),
            Transfer::Push => self.push(strategy, &claims, &pieces),
        };
    }

    fn no_errands<'a>(&self) -> Errands<'a> {
        (0..self.pool.threads()).map(|_| self.geometry.threads.iter().map(|_| Vec::new()).collect()).collect()
    }

    /// Each thread's errands in the order of its tour, each with the other node.
    fn tours<'a>(&self, strategy: Shuffle, errands: Errands<'a>) -> Vec<Vec<(usize, Step<'a>)>> {
        let tour = |(thread, mut errands): (usize, Vec<Vec<Option<Step<'a>>>>)| {
            let steps = schedule::steps(strategy, &self.geometry.threads, self.node, thread).into_iter();
            steps.map(|(node, other)| (node, errands[node][other].take().expect("one visit each"))).collect()
        };
        errands.into_iter().enumerate().map(tour).collect()
    }

    fn in_step(&self, strategy: Shuffle) -> Option<usize> {
        (strategy == Shuffle::RingSync).then(|| self.geometry.all_threads())
    }

    fn pull(&mut self, exchange: &dyn Exchange, strategy: Shuffle, pieces: &[Vec<Piece>]) -> Moved {
        let mut inboxes = self.areas.release(Area::Inbox).expect("the plan reserves the inbox");
        let (mut inbox, mut errands) = (inboxes.region_mut(self.areas.region(self.node)), self.no_errands());
        for (node, pieces) in pieces.iter().enumerate() {
            for piece in pieces {
                let shares = divide(node, piece, self.pool.threads(), &mut inbox);
                errands.iter_mut().zip(shares).for_each(|(own, errand)| own[node].push(errand));
            }
        }
        let tours = self.tours(strategy, errands).into_iter();
        let tours = tours.map(|tour| tour.into_iter().map(|(_, step)| step).collect()).collect();
        let moved = exchange.fetch(&self.areas, &self.pool, tours, self.in_step(strategy));
        self.areas.insert(Area::Inbox, inboxes);
        moved
    }

    /// Producers write into the others' inboxes, which needs one address space.
    fn push(&mut self, strategy: Shuffle, claims: &[Claim; 2], incoming: &[Vec<Piece>]) -> Moved {
        let outgoing = self.requests(claims, incoming);
        let mut inboxes = self.areas.release(Area::Inbox).expect("the plan reserves the inbox");
        let stretch = |node: usize| {
            let (place, pieces) = &outgoing[node];
            *place..place + pieces.iter().map(|piece| bytes(piece)).sum::<usize>()
        };
        let mut errands = self.no_errands();
        for (node, mut inbox) in inboxes.stretches_mut(stretch).into_iter().enumerate() {
            for (own, piece) in errands.iter_mut().zip(&outgoing[node].1) {
                own[node] = divide(self.node, piece, self.geometry.threads[node], &mut inbox);
            }
        }
        let by_thread = self.pool.each_with(self.tours(strategy, errands).into_iter(), |thread, tour| {
            let areas = &self.areas;
            let steps = tour.into_iter().map(|(target, Step { node, stretches, out })| {
                (target, move || {
                    areas.copy(node, &stretches, out);
                    out.len()
                })
            });
            travel(areas, &self.pool, thread, self.in_step(strategy), steps)
        });
        self.areas.insert(Area::Inbox, inboxes);
        by_thread.into_iter().fold(Moved::new(incoming.len()), Moved::merged)
    }

    /// After a `direct` shuffle, reads the remote pieces in ring order, in place of a next stage.
    pub(crate) fn read_in_place(&mut self) {
        let (pieces, threads, areas) = (&self.run.unread, self.pool.threads(), &self.areas);
        let by_thread = self.pool.each(|thread| {
            let tour = schedule::steps(Shuffle::Direct, &self.geometry.threads, self.node, thread);
            let steps = tour.into_iter().map(|(node, producer)| {
                let own = &pieces[node][producer][share(pieces[node][producer].len(), thread, threads)];
                (node, move || {
                    own.iter().for_each(|at| probe::read(bytemuck::cast_slice(at.tuples(areas))));
                    bytes(own)
                })
            });
            travel(areas, &self.pool, thread, None, steps)
        });
        self.run.moved = by_thread.into_iter().fold(Moved::new(pieces.len()), Moved::merged);
    }

    /// For each producer and claims, its fragments of R and of S, with their partitions' places.
    fn offers<'a>(
        &self,
        exchange: &dyn Exchange,
        asked: impl Iterator<Item = (Producer, &'a [Claim; 2])>,
    ) -> Vec<Vec<(usize, Fragment)>> {
        let both = |(producer, claims): (_, &'a [Claim; 2])| {
            [0, 1].map(|side| Question { producer, side, claim: &claims[side] })
        };
        let questions: Vec<_> = asked.flat_map(both).collect();
        let words = self.geometry.directory_words(self.run.fanout());
        let fragments = |(question, extents): (&Question, Vec<(usize, Extent)>)| {
            let (node, area) = (question.producer.0, self.run.source(question.side));
            extents.into_iter().map(|(place, extent)| (place, Fragment { node, area, extent })).collect()
        };
        questions
            .iter()
            .zip(directory::read(exchange, &self.areas, words, &questions))
            .map(fragments)
            .collect()
    }

    /// Notes where this node's fragments will lie, and returns the remote `pieces[node][producer]`.
    fn claim(&mut self, exchange: &dyn Exchange, in_place: bool, claims: &[Claim; 2]) -> Vec<Vec<Piece>> {
        let nodes = &self.geometry.threads;
        let mut claimed = claims
            .each_ref()
            .map(Claim::partitions)
            .map(|range| Claimed { first: range.start, partitions: vec![Vec::new(); range.len()] });
        let mut pieces: Vec<Vec<Piece>> = nodes.iter().map(|&threads| vec![Piece::new(); threads]).collect();
        let order = if in_place && self.run.presorted == [false; 2] { Shuffle::Ring } else { Shuffle::Naive };
        let producers = schedule::steps(order, nodes, self.node, 0);
        let offers = self.offers(exchange, producers.iter().map(|&producer| (producer, claims)));
        let mut filled = 0;
        for (&(node, thread), sides) in producers.iter().zip(offers.chunks(2)) {
            for (claimed, offer) in claimed.iter_mut().zip(sides) {
                for &(place, mut fragment) in offer {
                    if node != self.node {
                        pieces[node][thread].push(fragment);
                    }
                    if node != self.node && !in_place {
                        let extent = Extent { start: filled, ..fragment.extent };
                        fragment = Fragment { node: self.node, area: Area::Inbox, extent };
                        filled += extent.len;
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
                place += pieces.iter().map(|piece| bytes(piece)).sum::<usize>();
            }
        });
        self.areas.barrier(incoming.len());
        let owed = |node: usize| {
            let request: [usize; 5] = self.areas.of(node, Area::Requests).as_chunks().0[self.node];
            let claims =
                [1, 3].map(|at| Claim(if node == self.node { 0..0 } else { request[at]..request[at + 1] }));
            let threads = (0..self.pool.threads()).map(|thread| ((self.node, thread), &claims));
            let piece =
                |sides: &[Vec<(usize, Fragment)>]| sides.iter().flatten().map(|&(_, at)| at).collect();
            (request[0], self.offers(&SharedMemory, threads).chunks(2).map(piece).collect())
        };
        (0..incoming.len()).map(owed).collect()
    }
}
