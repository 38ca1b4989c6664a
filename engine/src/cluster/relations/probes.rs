//! The plan that draws S from R: sort R's keys across the nodes, and let each row of S fetch its key.

use std::ops::RangeInclusive;

use anyhow::Result;
use ljcoord_datasets::{KeySummary, Probes};
use ljcoord_joins::Executor;
use ljcoord_kernels::Side;
use ljcoord_worker::relations::probes::{ByDraw, DrawKeys, PlaceProbes};
use ljcoord_worker::relations::route::{Buckets, OUTBOX, PASSES, Routing, inbox};
use ljcoord_worker::relations::sorted::{ByRange, GAP_BLOCK, IndexGaps, RUNS, Run, SampleTuples, SortRun};

use super::{Route, STAGE};
use crate::cluster::Cluster;
use crate::job::ProbeCount;

/// Enough for buckets of about equal size.
const SAMPLES_PER_BUCKET: usize = 32;

/// An S that is drawn from R.
pub struct ProbeRequest {
    pub count: ProbeCount,
    /// The rows of S if R keeps all of its own.
    pub most_rows: usize,
    pub miss_ratio: f64,
    pub seed: u64,
}

impl Cluster {
    /// Fills S, once R is loaded.
    pub(in crate::cluster) fn draw_probes(&mut self, request: &ProbeRequest) -> Result<()> {
        self.forget_all_but_inputs()?;
        let r_rows = self.environment.geometry.rows.r;
        let rows = request.count.of(r_rows);
        if rows != self.environment.geometry.rows.s {
            self.replace_input(Side::S, rows)?;
        }
        let SortedKeys { runs, span } = sort_keys(self)?;
        let gaps = index_gaps(self, &runs)?;
        let keys = KeySummary { rows: r_rows, gaps: gaps.iter().sum(), span };
        let probes = Probes::new(&keys, rows, request.miss_ratio, request.seed);
        fetch_keys(self, ByDraw::new(probes, runs, &gaps))?;
        self.forget_all_but_inputs()
    }
}

#[derive(Default)]
struct SortedKeys {
    /// In the order of their keys.
    runs: Vec<Run>,
    span: Option<RangeInclusive<u64>>,
}

impl SortedKeys {
    fn push(&mut self, run: Run, span: RangeInclusive<u64>) {
        if let Some(before) = self.runs.last_mut() {
            before.next_key = Some(*span.start());
        }
        self.runs.push(run);
        self.span = Some(*self.span.as_ref().unwrap_or(&span).start()..=*span.end());
    }
}

fn sort_keys(executor: &mut dyn Executor) -> Result<SortedKeys> {
    let geometry = executor.environment().geometry.clone();
    let buckets = Buckets::new(&geometry, geometry.rows.r);
    let sample = |node| SampleTuples(buckets.of_node(&geometry, 0, node).len() * PASSES * SAMPLES_PER_BUCKET);
    let rule = ByRange::new(executor.run_each(STAGE, sample)?.concat(), buckets);
    let route = Route::count(executor, STAGE, Routing { side: Side::R, buckets, rule })?;
    let keys_before = |pass, node| (0..pass).map(|earlier| route.sent_to(earlier, node)).sum();
    executor.reserve(route.needs(executor.environment()))?;
    executor.reserve_items::<u64>(RUNS, |node| keys_before(PASSES, node))?;
    let routing_bytes = |node: usize| geometry.threads[node] * buckets.thread_bytes(0, 0);
    let gap_index_bytes = |node| keys_before(PASSES, node) / GAP_BLOCK * size_of::<usize>();
    executor.admit(geometry.nodes().map(|node| routing_bytes(node) + gap_index_bytes(node)).collect())?;

    let mut sorted = SortedKeys::default();
    for pass in 0..PASSES {
        route.send(executor, pass)?;
        let sort = |node| SortRun { received: route.received(pass, node), first: keys_before(pass, node) };
        for (node, span) in executor.run_each(STAGE, sort)?.into_iter().enumerate() {
            if let Some(span) = span {
                let indexes = keys_before(pass, node)..keys_before(pass + 1, node);
                sorted.push(Run { node, indexes, next_key: None }, span);
            }
        }
    }
    executor.release(&[OUTBOX, inbox(Side::R)])?;
    Ok(sorted)
}

/// Returns the number of gaps in each run.
fn index_gaps(executor: &mut dyn Executor, runs: &[Run]) -> Result<Vec<usize>> {
    let by_node = executor.ask(STAGE, IndexGaps(runs.to_vec()))?;
    Ok(runs.iter().enumerate().map(|(number, run)| by_node[run.node][number]).collect())
}

fn fetch_keys(executor: &mut dyn Executor, rule: ByDraw) -> Result<()> {
    let geometry = executor.environment().geometry.clone();
    // Rows go to nodes and are not grouped any further, so the fewest buckets do.
    let buckets = Buckets::new(&geometry, 0);
    let route = Route::count(executor, STAGE, Routing { side: Side::S, buckets, rule: rule.clone() })?;
    executor.reserve(route.needs(executor.environment()))?;
    for pass in 0..PASSES {
        route.send(executor, pass)?;
        executor
            .run_each(STAGE, |node| DrawKeys { rule: rule.clone(), tuples: route.sent_to(pass, node) })?;
        route.send_back(executor, pass)?;
        let returned = |node| geometry.nodes().map(|other| route.piece(pass, node, other).len()).collect();
        executor.run_each(STAGE, |node| PlaceProbes { returned: returned(node) })?;
    }
    Ok(())
}
