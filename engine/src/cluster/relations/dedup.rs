//! The plan that keeps the first row of each key.

use anyhow::Result;
use ljcoord_joins::Executor;
use ljcoord_kernels::{Side, Tuple};
use ljcoord_protocol::Area;
use ljcoord_worker::Gather;
use ljcoord_worker::relations::dedup::{BYTES_PER_KEY, ByNewKey, KEPT, MarkRepeats, NoteKept, PackKept};
use ljcoord_worker::relations::route::{Buckets, OUTBOX, PASSES, Routing, inbox};

use super::route::{part_of_tuples, starts_of};
use super::{Route, STAGE};
use crate::cluster::Cluster;

impl Cluster {
    /// Cuts a loaded relation down to the first row of each key, in the same order and numbered anew.
    pub(in crate::cluster) fn deduplicate(&mut self, side: Side) -> Result<()> {
        self.forget_all_but_inputs()?;
        let kept = note_first_rows(self, side)?;
        let starts = starts_of(&kept);
        let rows = starts[kept.len()];
        if rows < self.environment.geometry.rows[side] {
            pack(self, side, &starts)?;
            self.replace_input(side, rows)?;
            spread(self, side, &starts)?;
        }
        self.forget_all_but_inputs()
    }
}

/// Returns the number of rows that each node keeps.
fn note_first_rows(executor: &mut dyn Executor, side: Side) -> Result<Vec<usize>> {
    let geometry = executor.environment().geometry.clone();
    let buckets = Buckets::new(&geometry, geometry.rows[side]);
    let route = Route::count(executor, STAGE, Routing { side, buckets, rule: ByNewKey })?;
    executor.reserve(route.needs(executor.environment()))?;
    let thread_bytes = buckets.thread_bytes(geometry.rows[side], BYTES_PER_KEY);
    let bitmap_bytes = |node| geometry.chunk(side, node).len() / 8;
    executor.admit(
        geometry.nodes().map(|node| geometry.threads[node] * thread_bytes + bitmap_bytes(node)).collect(),
    )?;

    let mut kept = vec![0; geometry.nodes().len()];
    for pass in 0..PASSES {
        route.send(executor, pass)?;
        executor.run_each(STAGE, |node| MarkRepeats(route.received(pass, node)))?;
        route.send_back(executor, pass)?;
        let noted = executor.run_each(STAGE, |node| NoteKept { side, tuples: route.sent_by(pass, node) })?;
        kept.iter_mut().zip(noted).for_each(|(kept, noted)| *kept += noted);
    }
    executor.release(&[OUTBOX, inbox(side)])?;
    Ok(kept)
}

/// `starts` has the new number of each node's first kept row, and then the number of all.
fn pack(executor: &mut dyn Executor, side: Side, starts: &[usize]) -> Result<()> {
    executor.reserve_items::<Tuple>(KEPT, |node| starts[node + 1] - starts[node])?;
    executor.run_each(STAGE, |node| PackKept { side, first_row: starts[node] }).map(drop)
}

/// Early nodes keep more rows than late ones, so each fetches its chunk from those that hold it.
fn spread(executor: &mut dyn Executor, side: Side, starts: &[usize]) -> Result<()> {
    let geometry = executor.environment().geometry.clone();
    let gather = |node| {
        let chunk = geometry.chunk(side, node);
        let part = |holder: usize| {
            let index = |row: usize| row.clamp(starts[holder], starts[holder + 1]) - starts[holder];
            part_of_tuples(holder, KEPT, index(chunk.start)..index(chunk.end))
        };
        let parts = geometry.nodes().map(part).filter(|part| part.bytes > 0);
        Gather { into: Area::input(side), parts: parts.collect() }
    };
    executor.run_each(STAGE, gather).map(drop)
}
