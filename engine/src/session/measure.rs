//! Running a join on the loaded relations, as often as the job says.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::common::payloads;
use ljcoord_joins::{Executor, Join, Outcome, Output, Plan, PreparedIndex, Settings, semi_filter};
use ljcoord_kernels::Side;
use ljcoord_kernels::sink::Tally;
use ljcoord_protocol::report::{Report, ResultKind};
use ljcoord_protocol::{PairOrder, stage};
use ljcoord_worker::payloads::FillPayloads;

use super::load::{footprint, settings};
use super::report::{self, Repeat, Runs, Untimed};
use super::{Listing, Session, verify};
use crate::cluster::Cluster;
use crate::events::Events;
use crate::job::Job;

/// A join that is ready for the clock.
enum Prepared {
    Direct(&'static Join, fn(&mut dyn Executor, &Settings) -> Result<Outcome>),
    Indexed(Box<dyn PreparedIndex>),
}

impl Prepared {
    /// Builds the join's index, if it has one.
    fn new(cluster: &mut Cluster, join: &'static Join, settings: &Settings) -> Result<Self> {
        cluster.begin_run();
        match join.plan {
            Plan::Direct(run) => Ok(Self::Direct(join, run)),
            Plan::Indexed { build, .. } => build(cluster, settings).map(Self::Indexed),
        }
    }

    fn run(&self, executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
        match self {
            Self::Direct(join, plan) => semi_filter::run(executor, join, settings, *plan),
            Self::Indexed(index) => index.probe(executor, settings),
        }
    }

    fn into_index(self) -> Option<Box<dyn PreparedIndex>> {
        match self {
            Self::Direct(..) => None,
            Self::Indexed(index) => Some(index),
        }
    }
}

/// A step that goes with a join.
pub type Step<'a> = &'a mut dyn FnMut(&mut dyn Executor) -> Result<()>;

/// Who takes the pairs of a join.
pub enum Reader<'a> {
    /// One thread of this process does.
    Coordinator(Listing<'a>),
    /// The threads of this process do. Once `reader` has been dropped, `close` runs, still on the clock.
    Caller { order: PairOrder, reader: std::sync::Arc<dyn ljcoord_worker::PairReader>, close: Step<'a> },
    /// Each worker takes its own. `open` runs just before the clock starts, and `close` before it stops.
    Workers { order: PairOrder, open: Step<'a>, close: Step<'a> },
}

impl Reader<'_> {
    fn order(&mut self) -> &mut PairOrder {
        match self {
            Self::Coordinator(listing) => &mut listing.order,
            Self::Caller { order, .. } | Self::Workers { order, .. } => order,
        }
    }
}

impl Session {
    /// Joins what is loaded. A `reader` takes the matches, within the join's time. After an error, the
    /// workers are gone.
    pub fn measure(&mut self, job: &Job, reader: Option<Reader>) -> Result<Report> {
        let mut cluster = self.cluster.take().context("no relations are loaded")?;
        let report = self.measure_on(&mut cluster, job, reader).inspect_err(|_| self.stop())?;
        self.cluster = Some(cluster);
        Ok(report)
    }

    fn measure_on(&mut self, cluster: &mut Cluster, job: &Job, mut reader: Option<Reader>) -> Result<Report> {
        ensure!(self.has_tuples, Error::internal("an earlier join may have overwritten the tuples"));
        if job.measurement.is_last_use_of_inputs() {
            (self.has_tuples, self.loaded) = (false, None);
        }
        if let Some(reader) = &mut reader {
            job.check_can_list(&cluster.machine)?;
            *reader.order() = job.join.order_of(*reader.order());
        }
        cluster.set_output(match (&mut reader, job.measurement.result) {
            (Some(reader), _) => Output::Pairs(*reader.order()),
            (None, ResultKind::Pairs) => Output::BufferedPairs,
            // Wide payloads are read for each pair.
            (None, ResultKind::Count) if payloads::are_wide(&job.options.tuning)? => Output::BufferedPairs,
            (None, ResultKind::Count) => Output::Count,
        })?;
        self.reserve(cluster, job)?;

        self.events.activity(format!("{}, preparing", job.join.name));
        let settings = settings(job, cluster.environment());
        if let Some(payloads) = payloads::of(&settings) {
            let filling = Instant::now();
            (cluster as &mut dyn Executor).ask(stage::LOAD, FillPayloads(payloads))?;
            self.load_seconds += filling.elapsed().as_secs_f64();
        }
        let prepared = Prepared::new(cluster, job.join, &settings)?;

        let runs = run_repeats(cluster, job, settings, prepared, reader, &self.events)?;
        self.setup_seconds += runs.index.as_ref().map_or(0.0, |index| index.cost().setup_seconds);
        let untimed = Untimed { load_seconds: self.load_seconds, setup_seconds: self.setup_seconds };
        let tally = runs.outcome.tally;
        // The report comes first, so that the memory of the check does not count as the join's.
        let mut report = report::of(cluster, job, runs, untimed)?;
        cluster.check_placement()?;
        if job.measurement.verify {
            self.verify(cluster, tally)?;
            report.verified = true;
        }
        Ok(report)
    }

