//! The sizes and the memory of the [second pass](ljcoord_kernels::partition::Splitter), which a thread makes over
//! a pair of partitions that is far too large for its cache.

use ljcoord_kernels::Tuple;
use ljcoord_kernels::partition::PartSizes;
use ljcoord_protocol::Area;

use super::{buffers, packing};
use crate::{Environment, Need, Settings};

/// A part of the wanted size fills a quarter of the L2 cache with wide tuples, and the largest partition that is
/// not split has twice the size of that cache.
pub fn part_sizes(environment: &Environment) -> PartSizes {
    let cached_tuples = environment.l2_bytes / size_of::<Tuple>();
    PartSizes { wanted: cached_tuples / 4, most: 2 * cached_tuples }
}

/// The tuples of one thread's room, if partitions of a relation of `rows` are likely to be split.
///
/// With fewer partitions than threads, the threads share each pair, so none needs room for all of one.
pub fn room_tuples(environment: &Environment, settings: &Settings, rows: usize) -> usize {
    if rows / settings.fanout as usize * 3 / 2 <= part_sizes(environment).most {
        return 0;
    }
    buffers::usual_task_tuples(environment, settings.fanout)
        .min(buffers::rows_per_thread(environment) * 3 / 2)
}

/// The room of a join that sorts both sides of a pair.
pub fn need_of_sort(environment: &Environment, settings: &Settings) -> Option<Need> {
    let geometry = &environment.geometry;
    need(environment, settings, geometry.rows[geometry.smaller_side().other()])
}

/// The room of a join that builds a table on the smaller side of a pair.
pub fn need_of_table(environment: &Environment, settings: &Settings) -> Option<Need> {
    let geometry = &environment.geometry;
    need(environment, settings, geometry.rows[geometry.smaller_side()])
}

fn need(environment: &Environment, settings: &Settings, rows: usize) -> Option<Need> {
    let tuples = room_tuples(environment, settings, rows);
    let tuple_bytes = packing::reserved_tuple_bytes(environment, settings);
    let threads = &environment.geometry.threads;
    (tuples > 0).then(|| environment.need_tuples(Area::Parts, tuple_bytes, |node| threads[node] * tuples))
}
