//! The marks of the rows that have a partner, which are a bit for each row.

use anyhow::Result;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::stage;
use ljcoord_rows::marks::{AREA, CountMarks, TakeMarks};

use crate::attempt::Attempt;
use crate::tally::RowCounts;

/// Makes a bit for each row of the tables that are `marked`, and none is set.
pub fn reserve(attempt: &mut Attempt, marked: impl Fn(Side) -> bool) -> Result<()> {
    let rows = PerSide::from_fn(|side| if marked(side) { attempt.tables.rows()[side] } else { 0 });
    let nodes = attempt.nodes();
    let words = TakeMarks(rows).words().div_ceil(nodes.environment().nodes());
    nodes.reserve_items::<u64>(AREA, |_| words)?;
    nodes.ask(stage::SCAN, TakeMarks(rows)).map(drop)
}

pub fn count_unmarked(attempt: &mut Attempt, side: Side) -> Result<u64> {
    let marked: u64 = attempt.nodes().ask(stage::FINISH, CountMarks(side))?.into_iter().sum();
    Ok(attempt.tables.rows()[side] - marked)
}

pub fn count(attempt: &mut Attempt) -> Result<RowCounts> {
    let unmatched = PerSide::try_from_fn(|side| count_unmarked(attempt, side))?;
    Ok(RowCounts { rows: attempt.tables.rows(), unmatched })
}
