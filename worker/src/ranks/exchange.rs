//! The exchange over MPI. A rank asks for its tasks chunk by chunk, in their order and a few ahead, and
//! meanwhile answers the others. When it has all, it enters a barrier and answers until that is complete.

use std::collections::VecDeque;
use std::time::Instant;

use mpi::request::{LocalScope, Request};
use mpi::traits::{Communicator, CommunicatorCollectives, Source};

use super::wire::{Backoff, Tag, Wire, all_done, encode};
use crate::areas::Areas;
use crate::exchange::{CopyPlan, CopyTask, Exchange, Moved, Pacing, Stretch};
use crate::pool::Pool;

/// A chunk stays far below the 2^31 bytes that an MPI count can name, and is packed within the cache.
const CHUNK_BYTES: usize = 256 << 10;
/// The most chunks that a rank has asked for and not yet received.
const WINDOW: usize = 16;

impl Exchange for Wire {
    fn read(&self, areas: &Areas, _: &Pool, tasks: Vec<CopyTask>) {
        self.round(areas, tasks, &mut Moved::new(areas.nodes()));
    }

    fn fetch(&self, areas: &Areas, pool: &Pool, plan: CopyPlan, pacing: Pacing) -> Moved {
        let mut by_thread: Vec<_> = plan.into_iter().map(Vec::into_iter).collect();
        let longest = by_thread.iter().map(ExactSizeIterator::len).max().unwrap_or(0);
        // One thread does the work of all: their first tasks, then their second ones, and so on.
        let steps = (0..longest).map(|_| by_thread.iter_mut().filter_map(Iterator::next).collect::<Vec<_>>());
        let rounds: Vec<Vec<CopyTask>> = match pacing {
            Pacing::Lockstep { .. } => steps.collect(),
            Pacing::Free => vec![steps.flatten().collect()],
        };
        let mut moved = Moved::new(areas.nodes());
        let transfer = || {
            rounds.into_iter().for_each(|tasks| moved.wait_seconds += self.round(areas, tasks, &mut moved))
        };
        pool.trace.span(0, || "transfer".into(), transfer);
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
            *size += taken;
            bytes.start += taken;
        }
    }
    chunks
}

type Open<'s, 'a> = Request<'a, [u8], &'s LocalScope<'a>>;

impl Wire {
    /// Returns the seconds for which this rank had all its chunks and others had not.
    fn round(&self, areas: &Areas, tasks: Vec<CopyTask>, moved: &mut Moved) -> f64 {
        let mut questions = Vec::new();
        let mut targets = Vec::new();
        for CopyTask { node, stretches, mut out } in tasks {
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
            let mut asking = Vec::new();
            // Each chunk on its way, with its sender and its size.
            let mut coming = VecDeque::<(usize, usize, Open)>::new();
            let mut barrier = None;
            let mut complete = false;
            let mut last_arrival = Instant::now();
            // Takes the chunks that have arrived, and asks for more. True once all ranks have all.
            let mut advance = |backoff: &mut Backoff| {
                while let Some((node, size, request)) = coming.pop_front() {
                    if let Err(request) = request.test() {
                        coming.push_front((node, size, request));
                        break;
                    }
                    moved.bytes[node] += size as u64;
                    moved.seconds[node] +=
                        std::mem::replace(&mut last_arrival, Instant::now()).elapsed().as_secs_f64();
                    *backoff = Backoff::new();
                }
                for (question, (node, out)) in waiting.by_ref().take(WINDOW - coming.len()) {
                    let size = out.len();
                    let source = self.0.process_at_rank(node as i32);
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
            let mut buffers = vec![Vec::new(); WINDOW / 4];
            let mut backoff = Backoff::new();
            while !advance(&mut backoff) {
                self.answer(areas, &mut buffers, &mut backoff, &mut advance);
                backoff.pause();
            }
            last_arrival.elapsed().as_secs_f64()
        })
    }

    /// Packs and sends a chunk that has been asked for into each of `buffers`, as far as there are any.
    fn answer(
        &self,
        areas: &Areas,
        buffers: &mut [Vec<u8>],
        backoff: &mut Backoff,
        meanwhile: &mut dyn FnMut(&mut Backoff) -> bool,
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
                *backoff = Backoff::new();
            }
            while !all_done(&mut sending) {
                meanwhile(backoff);
                backoff.pause();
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
