//! Measuring: runs what the plans ask for and the store still lacks.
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
//! # Invariants
//!
//! - A warm-up's time is never stored, and only a warm-up adds `--verify`.
//! - Once some data has a verified answer, a run with another answer fails its point.
//! - Each timed run is appended to the store at once, and the store is synced after every visit.
//! - A point that fails is left alone for the rest of the sweep. Only an error of the store ends the sweep.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;

use anyhow::{Result, ensure};

use crate::plan::{Family, Plan, Point};
use crate::results::{Record, Results, wrong_answer};
use crate::sample::Sample;
use crate::store::Store;
use crate::sweep::Verb;
use crate::units::{distinct, one_line, parse_rows};
use crate::{Context, Runner, SweepEvent};

/// The round with which a visit starts. The timed rounds count from 1.
const WARM_UP_ROUND: usize = 0;

/// What all plans together ask of one point: the most repeats and the most visits that any of them wants.
struct Demand<'a> {
    point: &'a Point,
    verb: Verb,
    repeats: usize,
    visits: usize,
}

/// A point's part in one visit.
struct Task<'a> {
    point: &'a Point,
    verb: Verb,
    timed_runs: usize,
}

/// Points on the same workers and data, which take turns.
type Visit<'a> = Vec<Task<'a>>;

/// Runs what is missing from the store, and returns the number of timed runs that it added.
pub fn complete(
    plans: &[Plan],
    store: &mut Store,
    runner: &mut dyn Runner,
    on_event: &mut dyn FnMut(SweepEvent),
) -> Result<usize> {
    let Context { available_bytes, machine_flags, .. } = runner.context();
    let visits = schedule(plans, &store.results, &machine_flags);
    let work: f64 = visits.iter().flatten().map(|task| cost(task.point) * task.rounds().count() as f64).sum();
    let mut session = Session { store, runner, available_bytes, failed: HashSet::new(), runs: 0 };
    let mut done = 0.0;
    // Even a sweep with nothing to run has appended its plan.
    session.store.sync()?;
    on_event(SweepEvent::Started);
    for visit in &visits {
        on_event(SweepEvent::VisitStarted { data: one_line(&visit[0].point.data) });
        let last_round = visit.iter().map(|task| task.timed_runs).max().unwrap_or(0);
        for round in WARM_UP_ROUND..=last_round {
            for task in visit.iter().filter(|task| task.rounds().contains(&round)) {
                let command = one_line(&task.point.words.join(" "));
                on_event(SweepEvent::RunStarted { command: command.clone() });
                if let Some(error) = session.call(task.point, round == WARM_UP_ROUND)? {
                    on_event(SweepEvent::PointFailed { command, error: one_line(&error) });
                }
                done += cost(task.point);
                on_event(SweepEvent::Progress { share: (done / work).min(1.0) });
            }
        }
        session.store.sync()?;
    }
    on_event(SweepEvent::Finished);
    Ok(session.runs)
}

impl Task<'_> {
    /// The rounds of the visit in which the point runs. `shuffle` warms up by itself, and a prediction
    /// needs no warm-up.
    fn rounds(&self) -> RangeInclusive<usize> {
        match self.verb {
            Verb::Run | Verb::Lookup => WARM_UP_ROUND..=self.timed_runs,
            Verb::Shuffle => WARM_UP_ROUND + 1..=self.timed_runs,
        }
    }
}

impl<'a> Demand<'a> {
    /// The point's task in one pass over all points, unless the stored runs already cover that pass.
    fn task(&self, pass: usize, results: &Results) -> Option<Task<'a>> {
        let stored = results.samples(&self.point.id).len();
        let runs_after =
            |passes: usize| (self.repeats * passes.min(self.visits)).div_ceil(self.visits).max(stored);
        let timed_runs = runs_after(pass + 1) - runs_after(pass);
        (timed_runs > 0).then_some(Task { point: self.point, verb: self.verb, timed_runs })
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
                None => demands.push(Demand {
                    point,
                    verb: plan.command,
                    repeats: point.repeats,
                    visits: plan.visits,
                }),
            }
        }
    }
    demands
}

