//! The stages that write rows with cells of one table only, once all pairs are written.

use anyhow::Result;
use ljcoord_kernels::Side;
use ljcoord_kernels::sink::Pair;
use ljcoord_tables::{ABSENT, Kind};
use ljcoord_worker::{Stage, StageContext};
use serde::{Deserialize, Serialize};

use super::Opened;
use super::lane::Lane;
use crate::Busy;
use crate::control::{Counter, Turns};
use crate::marks::Marks;
use crate::tables::Tables;
use crate::tasks::{all_or_cause, attempt};

/// The rows of the held table that make a task.
const TASK_ROWS: u64 = 1 << 18;

/// The pair in which `side` has `row`, and the other side `partner`.
#[inline]
pub(super) fn oriented(side: Side, row: u64, partner: u64) -> Pair {
    match side {
        Side::R => [row, partner],
        Side::S => [partner, row],
    }
}

/// Writes a held table's rows by their marks, in the file's order: for a semi join those with a partner,
/// and otherwise those without.
#[derive(Serialize, Deserialize)]
pub struct WriteSingles {
    pub side: Side,
    pub kind: Kind,
}

impl Stage for WriteSingles {
    type Output = Busy;

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<Busy> {
        let Tables { inputs, control, .. } = kept.get()?;
        let writing = &kept.get::<Opened>()?.writing;
        let marks = kept.get::<Marks>()?.of(self.side);
        let all_rows = inputs[self.side].rows();
        let by_thread = writing.allowance.on_each_thread(node, || {
            let mut lane = Lane::new(writing, &writing.sink);
            loop {
                let task = control.add(Counter::NextTask, 1);
                let rows = task * TASK_ROWS..all_rows.min((task + 1) * TASK_ROWS);
                if rows.is_empty() {
                    return attempt(control, task as usize, || lane.finish());
                }
                control.add(Counter::Progress, rows.end - rows.start);
                let wanted = rows.filter(|&row| marks.get(row) == (self.kind == Kind::Semi));
                let pairs: Vec<_> = wanted.map(|row| oriented(self.side, row, ABSENT)).collect();
                attempt(control, task as usize, || {
                    lane.begin_turn(control.turns(Turns::Order), task as usize);
                    lane.write(writing.held.as_ref(), &pairs)?;
                    lane.end_turn()
                })?;
            }
        });
        Ok(all_or_cause(by_thread)?.into_iter().sum())
    }
}

/// Appends the rows without a partner that this node has encoded while it streamed.
#[derive(Serialize, Deserialize)]
pub struct AppendSpooled;

impl Stage for AppendSpooled {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        let Opened { writing, spool, .. } = context.kept.get()?;
        Ok(attempt(&writing.sink.control, 0, || spool.drain(&writing.sink))?)
    }
}
