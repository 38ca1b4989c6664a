//! `--verify`: the answer by standard hash maps, which share no code with any join.
//!
//! The workers route both relations by key, and join each bucket on its own.

use anyhow::{Context, Result, bail, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::Executor;
use ljcoord_kernels::sink::Tally;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::stage;
use ljcoord_worker::relations::route::{Buckets, OUTBOX, PASSES, Routing, inbox};
use ljcoord_worker::relations::verify::{BYTES_PER_KEY, ByKey, FindMisnumbered, Misnumbered, TallyBuckets};

use crate::cluster::Cluster;
use crate::cluster::admission::Footprint;
use crate::cluster::relations::Route;

const NO_ROOM: &str = "no room for --verify";

/// About the memory of the check, for relations of these sizes: an inbox for each, and one outbox.
pub fn bytes_needed(rows: PerSide<usize>) -> usize {
    (rows.r + rows.s + rows.r.max(rows.s)) / PASSES * size_of::<Tuple>()
}

/// Refuses a check that would not fit beside the inputs, before any join has run in vain.
pub fn admit(executor: &mut dyn Executor) -> Result<()> {
    let geometry = &executor.environment().geometry;
    let bytes = |node| bytes_needed(PerSide::from_fn(|side| geometry.chunk(side, node).len()));
    let by_node = geometry.nodes().map(bytes).collect();
    executor.admit(by_node).context(NO_ROOM)
}

pub fn check(cluster: &mut Cluster, claimed: Tally) -> Result<()> {
    let geometry = cluster.environment().geometry.clone();
    let buckets = Buckets::new(&geometry, geometry.rows.r.max(geometry.rows.s));
    // The join has ended, so what its stages have left can go.
    cluster.begin_run();
    let routes = PerSide::try_from_fn(|side| {
        Route::count(cluster, stage::VERIFY, Routing { side, buckets, rule: ByKey })
    })?;
    let footprint = Footprint {
        needs: routes.iter().flat_map(|route| route.needs(cluster.environment())).collect(),
        index_bytes: 0,
        thread_bytes: buckets.thread_bytes(geometry.rows.r, BYTES_PER_KEY),
    };
    cluster.make_room(&footprint).context(NO_ROOM)?;
    cluster.reserve(footprint.needs)?;
    let expected = tally(cluster, &routes)?;
    cluster.release(&[OUTBOX, inbox(Side::R), inbox(Side::S)])?;
    compare(claimed, expected)
}

fn tally(executor: &mut dyn Executor, routes: &PerSide<Route<ByKey>>) -> Result<Tally> {
    let mut total = Tally::default();
    for pass in 0..PASSES {
        routes.iter().try_for_each(|route| route.send(executor, pass))?;
        let stage = |node| TallyBuckets(routes.as_ref().map(|route| route.received(pass, node)));
        total += executor.run_each(stage::VERIFY, stage)?.into_iter().sum();
    }
    Ok(total)
}

fn compare(claimed: Tally, expected: Tally) -> Result<()> {
    ensure!(
        claimed == expected,
        Error::worker(format!(
            "verification failed: the join gave {claimed:?}, not {expected:?}; please report this"
        ))
    );
    Ok(())
}

/// The answer rests on the payloads, so where no row was left out they must be the rows' places.
pub fn check_numbering(executor: &mut dyn Executor, side: Side) -> Result<()> {
    let found = executor.ask(stage::VERIFY, FindMisnumbered(side))?.into_iter().flatten().next();
    if let Some(Misnumbered { row, payload }) = found {
        bail!(Error::worker(format!(
            "verification failed: row {row} was loaded as row {payload}; please report this"
        )));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_right_answer_passes() {
        let expected = Tally { matches: 5, checksum: 9 };
        let passes = |matches, checksum| compare(Tally { matches, checksum }, expected).is_ok();
        assert!(passes(5, 9) && !passes(4, 9) && !passes(5, 8));
    }
}