/// Orders the missing runs so that workers start, and data loads, as seldom as possible.
fn schedule<'a>(plans: &'a [Plan], results: &Results, machine_flags: &[String]) -> Vec<Visit<'a>> {
    let demands = demands(plans);
    let machines = distinct(demands.iter().map(|demand| demand.point.machine(machine_flags)));
    let passes = demands.iter().map(|demand| demand.visits).max().unwrap_or(0);
    let mut schedule = Vec::new();
    for pass in 0..passes {
        let mut tasks: Vec<_> = demands.iter().filter_map(|demand| demand.task(pass, results)).collect();
        for machine in &machines {
            let mut here: Vec<_> =
                tasks.extract_if(.., |task| task.point.machine(machine_flags) == *machine).collect();
            while let Some(data) = here.first().map(|task| &task.point.data) {
                schedule.push(here.extract_if(.., |task| task.point.data == *data).collect());
            }
        }
    }
    schedule
}

/// Runs points and records what comes of them.
struct Session<'a> {
    store: &'a mut Store,
    runner: &'a mut dyn Runner,
    available_bytes: u64,
    /// The ids of the points that have failed in this sweep. The next sweep tries them again.
    failed: HashSet<String>,
    /// The timed runs stored so far.
    runs: usize,
}

impl Session<'_> {
    /// Runs a point once and stores what came of it. Returns the error of a point that has just failed.
    fn call(&mut self, point: &Point, warm_up: bool) -> Result<Option<String>> {
        if self.failed.contains(&point.id) {
            return Ok(None);
        }
        let verifying = self.verifying(point).filter(|_| warm_up);
        let id = point.id.clone();
        let data = point.data.clone();
        match self.run(point, verifying.as_ref().unwrap_or(&point.words)) {
            Ok(sample) if warm_up => {
                if let (Some(_), Some(answer)) = (verifying, sample.answer()) {
                    self.store.append(Record::Verified { data, answer })?;
                }
            }
            Ok(sample) => {
                self.store.append(Record::Run { point: id, data, sample: Box::new(sample) })?;
                self.runs += 1;
            }
            Err(error) => {
                let error = format!("{error:#}");
                self.failed.insert(id.clone());
                self.store.append(Record::Failure { point: id, error: error.clone() })?;
                return Ok(Some(error));
            }
        }
        Ok(None)
    }

    /// The point's words with `--verify`, if its data has no verified answer yet and there is room for one.
    fn verifying(&self, point: &Point) -> Option<Vec<String>> {
        if self.store.results.verified(point).is_some() {
            return None;
        }
        let mut words = point.words.clone();
        if !words.iter().any(|word| word == "--verify") {
            words.push("--verify".into());
        }
        let forecast = self.runner.check(&words).ok()?;
        (forecast.refusal.is_none() && forecast.bytes <= self.available_bytes).then_some(words)
    }

    fn run(&mut self, point: &Point, words: &[String]) -> Result<Sample> {
        let sample = Sample::from_report(self.runner.run(words)?)?;
        if let (Some(answer), Some(right)) = (sample.answer(), self.store.results.verified(point)) {
            ensure!(answer == *right, wrong_answer(&answer, right));
        }
        Ok(sample)
    }
}

/// A guess at a run's duration, in no unit: only its share of the sum is used.
fn cost(point: &Point) -> f64 {
    let rows = |key| point.tag(key).or(point.tag("size")).and_then(parse_rows).map(|rows| rows as f64);
    // A point that reads files has no size among its tags, so its rows are guessed from its memory.
    let [r, s] = ["r-size", "s-size"].map(|key| rows(key).unwrap_or(point.bytes as f64 / 100.0));
    let build = if point.family() == Some(Family::Index) { 4.0 * r } else { 0.0 };
    2e5 + r + s + build
}
