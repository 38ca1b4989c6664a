//! What `auto` does without tuples: it holds one table with a lookup of its keys, and streams the other past it.
//!
//! Every node holds a small table for itself. A large one is held once, with an [`Index`] that all nodes share.

use anyhow::Result;
use ljcoord_engine::session::Session;
use ljcoord_engine::session::report::Untimed;
use ljcoord_joins::{Executor, Output};
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::report::{Choice, Report};
use ljcoord_protocol::{PairOrder, share, stage};
use ljcoord_rows::hold::{Held, HoldSmallTable, Repetition, Wanted};
use ljcoord_rows::write::{Partners, Streamed};

use crate::attempt::{Attempt, Request};
use crate::handlers::StreamedRun;
use crate::index::Index;
use crate::memory::{admit_evenly, allow_decoding};
use crate::opening::Tables;
use crate::scanning::{Keys, scan};
use crate::tally::{RowCounts, Stages};
use crate::way::Setback;
use crate::writing::{HeldCells, confirm_output, stream};
use crate::{explain, marks, pairs};

/// About the most that the lookup of a small table, with its summaries, takes for each row.
const LOOKUP_BYTES_PER_ROW: u64 = 64;
/// The same for its spans in a join on order, while they are sorted.
const SPAN_BYTES_PER_ROW: u64 = 224;

/// Beyond this, a streamed row gives so many pairs that a few parts would keep only a few threads busy.
const MOST_ROWS_PER_KEY: f64 = 4.0;

const CHOICE_OF_INDEX: Choice = Choice {
    algorithm: "stream",
    reason: "the keys do not fit a word, so the smaller table's are indexed, and the other is read once",
};

pub fn past_small_table(
    session: &mut Session,
    request: Request,
    tables: &mut Tables,
    small: Side,
) -> Result<Result<Report, Setback>> {
    let work = &mut |attempt: &mut Attempt| hold_and_stream(attempt, small);
    if request.own_threads.is_none() || !tables.are_tiny() {
        return Attempt::run(session, request, tables, work);
    }
    // From within a pool of one thread, a stage wakes no other.
    let thread = session.lone_thread()?;
    let request = Request { own_threads: Some(&thread), ..request };
    thread.install(|| Attempt::run(session, request, tables, work))
}

fn hold_and_stream(attempt: &mut Attempt, small: Side) -> Result<Result<Report, Setback>> {
    let large = small.other();
    scan(attempt, Keys::Dropped)?;
    let load_seconds = attempt.load_seconds();

    let mut stages = Stages::default();
    let mut cells = HeldCells::none(attempt);
    let repetition = hold(attempt, cells.wanted(attempt, small), &mut stages)?;
    let job = attempt.request.job;
    if !job.is_on_order() {
        if is_lopsided(attempt, large, repetition.rows_per_key) {
            return Ok(Err(Setback::RepeatedKeys));
        }
        pairs::warn_of_large_stream(attempt, small, repetition.most_rows_of_a_key)?;
    } else if attempt.request.writes_pairs() && !job.is_as_of() {
        let pairs = pairs::StreamSample::take(attempt, large)?.pairs();
        if is_lopsided(attempt, large, pairs / attempt.tables.rows()[large].max(1) as f64) {
            return Ok(Err(Setback::RepeatedKeys));
        }
        pairs::warn_of_many_on_order(attempt, pairs);
    }
    stream_past(attempt, small, cells, Partners::InSmallTable, stages, load_seconds).map(Ok)
}

/// No key may repeat in the index. Building it is a part of this join, and so is on the clock.
pub fn past_index(attempt: &mut Attempt, index: Index) -> Result<Report> {
    let Index { side, mut stages, .. } = index;
    let load_seconds = attempt.load_seconds() - stages.seconds();
    let mut cells = HeldCells::none(attempt);
    cells.hold(attempt, side, &mut stages)?;
    stream_past(attempt, side, cells, Partners::InIndex, stages, load_seconds)
}

