//! Adding the work on tables to the report of a join.

use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::report::{Report, Stage};
use ljcoord_protocol::stage;
use ljcoord_rows::Busy;
use ljcoord_tables::Kind;

/// The rows of the two tables, also those whose keys can match nothing.
#[derive(Clone, Copy)]
pub struct RowCounts {
    pub rows: PerSide<u64>,
    pub unmatched: PerSide<u64>,
}

impl RowCounts {
    /// The report's time must be complete.
    pub fn add_to(self, report: &mut Report) {
        report.count_rows(self.rows.map(|rows| rows as usize));
        report.r_unmatched = Some(self.unmatched.r);
        report.s_unmatched = Some(self.unmatched.s);
    }

    pub fn output_rows(self, kind: Kind, matches: u64) -> u64 {
        let singles = |side| match kind {
            _ if !kind.has_single(side) => 0,
            Kind::Semi => self.rows[side] - self.unmatched[side],
            _ => self.unmatched[side],
        };
        singles(Side::R) + singles(Side::S) + if kind.has_pairs() { matches } else { 0 }
    }
}

/// Stages by their names, in the order in which each first ran.
#[derive(Default)]
pub struct Stages(pub Vec<Stage>);

impl Stages {
    pub fn add(&mut self, more: Stage) {
        match self.0.iter_mut().find(|stage| stage.name == more.name) {
            Some(stage) => *stage = stage.plus(more),
            None => self.0.push(more),
        }
    }

    /// Divides the time of threads that did several things in turn, as they have spent it.
    pub fn add_divided(&mut self, whole: Stage, busy: Busy) {
        let parts = [
            (stage::SCAN, busy.scan),
            (stage::JOIN, busy.join),
            (stage::GATHER, busy.gather),
            (stage::WRITE, busy.write),
        ];
        let all: f64 = parts.iter().map(|&(_, seconds)| seconds).sum();
        if all <= 0.0 {
            return self.add(whole);
        }
        for (name, seconds) in parts.into_iter().filter(|&(_, seconds)| seconds > 0.0) {
            self.add(Stage { name, ..whole.scaled(seconds / all) });
        }
    }

    pub fn remove(&mut self, name: &str) -> Option<Stage> {
        self.0.iter().position(|stage| stage.name == name).map(|at| self.0.remove(at))
    }

    pub fn seconds(&self) -> f64 {
        self.0.iter().map(|stage| stage.seconds).sum()
    }

    /// Puts the stages of writing rows last, in the order of the rows' way. Even an empty result has them.
    pub fn end_with_writing(&mut self) {
        for name in [stage::GATHER, stage::WRITE, stage::FINISH] {
            let none = Stage { name, seconds: 0.0, cpu_seconds: 0.0, serial_seconds: 0.0 };
            let stage = self.remove(name).unwrap_or(none);
            self.0.push(stage);
        }
    }

    /// Makes these the report's stages. What they add to its own ran once, and counts in each repeat.
    pub fn replace_those_of(self, report: &mut Report) {
        let added = self.seconds() - report.seconds;
        report.seconds_all.iter_mut().for_each(|repeat| *repeat += added);
        report.seconds = self.seconds();
        report.stages = self.0;
    }
}
