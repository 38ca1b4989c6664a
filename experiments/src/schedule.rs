//! The order of the runs that a sweep still lacks.
//!
//! Points on the same workers and data form a *visit*, in which they take turns, so that a drift in the
//! machine's speed affects them alike. A plan may spread its repeats over several visits, so that points with
//! different machine flags alternate too. For two joins, two page sizes, 3 repeats and `visits = 2`:
//!
//! ```text
//!                                 warm-up         round 1     round 2
//! pass 0   visit  --pages 4k      blsj* mway      blsj mway   blsj mway      * with --verify
//!          visit  --pages auto    blsj  mway      blsj mway   blsj mway
//! pass 1   visit  --pages 4k      blsj  mway      blsj mway
//!          visit  --pages auto    blsj  mway      blsj mway
//! ```
//!
//! Where each repeat has its own seed, it has its own pass too. A point that has run on the same workers needs no
//! second warm-up there, so only the first point of a later visit gets one, which verifies the new data.

use std::collections::{HashMap, HashSet};

use crate::plan::{Plan, Point};
use crate::results::Results;
use crate::sweep::Verb;
use crate::units::distinct;

/// One run of a point.
pub struct Turn {
    /// With the seed of this run.
    pub point: Point,
    pub is_warm_up: bool,
}

/// The turns of points on the same workers and data.
pub type Visit = Vec<Turn>;

/// What all plans together ask of one point: the most repeats and the most visits that any of them wants.
struct Demand<'a> {
    point: &'a Point,
    repeats: usize,
    visits: usize,
}

/// A point's part in one visit.
struct Task {
    point: Point,
    timed_runs: usize,
}

impl Demand<'_> {
    fn passes(&self) -> usize {
        if self.point.varies_seed { self.repeats } else { self.visits }
    }

    /// The point's task in one pass over all points, unless the stored runs already cover that pass.
    fn task(&self, pass: usize, results: &Results) -> Option<Task> {
        let stored = results.samples(&self.point.id).len();
        let runs_after =
            |passes: usize| (self.repeats * passes.min(self.passes())).div_ceil(self.passes()).max(stored);
        let timed_runs = runs_after(pass + 1) - runs_after(pass);
        (timed_runs > 0).then(|| Task { point: self.point.for_repeat(pass), timed_runs })
    }
}

/// One demand for each distinct point that is not skipped, in order of first appearance.
fn demands(plans: &[Plan]) -> Vec<Demand<'_>> {
    let mut demands = Vec::<Demand>::new();
    let mut positions = HashMap::new();
    for plan in plans {
        for point in plan.points.iter().filter(|point| point.skipped.is_none()) {
            let position = *positions.entry(&point.id).or_insert(demands.len());
            match demands.get_mut(position) {
                Some(earlier) => {
                    earlier.repeats = earlier.repeats.max(point.repeats);
                    earlier.visits = earlier.visits.max(plan.visits);
                }
                None => demands.push(Demand { point, repeats: point.repeats, visits: plan.visits }),
            }
        }
    }
    demands
}

/// Orders the missing runs so that workers start, and data loads, as seldom as possible.
pub fn visits(plans: &[Plan], results: &Results, machine_flags: &[String]) -> Vec<Visit> {
    let demands = demands(plans);
    let machines = distinct(demands.iter().map(|demand| demand.point.machine(machine_flags)));
    let mut visits = Vec::new();
    let mut last_machine = None;
    let mut warm = HashSet::new();
    for pass in 0..demands.iter().map(Demand::passes).max().unwrap_or(0) {
        let mut tasks: Vec<_> = demands.iter().filter_map(|demand| demand.task(pass, results)).collect();
        for machine in &machines {
            let mut here: Vec<_> =
                tasks.extract_if(.., |task| task.point.machine(machine_flags) == *machine).collect();
            while let Some(data) = here.first().map(|task| task.point.data.clone()) {
                if last_machine.replace(machine) != Some(machine) {
                    warm.clear();
                }
                let tasks: Vec<_> = here.extract_if(.., |task| task.point.data == data).collect();
                visits.push(turns(&tasks, &mut warm));
            }
        }
    }
    visits
}

/// `warm` has the ids of the points that have run on the present workers.
fn turns(tasks: &[Task], warm: &mut HashSet<String>) -> Visit {
    let turn = |task: &Task, is_warm_up| Turn { point: task.point.clone(), is_warm_up };
    let mut turns = Vec::new();
    for (number, task) in tasks.iter().enumerate() {
        // `shuffle` warms up by itself, on workers that take the place of the others.
        if task.point.verb() == Verb::Shuffle {
            warm.clear();
        } else if warm.insert(task.point.id.clone()) || number == 0 {
            turns.push(turn(task, true));
        }
    }
    for round in 0..tasks.iter().map(|task| task.timed_runs).max().unwrap_or(0) {
        turns.extend(tasks.iter().filter(|task| round < task.timed_runs).map(|task| turn(task, false)));
    }
    turns
}
