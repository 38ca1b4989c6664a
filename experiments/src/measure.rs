//! Runs what is missing from the store: a warm-up, then repeats in turns.

use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::{FormattedDuration, ProgressBar, ProgressFinish, ProgressStyle};

use crate::Runner;
use crate::plan::{Plan, Point};
use crate::results::{Record, Results, wrong_answer};
use crate::sample::Sample;
use crate::store::Store;
use crate::units::{distinct, one_line, parse_rows};

/// A point, and how many samples it should have at the end of a visit.
struct Task<'a> {
    point: &'a Point,
    from: usize,
    to: usize,
}

/// Points on the same workers and data, which take turns.
type Visit<'a> = Vec<Task<'a>>;

/// Returns the number of timed runs.
pub fn complete(plans: &[Plan], store: &mut Store, runner: &mut dyn Runner) -> Result<usize> {
    let visits = schedule(plans, &store.results);
    let work = visits.iter().flatten().map(|task| cost(task.point) * task.calls() as f64).sum();
    let available_bytes = runner.context().available_bytes;
    let mut session = Session { store, runner, available_bytes, failed: HashSet::new(), runs: 0 };
    let mut progress = Progress::new(work);
    for visit in &visits {
        progress.announce(&visit[0].point.data);
        // Round 0 is the warm-up.
        for round in 0..=visit.iter().map(|task| task.to - task.from).max().unwrap_or(0) {
            for task in
                visit.iter().filter(|task| (task.first_round()..=task.to - task.from).contains(&round))
            {
                progress.bar.set_message(one_line(&task.point.words.join(" ")));
                if let Some(error) = session.call(task.point, round == 0)? {
                    progress.say(&format!("failed: {}: {error}", task.point.words.join(" ")));
                }
                progress.advance(cost(task.point));
            }
        }
        session.store.sync()?;
    }
    Ok(session.runs)
}

impl Task<'_> {
    /// `shuffle` warms up by itself, and a prediction needs no warm-up.
    fn first_round(&self) -> usize {
        usize::from(self.point.words[0] == "shuffle")
    }

    fn calls(&self) -> usize {
        self.to - self.from + 1 - self.first_round()
    }
}

/// Orders the missing runs so that workers start, and data loads, as seldom as possible.
fn schedule<'a>(plans: &'a [Plan], results: &Results) -> Vec<Visit<'a>> {
    let (mut wanted, mut places) = (Vec::<(&Point, usize, usize)>::new(), HashMap::new());
    for plan in plans {
        for point in plan.points.iter().filter(|point| point.skipped.is_none()) {
            let place = *places.entry(&point.id).or_insert(wanted.len());
            match wanted.get_mut(place) {
                Some((_, repeats, visits)) => {
                    (*repeats, *visits) = (point.repeats.max(*repeats), plan.visits.max(*visits))
                }
                None => wanted.push((point, point.repeats, plan.visits)),
            }
        }
    }
    let machines = distinct(wanted.iter().map(|(point, ..)| point.machine()));
    let mut schedule = Vec::new();
    for pass in 0..wanted.iter().map(|&(.., visits)| visits).max().unwrap_or(0) {
        let mut tasks = Vec::new();
        for &(point, repeats, visits) in &wanted {
            let due = |passes: usize| {
                (repeats * passes.min(visits)).div_ceil(visits).max(results.samples(&point.id).len())
            };
            tasks.extend(
                Some(Task { point, from: due(pass), to: due(pass + 1) }).filter(|task| task.from < task.to),
            );
        }
        for machine in &machines {
            let mut here: Vec<_> = tasks.extract_if(.., |task| task.point.machine() == *machine).collect();
            while let Some(data) = here.first().map(|task| &task.point.data) {
                schedule.push(here.extract_if(.., |task| task.point.data == *data).collect());
            }
        }
    }
    schedule
}

struct Session<'a> {
    store: &'a mut Store,
    runner: &'a mut dyn Runner,
    available_bytes: u64,
    /// Points that are not tried again before the next sweep.
    failed: HashSet<String>,
    runs: usize,
}

impl Session<'_> {
    /// Runs a point once and stores what came of it. Returns the error of a point that has just failed.
    fn call(&mut self, point: &Point, warm_up: bool) -> Result<Option<String>> {
        if self.failed.contains(&point.id) {
            return Ok(None);
        }
        let verifying = self.verifying(point).filter(|_| warm_up);
        let (id, data) = (point.id.clone(), point.data.clone());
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
    // A file's rows show only in the forecast.
    let [r, s] = ["r-size", "s-size"].map(|key| rows(key).unwrap_or(point.bytes as f64 / 100.0));
    let build = if point.tag("family") == Some("index") { 4.0 * r } else { 0.0 };
    2e5 + r + s + build
}

/// A bar on a terminal; elsewhere, as in a batch job's log, a line at the start of a visit, now and then.
struct Progress {
    bar: ProgressBar,
    started: Instant,
    announced: Instant,
    done: f64,
    work: f64,
}

impl Progress {
    const STEPS: u64 = 10_000;
    const PAUSE: Duration = Duration::from_secs(5);

    fn new(work: f64) -> Self {
        let style = ProgressStyle::with_template("{bar:24} {prefix}  {wide_msg}").expect("a valid template");
        let bar = ProgressBar::new(Self::STEPS).with_style(style).with_finish(ProgressFinish::AndClear);
        Self { bar, started: Instant::now(), announced: Instant::now(), done: 0.0, work }
    }

    fn status(&self) -> String {
        let share = (self.done / self.work).min(1.0);
        if share < 0.01 {
            return "  0%".into();
        }
        let left = self.started.elapsed().mul_f64((1.0 - share) / share);
        format!("{:3.0}%, about {} left", 100.0 * share, FormattedDuration(left))
    }

    fn advance(&mut self, cost: f64) {
        self.done += cost;
        self.bar.set_prefix(self.status());
        self.bar.set_position((self.done / self.work * Self::STEPS as f64) as u64);
    }

    fn announce(&mut self, data: &str) {
        if self.bar.is_hidden() && self.announced.elapsed() >= Self::PAUSE {
            self.announced = Instant::now();
            self.say(&format!("{}: {data}", self.status()));
        }
    }

    fn say(&self, line: &str) {
        // A closed standard error is no reason to lose a sweep.
        self.bar.suspend(|| writeln!(std::io::stderr(), "{}", one_line(line)).ok());
    }
}
