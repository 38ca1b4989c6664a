//! The one way in which a stage reaches other workers, and its implementation for shared memory.

use std::ops::Range;
use std::time::Instant;

use ljcoord_protocol::{Area, Moved};

use crate::areas::Areas;
use crate::pool::Pool;

/// Bytes of a node's region of an area.
pub type Stretch = (Area, Range<usize>);

/// The stretch that holds these items.
pub fn stretch_of<T>(area: Area, items: Range<usize>) -> Stretch {
    (area, items.start * size_of::<T>()..items.end * size_of::<T>())
}

/// Stretches of one node, to be copied one after the other into `out`, which they fill.
pub struct Step<'a> {
    pub node: usize,
    pub stretches: Vec<Stretch>,
    pub out: &'a mut [u8],
}

/// Both calls are collective: all nodes make them, in the same order, also with nothing to ask for.
/// They read what was written before the stage began.
pub trait Exchange {
    /// For small things, such as directories.
    fn read(&self, areas: &Areas, steps: Vec<Step>);

    /// Takes each of the pool's threads through its tour. With `in_step`, the tours of all nodes have
    /// one length, and none begins a step before all have ended the last.
    fn fetch(&self, areas: &Areas, pool: &Pool, tours: Vec<Vec<Step>>, in_step: Option<usize>) -> Moved;
}

/// Every region is mapped here, so each thread copies for itself.
pub struct SharedMemory;

impl Exchange for SharedMemory {
    fn read(&self, areas: &Areas, steps: Vec<Step>) {
        steps.into_iter().for_each(|step| areas.copy(step.node, &step.stretches, step.out));
    }

    fn fetch(&self, areas: &Areas, pool: &Pool, tours: Vec<Vec<Step>>, in_step: Option<usize>) -> Moved {
        let by_thread = pool.each_with(tours.into_iter(), |thread, tour| {
            let steps = tour.into_iter().map(|Step { node, stretches, out }| {
                (node, move || {
                    areas.copy(node, &stretches, out);
                    out.len()
                })
            });
            travel(areas, pool, thread, in_step, steps)
        });
        by_thread.into_iter().fold(Moved::new(areas.nodes()), Moved::merged)
    }
}

/// Takes one thread through its steps: each a node, and work that returns the bytes that it moved.
pub fn travel(
    areas: &Areas,
    pool: &Pool,
    thread: usize,
    in_step: Option<usize>,
    steps: impl Iterator<Item = (usize, impl FnOnce() -> usize)>,
) -> Moved {
    let mut moved = Moved::new(areas.nodes());
    for (number, (node, work)) in steps.enumerate() {
        let started = Instant::now();
        let bytes = pool.trace.span(thread, || format!("step {number}: node {node}"), work);
        if bytes > 0 {
            moved.bytes[node] += bytes as u64;
            moved.seconds[node] += started.elapsed().as_secs_f64();
        }
        if let Some(all_threads) = in_step {
            let started = Instant::now();
            areas.barrier(all_threads);
            moved.wait_seconds += started.elapsed().as_secs_f64() / pool.threads() as f64;
        }
    }
    moved
}