/// `stages` and `load_seconds` are what it took to hold the `cells` and the keys of the side `held`.
fn stream_past(
    attempt: &mut Attempt,
    held: Side,
    cells: HeldCells,
    partners: Partners,
    mut stages: Stages,
    mut load_seconds: f64,
) -> Result<Report> {
    let large = held.other();
    marks::reserve(attempt, |side| side == held)?;
    let output = cells.open_output(attempt, Some(large), &mut stages)?;
    let by_node = stream(attempt, large, partners, &mut stages)?;
    let rows = attempt.tables.rows();
    let is_shared = partners == Partners::InIndex;
    let held_by = |node| {
        if is_shared { share(rows[held] as usize, node, by_node.len()).len() as u64 } else { rows[held] }
    };
    let rows_by_node =
        by_node.iter().enumerate().map(|(node, streamed)| streamed.rows + held_by(node)).collect();
    let Streamed { unmatched, tally, .. } = by_node.into_iter().collect();
    let mut counts = RowCounts { rows, unmatched: PerSide::both(unmatched) };
    counts.unmatched[held] = marks::count_unmarked(attempt, held)?;
    let output = match output {
        Some(output) => {
            output.finish(attempt, Some(large), &mut stages).map(|()| Output::Pairs(PairOrder::Any))?
        }
        None => {
            // As for any count, decoding is not part of the join's time.
            load_seconds += stages.remove(stage::SCAN).map_or(0.0, |scan| scan.seconds);
            Output::Count
        }
    };

    let job = attempt.request.job;
    let untimed = Untimed { load_seconds, setup_seconds: attempt.start_seconds };
    let run = StreamedRun { tally, output, stages: stages.0, untimed, rows_by_node };
    let mut report = attempt.handlers.report_stream(&job.job, run)?;
    report.output_rows = counts.output_rows(job.kind, report.matches);
    counts.add_to(&mut report);
    if is_shared {
        report.choice = Some(CHOICE_OF_INDEX);
    }
    confirm_output(attempt, report)
}

/// Has every node hold the small table and a lookup of its keys.
fn hold(attempt: &mut Attempt, wanted: Wanted, stages: &mut Stages) -> Result<Repetition> {
    let small = wanted.side;
    let nodes = attempt.nodes().environment().nodes() as u64;
    let tables = &*attempt.tables;
    // Every node has the keys' values, a lookup of them with its own copy, and a summary of each row.
    let row_bytes =
        LOOKUP_BYTES_PER_ROW + if attempt.request.job.is_on_order() { SPAN_BYTES_PER_ROW } else { 0 };
    let lookup_bytes = nodes * (2 * tables.key_bytes(small) + row_bytes * tables.rows()[small]);
    let cell_bytes = nodes * tables.inputs[small].estimated_bytes(&wanted.columns);
    let decoded = tables.with_keys(small);
    let activity = format!("reading {}", tables.inputs[small].heading.name);
    admit_evenly(attempt, lookup_bytes + cell_bytes)?;
    let (_, room) = allow_decoding(attempt, small, &decoded, 0)?;
    let hold = HoldSmallTable(Wanted { room: room.saturating_sub(lookup_bytes), ..wanted });
    let (by_node, stage) = attempt.with_progress(activity, None, |attempt| {
        attempt.timed(stage::SCAN, |attempt| attempt.nodes().ask(stage::SCAN, hold))
    })?;
    stages.add_divided(stage, by_node.iter().map(|held| held.busy).sum());
    // Every node has read the same rows.
    let Held { repetition, remarks, .. } = by_node.into_iter().next().expect("there is a node");
    attempt.note(small, remarks);
    if let Some(row) = repetition.example.filter(|_| attempt.request.job.unique[small]) {
        explain::refuse_repeated_key(attempt.tables, small, row)?;
    }
    Ok(repetition)
}

/// Whether a few threads would have to write many pairs while the others rest, and another way is allowed.
fn is_lopsided(attempt: &mut Attempt, large: Side, rows_per_key: f64) -> bool {
    let request = attempt.request;
    let threads = attempt.cluster().environment().geometry.all_threads();
    let has_few_parts = attempt.tables.inputs[large].parts.len() < threads;
    let is_quick = attempt.handlers.gather_quickly(attempt.tables.rows()[large] as f64 * rows_per_key);
    request.writes_pairs()
        && has_few_parts
        && rows_per_key > MOST_ROWS_PER_KEY
        && !is_quick
        && !request.job.in_order_of_r
}
