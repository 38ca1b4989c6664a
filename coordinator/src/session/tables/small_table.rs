//! What `auto` does where one table is small: every node holds that one, and the other is streamed past it.

use anyhow::Result;
use ljcoord_joins::{Executor, Family, JoinOptions, Outcome, Output};
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::PairOrder;
use ljcoord_protocol::report::{Choice, Report, ResultKind};
use ljcoord_rows::hold::{Held, HoldSmallTable, Wanted};
use ljcoord_rows::write::{Partners, Streamed};
use ljcoord_worker::Pool;

use super::scanning::{Keys, SCAN};
use super::tally::Stages;
use super::{Request, RowCounts, TableJoin, Tables, attempt, explain};
use crate::cluster::RunWork;
use crate::job::Measurement;
use crate::session::Session;
use crate::session::load::settings;
use crate::session::measure::Runs;
use crate::session::report::{self, Repeat, Untimed};

/// Up to these sizes, a copy of a table and its lookup cost each node little.
const MOST_ROWS: u64 = 1 << 21;
const MOST_BYTES: u64 = 128 << 20;

/// About the most that the lookup of a small table, with its summaries, takes for each row.
const LOOKUP_BYTES_PER_ROW: u64 = 64;

/// Beyond this, a streamed row gives so many pairs that a few parts would keep only a few threads busy.
const MOST_ROWS_PER_KEY: f64 = 4.0;

/// One thread of the caller gathers so many pairs in less time than the workers take to join them.
const FEW_PAIRS: f64 = (1 << 19) as f64;

const CHOICE: Choice = Choice {
    algorithm: "stream",
    reason: "one table is small, so each node holds it, and the other is read once",
};

const CHOICE_OF_CALLER: Choice = Choice {
    reason: "one table is small, so the calling process reads the other once, and the workers rest",
    ..CHOICE
};

/// The table to hold, if the job may stream the other.
pub(super) fn find(Request { job, options, .. }: Request, tables: &Tables) -> Option<Side> {
    // All these are about tuples, which streaming never makes.
    let Measurement { result, repeat, verify, audit_placement, counters, .. } = job.measurement;
    let studies_tuples = result != ResultKind::Count || repeat > 1 || verify || audit_placement || counters;
    let is_tuned = job.options != JoinOptions::default();
    let is_share = tables.inputs.r.original_numbers().is_some();
    if job.join.family != Family::Auto || studies_tuples || is_tuned || is_share {
        return None;
    }
    let rows = |side: Side| tables.inputs[side].estimated_rows();
    let can_be_held = |&side: &Side| {
        let is_small = rows(side) <= MOST_ROWS
            && tables.inputs[side].estimated_bytes(&tables.with_keys(side)) <= MOST_BYTES;
        is_small && !options.unique[side.other()] && !(options.in_order_of_r && side == Side::R)
    };
    [Side::S, Side::R].into_iter().filter(can_be_held).min_by_key(|&side| rows(side))
}

/// Returns `None` if the keys of the `small` table turn out to repeat too much.
pub(super) fn run(
    session: &mut Session,
    request: Request,
    tables: &mut Tables,
    small: Side,
) -> Result<Option<Report>> {
    if request.own_threads.is_none() || !tables.are_tiny() {
        return attempt(session, request, tables, |join| join.stream_past(small));
    }
    // From within a pool of one thread, a stage wakes no other.
    let thread = session.lone_thread.take().map_or_else(|| Pool::unpinned(1), Ok)?;
    let thread = session.lone_thread.insert(thread).shared();
    let request = Request { own_threads: Some(&thread), ..request };
    thread.install(|| attempt(session, request, tables, |join| join.stream_past(small)))
}