    /// Faults the scratch of a join that will list its pairs, so that the memory left for their reader is known.
    pub fn reserve_for_listing(&mut self, job: &Job, order: PairOrder) -> Result<()> {
        let mut cluster = self.cluster.take().context("no relations are loaded")?;
        let order = job.join.order_of(order);
        let reserved =
            cluster.set_output(Output::Pairs(order)).and_then(|()| self.reserve(&mut cluster, job));
        self.cluster = Some(cluster);
        reserved
    }

    /// Faults the join's scratch.
    fn reserve(&mut self, cluster: &mut Cluster, job: &Job) -> Result<()> {
        let started = Instant::now();
        let settings = settings(job, cluster.environment());
        let forecast = job.join.forecast(cluster, &settings)?;
        cluster.expect(job, forecast);
        let footprint = footprint(job, cluster.environment());
        cluster.make_room(&footprint)?;
        cluster.reserve(footprint.needs)?;
        self.setup_seconds += started.elapsed().as_secs_f64();
        Ok(())
    }

    fn verify(&self, cluster: &mut Cluster, tally: Tally) -> Result<()> {
        self.events.activity("verifying");
        // Tables leave out their rows with NULL keys, so only other inputs are numbered without gaps.
        // Rows that were moved for their locality are no longer in the order of their numbers.
        if self.loaded.as_ref().is_some_and(|loaded| loaded.homes.is_none()) {
            Side::BOTH.into_iter().try_for_each(|side| verify::check_numbering(cluster, side))?;
        }
        verify::check(cluster, tally)
    }
}

fn run_repeats(
    cluster: &mut Cluster,
    job: &Job,
    settings: Settings,
    prepared: Prepared,
    mut reader: Option<Reader>,
    events: &Events,
) -> Result<Runs> {
    let take_counts =
        |cluster: &mut Cluster| job.measurement.counters.then(|| cluster.counters()).transpose();
    // What was counted while loading and preparing belongs to no repeat.
    take_counts(cluster)?;
    let mut repeats = Vec::new();
    let mut last: Option<Outcome> = None;
    for repeat in 1..=job.measurement.repeat {
        events.activity(format!("{}, {repeat} of {}", job.join.name, job.measurement.repeat));
        cluster.begin_run();
        let timed = |cluster: &mut Cluster| cluster.timed(|executor| prepared.run(executor, &settings));
        let (outcome, stages) = match reader.take() {
            Some(Reader::Coordinator(listing)) => cluster.listed(listing, timed)?,
            Some(Reader::Caller { order, reader, close }) => {
                let (outcome, mut stages) = match order {
                    PairOrder::Any => cluster.listed_in_parallel(&*reader, timed)?,
                    PairOrder::ByKey => {
                        cluster.listed(Listing { order, deliver: &mut |pairs| reader.take(pairs) }, timed)?
                    }
                };
                drop(reader);
                close(cluster)?;
                stages.extend(cluster.take_stages());
                (outcome, stages)
            }
            Some(Reader::Workers { open, close, .. }) => {
                open(cluster)?;
                cluster.timed(|executor| {
                    let outcome = prepared.run(executor, &settings)?;
                    close(executor).map(|()| outcome)
                })?
            }
            None => timed(cluster)?,
        };
        ensure!(
            last.is_none_or(|last| last.tally == outcome.tally),
            Error::worker("two repeats gave different answers; please report this")
        );
        repeats.push(Repeat { stages, counters: take_counts(cluster)? });
        last = Some(outcome);
    }
    Ok(Runs {
        settings,
        index: prepared.into_index(),
        repeats,
        outcome: last.context("a join runs at least once")?,
    })
}
