//! Measuring: runs what the plans ask for and the store still lacks.
//!
//! # Invariants
//!
//! - A warm-up's time is never stored, and only a warm-up adds `--verify`.
//! - Once some data has a verified answer, a run with another answer fails its point.
//! - Each timed run is appended to the store at once, and the store is synced after every visit.
//! - A point that fails is left alone for the rest of the sweep. Only an error of the store ends the sweep.

use std::collections::HashSet;

use anyhow::{Result, ensure};

use crate::plan::{Plan, Point};
use crate::results::{Record, wrong_answer};
use crate::sample::Sample;
use crate::schedule::{self, Turn};
use crate::store::Store;
use crate::survey::Survey;
use crate::units::one_line;
use crate::{Context, Runner, SweepEvent, duration};

/// Runs what is missing from the store, and returns the number of timed runs that it added.
pub fn complete(
    plans: &[Plan],
    store: &mut Store,
    runner: &mut dyn Runner,
    on_event: &mut dyn FnMut(SweepEvent),
) -> Result<usize> {
    let Context { available_bytes, machine_flags, .. } = runner.context();
    let visits = schedule::visits(plans, &store.results, &machine_flags);
    let setup = store.results.setup.clone();
    let estimated_seconds = duration::of_all(&visits, &setup);
    // Even a sweep with nothing to run has appended its plan.
    store.sync()?;
    on_event(SweepEvent::Started { estimated_seconds });
    let is_surveyed = store.results.survey.as_ref().is_some_and(|survey| survey.errors.is_empty());
    if plans.iter().any(|plan| plan.survey) && !is_surveyed {
        on_event(SweepEvent::RunStarted { command: "topology --measure".into() });
        store.append(Record::Survey(Survey::take(runner, &setup)))?;
        store.sync()?;
    }
    let mut session = Session { store, runner, available_bytes, failed: HashSet::new(), runs: 0 };
    let mut done = 0.0;
    for visit in &visits {
        on_event(SweepEvent::VisitStarted { data: one_line(&visit[0].point.data) });
        for (Turn { point, is_warm_up }, seconds) in visit.iter().zip(duration::of_turns(visit, &setup)) {
            let command = one_line(&point.words.join(" "));
            on_event(SweepEvent::RunStarted { command: command.clone() });
            if let Some(error) = session.call(point, *is_warm_up)? {
                on_event(SweepEvent::PointFailed { command, error: one_line(&error) });
            }
            done += seconds;
            on_event(SweepEvent::Progress { share: (done / estimated_seconds).min(1.0) });
        }
        session.store.sync()?;
    }
    on_event(SweepEvent::Finished);
    Ok(session.runs)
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