impl TableJoin<'_> {
    fn stream_past(&mut self, small: Side) -> Result<Option<Report>> {
        let large = small.other();
        self.scan(Keys::Dropped)?;
        let mut load_seconds = self.request.started.elapsed().as_secs_f64() - self.start_seconds;

        let mut stages = Stages::default();
        if !self.hold_small_table(small, &mut stages)? {
            return Ok(None);
        }
        let begun = self.begin_output(Some(large), &mut stages)?;
        let by_node = self.stream(large, Partners::InSmallTable, &mut stages)?;
        let rows = self.tables.rows();
        let tuples: Vec<_> = by_node.iter().map(|streamed| streamed.rows + rows[small]).collect();
        let Streamed { unmatched, tally, .. } = by_node.into_iter().collect();
        let mut counts = RowCounts { rows, unmatched: PerSide::both(unmatched) };
        counts.unmatched[small] = self.count_unmarked(small)?;
        match begun {
            Some(begun) => self.finish_output(begun, Some(large), &mut stages)?,
            // As for any count, decoding is not part of the join's time.
            None => load_seconds += stages.remove(SCAN).map_or(0.0, |scan| scan.seconds),
        }

        let mut report = self.report(tally.into(), stages, load_seconds)?;
        if self.caller.is_none() {
            report.nodes.iter_mut().zip(tuples).for_each(|(node, tuples)| node.tuples = tuples as usize);
        }
        report.output_rows = counts.output_rows(self.request.options.kind, report.matches);
        counts.add_to(&mut report);
        self.confirm_output(report).map(Some)
    }

    /// Returns whether the other table is worth streaming past this one.
    fn hold_small_table(&mut self, small: Side, stages: &mut Stages) -> Result<bool> {
        let nodes = self.workers().environment().nodes() as u64;
        // Every node has the keys' values, a lookup of them with its own copy, and a summary of each row.
        let lookup_bytes =
            nodes * (2 * self.tables.key_bytes(small) + LOOKUP_BYTES_PER_ROW * self.tables.rows()[small]);
        self.admit_evenly(
            lookup_bytes + nodes * self.tables.inputs[small].estimated_bytes(&self.tables.written(small)),
        )?;
        let (_, room) = self.allow_decoding(small, &self.tables.with_keys(small), 0)?;
        let hold =
            HoldSmallTable(Wanted { room: room.saturating_sub(lookup_bytes), ..self.wanted_cells(small) });
        let activity = format!("reading {}", self.tables.inputs[small].heading.name);
        let (by_node, stage) = self
            .with_progress(activity, None, |join| join.timed(SCAN, |join| join.workers().ask(SCAN, hold)))?;
        stages.add_divided(stage, by_node.iter().map(|held| held.busy).sum());
        // Every node has read the same rows.
        let Held { repetition, remarks, .. } = by_node.into_iter().next().expect("there is a node");
        self.note(small, remarks);
        let options = self.request.options;
        if let Some(row) = repetition.example.filter(|_| options.unique[small]) {
            explain::refuse_repeated_key(self.tables, small, row)?;
        }
        let rows = self.tables.rows();
        self.reserve_marks(PerSide::from_fn(|side| if side == small { rows[side] } else { 0 }))?;

        let writes_pairs = self.request.target.is_some() && options.kind.has_pairs();
        let threads = self.cluster().environment().geometry.all_threads();
        let has_few_parts = self.tables.inputs[small.other()].parts.len() < threads;
        let is_quick =
            self.caller.is_some() && rows[small.other()] as f64 * repetition.rows_per_key <= FEW_PAIRS;
        let is_lopsided =
            writes_pairs && has_few_parts && repetition.rows_per_key > MOST_ROWS_PER_KEY && !is_quick;
        Ok(!is_lopsided || options.in_order_of_r)
    }

    fn report(&mut self, outcome: Outcome, stages: Stages, load_seconds: f64) -> Result<Report> {
        let Request { job, target, .. } = self.request;
        let untimed = Untimed { load_seconds, setup_seconds: self.start_seconds };
        let workers_rest = self.caller.is_some();
        let choice = if workers_rest { CHOICE_OF_CALLER } else { CHOICE };
        let cluster = self.cluster();
        cluster.set_output(if target.is_some() { Output::Pairs(PairOrder::Any) } else { Output::Count })?;
        let settings = settings(job, cluster.environment());
        let outcome = Outcome { choice: Some((choice, settings.clone())), ..outcome };
        let repeats = vec![Repeat { stages: stages.0, counters: None }];
        let no_work = workers_rest.then(|| RunWork::none(cluster.bindings.len(), &settings));
        let runs = Runs { settings, index: None, repeats, outcome };
        match no_work {
            Some(work) => report::with_work(cluster, job, runs, untimed, work),
            None => report::of(cluster, job, runs, untimed),
        }
    }
}
