//! Estimates of the private memory that one thread takes, for admitting a job before it starts.
//!
//! They err on the high side, and assume partitions of about even size. The plan checks again once it
//! knows the real sizes.

use ljcoord_kernels::{PerSide, Tuple};
use ljcoord_worker::shuffle::ScratchLayout;

use super::second_pass;
use crate::{Environment, Settings};

/// A thread holds a sorted copy or a table of the pair of partitions that it works on, and the scratch to
/// make that.
pub const BYTES_PER_WORKED_TUPLE: usize = 3 * size_of::<Tuple>();

/// The tuples of both relations that one thread has loaded.
pub fn rows_per_thread(environment: &Environment) -> usize {
    let geometry = &environment.geometry;
    (geometry.rows.r + geometry.rows.s).div_ceil(geometry.all_threads())
}

/// A sampled key is held by its thread, by its node and in its node's message. The coordinator holds it in
/// that message, as it was decoded, and twice while it merges the nodes' samples.
pub fn sampling(environment: &Environment, settings: &Settings) -> usize {
    (rows_per_thread(environment) as f64 * settings.sample_percent / 100.0) as usize * 7 * size_of::<u64>()
}

/// The write-combining buffers, and the maps of the partitions before and after the shuffle.
pub fn scattering(environment: &Environment, settings: &Settings) -> usize {
    let layout = ScratchLayout::new(&environment.geometry, settings.fanout);
    layout.shapes.r.buffer_bytes().max(layout.shapes.s.buffer_bytes())
        + 2 * layout.directory_words() * size_of::<usize>()
}

/// The tuples in a pair of partitions that has half as much again as its share.
pub fn usual_task_tuples(environment: &Environment, fanout: u32) -> usize {
    let rows = environment.geometry.rows;
    (rows.r + rows.s) / fanout as usize * 3 / 2
}

/// The tuples that a node's threads hold more than once, where several share a pair of partitions that has
/// over twice the `usual` tuples: each of them works on all of its smaller side. `sizes` are those of the
/// node's pairs, which have `node_tuples` in all.
pub fn repeated_tuples(
    sizes: impl Iterator<Item = PerSide<usize>>,
    usual: usize,
    node_tuples: usize,
    threads: usize,
) -> usize {
    let task_tuples = node_tuples / threads / 8 + 1;
    let mut all = 0;
    let mut largest = 0;
    for PerSide { r, s } in sizes.filter(|sizes| sizes.r + sizes.s > 2 * usual) {
        all += r.min(s) * ((r.max(s) / task_tuples).clamp(1, threads) - 1);
        largest = largest.max(r.min(s));
    }
    all.min(largest * threads)
}

/// All that a join takes which samples, scatters, and then works on one whole pair of partitions at a time.
pub fn partitioned_join(environment: &Environment, settings: &Settings) -> usize {
    let working = usual_task_tuples(environment, settings.fanout) * BYTES_PER_WORKED_TUPLE;
    around_the_join(environment, settings) + working
}

/// As [`partitioned_join`], for a join that makes a second pass over a large pair.
pub fn splitting_join(environment: &Environment, settings: &Settings) -> usize {
    /// The write-combining buffers and the fragment lists of a second pass.
    const SPLITTING_BYTES: usize = 2 << 20;
    let rows = environment.geometry.rows;
    let pair = usual_task_tuples(environment, settings.fanout);
    let part = pair.min(2 * second_pass::part_sizes(environment).most);
    let splitting = match second_pass::room_tuples(environment, settings, rows.r.max(rows.s)) {
        0 => 0,
        room => SPLITTING_BYTES + (pair - room) * size_of::<Tuple>(),
    };
    around_the_join(environment, settings) + part * BYTES_PER_WORKED_TUPLE + splitting
}

fn around_the_join(environment: &Environment, settings: &Settings) -> usize {
    // An overlapped shuffle, or early payloads, have the thread copy the pair first.
    let staged = if super::delivery::is_special(settings) { size_of::<Tuple>() } else { 0 };
    let staging = usual_task_tuples(environment, settings.fanout) * staged;
    sampling(environment, settings) + scattering(environment, settings) + staging
}
