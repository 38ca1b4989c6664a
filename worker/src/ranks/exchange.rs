//! The exchange over MPI. A rank asks for its tasks chunk by chunk, in their order and a few ahead, and
//! meanwhile answers the others. When it has all, it enters a barrier and answers until that is complete.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use ljcoord_protocol::Area;
use mpi::request::{LocalScope, Request};
use mpi::traits::{Communicator, CommunicatorCollectives, Source};
use serde::{Deserialize, Serialize};

use super::wire::{Backoff, Tag, Wire, all_done, encode};
use crate::areas::{Areas, Stretch};
use crate::exchange::{CopyPlan, CopyTask, Exchange, Moved, Pacing};
use crate::pool::Pool;

/// Open MPI sends up to 64 KiB over TCP at once. A longer message first waits for the receiver's consent.
const CHUNK_BYTES: usize = 60 << 10;
/// The bounds of the window: the chunks that a rank has asked for and not yet received.
const LEAST_WINDOW: usize = 4;
const MOST_WINDOW: usize = 64;
/// How many answers a rank packs and sends at once.
const ANSWERS: usize = 8;

/// The window holds what arrives in 4 ms at the rate so far. A smaller one would leave a fast link idle.
/// With a larger one, questions would queue behind chunks on a slow link, and the ranks would drift apart.
fn window(arrived_chunks: usize, elapsed: Duration) -> usize {
    let chunks = arrived_chunks as f64 * 0.004 / elapsed.as_secs_f64().max(0.004);
    (chunks as usize).clamp(LEAST_WINDOW, MOST_WINDOW)
}

fn between_chunks() -> Backoff {
    Backoff::sleeping_after(Duration::from_micros(200))
}

impl Exchange for Wire {
    fn read(&self, areas: &Areas, _: &Pool, tasks: Vec<CopyTask>) {
        self.round(areas, tasks, &mut Moved::new(areas.nodes()), between_chunks(), &mut drop);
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
            rounds.into_iter().for_each(|tasks| {
                moved.wait_seconds += self.round(areas, tasks, &mut moved, between_chunks(), &mut drop)
            })
        };
        pool.trace.span(0, || "transfer".into(), transfer);
        moved
    }

    fn stream<'a>(
        &self,
        areas: &Areas,
        tasks: Vec<CopyTask<'a>>,
        arrived: &mut dyn FnMut(&'a [u8]),
    ) -> Moved {
        let mut moved = Moved::new(areas.nodes());
        // The pool is at work on every CPU. Yielding would give one of its threads a whole time slice, with
        // the link idle, whereas a thread that wakes from sleep runs at once.
        self.round(areas, tasks, &mut moved, Backoff::sleeping_after(Duration::ZERO), arrived);
        moved
    }
}

/// A chunk as it is asked for. Naming an area only once keeps the question for many single rows short.
#[derive(Serialize, Deserialize)]
struct Question(Vec<(Area, Vec<Span>)>);

#[derive(Serialize, Deserialize)]
struct Span {
    start: usize,
    bytes: usize,
}

impl Question {
    fn new(chunk: &[Stretch]) -> Self {
        let span = |(_, bytes): &Stretch| Span { start: bytes.start, bytes: bytes.len() };
        Self(
            chunk.chunk_by(|a, b| a.0 == b.0).map(|run| (run[0].0, run.iter().map(span).collect())).collect(),
        )
    }

    fn stretches(self) -> Vec<Stretch> {
        let of_area = |(area, spans): (Area, Vec<Span>)| {
            spans.into_iter().map(move |Span { start, bytes }| (area, start..start + bytes))
        };
        self.0.into_iter().flat_map(of_area).collect()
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
    fn round<'a>(
        &self,
        areas: &Areas,
        tasks: Vec<CopyTask<'a>>,
        moved: &mut Moved,
        mut backoff: Backoff,
        arrived: &mut dyn FnMut(&'a [u8]),
    ) -> f64 {
        let mut questions = Vec::new();
        let mut targets = Vec::new();
        for CopyTask { node, stretches, mut out } in tasks {
            if node == self.rank() {
                areas.copy(node, &stretches, out);
                continue;
            }
            for (chunk, size) in chunks(stretches, CHUNK_BYTES) {
                questions.push(encode(&Question::new(&chunk)));
                targets.push((node, out.split_off_mut(..size).expect("room for every stretch")));
            }
        }
        // A chunk outlives the questions, as the caller may go on reading it.
        mpi::request::scope(|chunk_scope| {
            mpi::request::scope(|scope| {
                let mut waiting = questions.iter().zip(targets);
                let mut asking = Vec::new();
                // Each chunk on its way, with its sender.
                let mut coming = VecDeque::<(usize, Open)>::new();
                let mut barrier = None;
                let mut complete = false;
                let start = Instant::now();
                let mut last_arrival = start;
                let mut arrived_chunks = 0;
                // Takes the chunks that have arrived, and asks for more. True once all ranks have all.
                let mut advance = |backoff: &mut Backoff| {
                    while let Some((node, request)) = coming.pop_front() {
                        let chunk = match request.test_with_data() {
                            Ok((_, chunk)) => chunk,
                            Err(request) => {
                                coming.push_front((node, request));
                                break;
                            }
                        };
                        arrived(chunk);
                        arrived_chunks += 1;
                        moved.bytes[node] += chunk.len() as u64;
                        moved.seconds[node] +=
                            std::mem::replace(&mut last_arrival, Instant::now()).elapsed().as_secs_f64();
                        backoff.progress();
                    }
                    let room = window(arrived_chunks, start.elapsed()).saturating_sub(coming.len());
                    for (question, (node, out)) in waiting.by_ref().take(room) {
                        let source = self.0.process_at_rank(node as i32);
                        coming.push_back((
                            node,
                            source.immediate_receive_into_with_tag(chunk_scope, out, Tag::Chunk as i32),
                        ));
                        asking.push(self.post(scope, node, Tag::Wanted, question));
                    }
                    if all_done(&mut asking) && coming.is_empty() && !complete {
                        complete = all_done(barrier.get_or_insert_with(|| vec![self.0.immediate_barrier()]));
                    }
                    complete
                };
                let mut buffers = vec![Vec::new(); ANSWERS];
                while !advance(&mut backoff) {
                    self.answer(areas, &mut buffers, &mut backoff, &mut advance);
                    backoff.pause();
                }
                last_arrival.elapsed().as_secs_f64()
            })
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
                let Some((rank, question)) = self.poll::<Question>(Tag::Wanted) else { break };
                let chunk = question.stretches();
                let bytes = if let [(area, bytes)] = &chunk[..] {
                    &areas.own(*area)[bytes.clone()]
                } else {
                    let packed =
                        ljcoord_kernels::grown(buffer, chunk.iter().map(|(_, bytes)| bytes.len()).sum());
                    areas.copy(self.rank(), &chunk, packed);
                    &*packed
                };
                sending.push(self.post(scope, rank, Tag::Chunk, bytes));
                backoff.progress();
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
    use super::*;

    #[test]
    fn the_window_follows_the_rate_within_its_bounds() {
        let second = Duration::from_secs(1);
        assert_eq!(window(0, Duration::ZERO), LEAST_WINDOW);
        assert_eq!(
            [800, 5_100, 200_000].map(|chunks| window(chunks, second)),
            [LEAST_WINDOW, 20, MOST_WINDOW]
        );
    }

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
