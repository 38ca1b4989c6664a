//! One thread's way from pairs of row numbers to appended groups, and where its time went.

use std::time::Instant;

use anyhow::Result;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::sink::Pair;
use ljcoord_shm::Turnstile;
use ljcoord_tables::{GroupInfo, GroupWriter, Source};

use super::Writing;
use super::sink::{Append, InTurn};
use crate::Busy;
use crate::allowance::Allowance;

pub(crate) struct Lane<'a> {
    writer: GroupWriter<'a>,
    target: &'a dyn Append,
    /// The present task's place in the output, if it has one.
    turn: Option<InTurn<'a>>,
    allowance: Allowance,
    seconds: f64,
}

type Full<'a> = &'a mut dyn FnMut(&[u8], GroupInfo) -> Result<()>;

impl<'a> Lane<'a> {
    pub fn new(Writing { output, allowance, .. }: &'a Writing, target: &'a dyn Append) -> Self {
        Self { writer: output.writer(), target, turn: None, allowance: *allowance, seconds: 0.0 }
    }

    fn timed(&mut self, work: impl FnOnce(&mut GroupWriter, Full) -> Result<()>) -> Result<()> {
        let started = Instant::now();
        let outcome = work(&mut self.writer, &mut |bytes, group| match &mut self.turn {
            Some(turn) => turn.append(self.target, bytes, group),
            None => self.target.append(bytes, group),
        });
        self.seconds += started.elapsed().as_secs_f64();
        outcome
    }

    pub fn write(&mut self, sources: PerSide<&Source>, rows: &[Pair]) -> Result<()> {
        self.timed(|writer, full| writer.write(sources, rows, full))
    }

    /// Puts the rows that follow, up to [`Self::end_turn`], after those of all tasks before `task`.
    pub fn begin_turn(&mut self, turns: &'a Turnstile, task: usize) {
        self.turn = Some(InTurn::new(turns, task, self.allowance.early_bytes()));
    }

    /// Does nothing if no turn has begun.
    pub fn end_turn(&mut self) -> Result<()> {
        if self.turn.is_some() {
            self.timed(|writer, full| writer.flush(full))?;
        }
        let turn = self.turn.take();
        let target = self.target;
        self.timed(|_, _| turn.map_or(Ok(()), |turn| turn.finish(target)))
    }

    /// Appends the last group.
    pub fn finish(mut self) -> Result<Busy> {
        self.timed(|writer, full| writer.flush(full))?;
        let gather = self.writer.gather_seconds();
        Ok(Busy { gather, write: self.seconds - gather, ..Busy::default() })
    }
}
