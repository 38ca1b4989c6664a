//! The exchange over MPI. A rank asks for its steps chunk by chunk, in their order and a few ahead, and
//! meanwhile answers the others. When it has all, it enters a barrier and answers until that is complete.

use std::collections::VecDeque;
use std::time::Instant;

use ljcoord_protocol::Moved;
use mpi::request::{LocalScope, Request};
use mpi::traits::{Communicator, CommunicatorCollectives, Source};

use super::wire::{Patience, Tag, Wire, all_done, encode};
use crate::areas::Areas;
use crate::exchange::{Exchange, Step, Stretch};
use crate::pool::Pool;

/// Far below the 2^31 bytes that an MPI count can name, and packed within the cache.
const CHUNK_BYTES: usize = 256 << 10;
/// Chunks that are asked for and have not yet arrived.
const WINDOW: usize = 16;

impl Exchange for Wire {
    fn read(&self, areas: &Areas, steps: Vec<Step>) {
        self.round(areas, steps, &mut Moved::new(areas.nodes()));
    }

    fn fetch(&self, areas: &Areas, pool: &Pool, tours: Vec<Vec<Step>>, in_step: Option<usize>) -> Moved {
        let mut tours: Vec<_> = tours.into_iter().map(Vec::into_iter).collect();
        let longest = tours.iter().map(ExactSizeIterator::len).max().unwrap_or(0);
        // The threads' first steps, then their second ones, and so on.
        let rounds = (0..longest).map(|_| tours.iter_mut().filter_map(Iterator::next).collect::<Vec<_>>());
        let mut moved = Moved::new(areas.nodes());
        pool.trace.span(
            0,
            || "transfer".into(),
            || match in_step {
                Some(_) => {
                    rounds.for_each(|steps| moved.wait_seconds += self.round(areas, steps, &mut moved))
                }
                None => moved.wait_seconds += self.round(areas, rounds.flatten().collect(), &mut moved),
            },
        );
        moved
    }
}

/// Regroups stretches into chunks of at most `most` bytes, each with its size.
fn chunks(stretches: Vec<Stretch>, most: usize) -> Vec<(Vec<Stretch>, usize)> {
    let mut chunks: Vec<(Vec<Stretch>, usize)> = Vec::new();
    for (area, mut bytes) in stretches {
        while !bytes.is_empty() {
            if chunks.last().is_none_or(|&(_, size)| size == most) {
                chunks.push(Default::default());
            }
            let (chunk, size) = chunks.last_mut().expect("pushed above");
            let taken = bytes.len().min(most - *size);
            chunk.push((area, bytes.start..bytes.start + taken));
            (*size, bytes.start) = (*size + taken, bytes.start + taken);
        }
    }
    chunks
}

type Open<'s, 'a> = Request<'a, [u8], &'s LocalScope<'a>>;

impl Wire {
    /// Returns the seconds for which this rank had all its chunks and others had not.
    fn round(&self, areas: &Areas, steps: Vec<Step>, moved: &mut Moved) -> f64 {
        let (mut questions, mut targets) = (Vec::new(), Vec::new());
        for Step { node, stretches, mut out } in steps {
            if node == self.rank() {
                areas.copy(node, &stretches, out);
                continue;
            }
            for (chunk, size) in chunks(stretches, CHUNK_BYTES) {
                questions.push(encode(&chunk));
                targets.push((node, out.split_off_mut(..size).expect("room for every stretch")));
            }
        }
        mpi::request::scope(|scope| {
            let mut waiting = questions.iter().zip(targets);
            let (mut asking, mut coming) = (Vec::new(), VecDeque::<(usize, usize, Open)>::new());
            let (mut barrier, mut complete, mut last_arrival) = (None, false, Instant::now());
            // Takes the chunks that have arrived, and asks for more. True once all ranks have all.
            let mut advance = |patience: &mut Patience| {
                while let Some((node, size, request)) = coming.pop_front() {
                    if let Err(request) = request.test() {
                        coming.push_front((node, size, request));
                        break;
                    }
                    moved.bytes[node] += size as u64;
                    moved.seconds[node] +=
                        std::mem::replace(&mut last_arrival, Instant::now()).elapsed().as_secs_f64();
                    *patience = Patience::new();
                }
                for (question, (node, out)) in waiting.by_ref().take(WINDOW - coming.len()) {
                    let (size, source) = (out.len(), self.0.process_at_rank(node as i32));
                    coming.push_back((
                        node,
                        size,
                        source.immediate_receive_into_with_tag(scope, out, Tag::Chunk as i32),
                    ));
                    asking.push(self.post(scope, node, Tag::Wanted, question));
                }
                if all_done(&mut asking) && coming.is_empty() && !complete {
                    complete = all_done(barrier.get_or_insert_with(|| vec![self.0.immediate_barrier()]));
                }
                complete
            };
            let (mut buffers, mut patience) = (vec![Vec::new(); WINDOW / 4], Patience::new());
            while !advance(&mut patience) {
                self.answer(areas, &mut buffers, &mut patience, &mut advance);
                patience.pause();
            }
            last_arrival.elapsed().as_secs_f64()
        })
    }

    /// Packs and sends a chunk that has been asked for into each of `buffers`, as far as there are any.
    fn answer(
        &self,
        areas: &Areas,
        buffers: &mut [Vec<u8>],
        patience: &mut Patience,
        meanwhile: &mut dyn FnMut(&mut Patience) -> bool,
    ) {
        mpi::request::scope(|scope| {
            let mut sending = Vec::new();
            for buffer in buffers {
                let Some((rank, chunk)) = self.poll::<Vec<Stretch>>(Tag::Wanted) else { break };
                let bytes = if let [(area, bytes)] = &chunk[..] {
                    &areas.own(*area)[bytes.clone()]
                } else {
                    let packed =
                        ljcoord_kernels::grown(buffer, chunk.iter().map(|(_, bytes)| bytes.len()).sum());
                    areas.copy(self.rank(), &chunk, packed);
                    &*packed
                };
                sending.push(self.post(scope, rank, Tag::Chunk, bytes));
                *patience = Patience::new();
            }
            while !all_done(&mut sending) {
                meanwhile(patience);
                patience.pause();
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use ljcoord_protocol::Area;

    use super::*;

    #[test]
    fn chunks_are_small_and_cover_a_piece_above_two_gibibytes_in_order() {
        let piece = vec![(Area::R, 5..5), (Area::S, 7..100), (Area::R, 9..(5 << 30) + 1), (Area::S, 0..3)];
        let mut joined: Vec<Stretch> = Vec::new();
        for (chunk, size) in chunks(piece.clone(), CHUNK_BYTES) {
            assert!(size <= CHUNK_BYTES && size == chunk.iter().map(|(_, bytes)| bytes.len()).sum::<usize>());
            for (area, bytes) in chunk {
                match joined.last_mut() {
                    Some((last, before)) if (*last, before.end) == (area, bytes.start) => {
                        before.end = bytes.end
                    }
                    _ => joined.push((area, bytes)),
                }
            }
        }
        assert_eq!(joined, piece[1..]);
    }
}
