//! Timing the shuffle on real workers.

use anyhow::Result;
use ljcoord_joins::common::assignment::Assignment;
use ljcoord_joins::common::delivery;
use ljcoord_joins::common::payloads::{self, Materialize};
use ljcoord_joins::{Executor, Homes, JoinOptions, Settings, common, learned_sort};
use ljcoord_protocol::report::{Counted, Traffic, Transport};
use ljcoord_protocol::shuffle::Strategy;
use ljcoord_protocol::{Area, stage};
use ljcoord_worker::payloads::{
    CheckShuffledPayloads, FillPayloads, INBOX, ListTuples, OpenPayloads, PartitionPayloads,
};
use ljcoord_worker::scan::CopyInputs;
use ljcoord_worker::shuffle::ReadInPlace;
use serde::Serialize;

use super::ShuffleStudy;
use crate::cluster::admission::Footprint;
use crate::cluster::{Cluster, Input, Observers, shares_kernel};
use crate::events::Events;
use crate::job::{Generation, Machine};
use crate::session::sources;

/// One strategy on one number of nodes.
#[derive(Serialize)]
pub struct MeasuredShuffle {
    #[serde(skip)]
    pub name: &'static str,
    pub nodes: usize,
    pub emulated: bool,
    /// Whether some ranks are on hosts of one kernel.
    pub shares_kernel: bool,
    pub transport: Transport,
    /// The median.
    pub seconds: f64,
    pub seconds_all: Vec<f64>,
    /// The traffic of the median run.
    pub shuffle: Traffic,
    pub tuple_bytes: usize,
    /// The counts of the median run, with `--counters`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub counters: Option<Vec<Counted>>,
}

/// For each number of nodes, a result for each strategy.
pub fn measure(
    machine: &Machine,
    study: &ShuffleStudy,
    events: &Events,
) -> Result<Vec<Vec<MeasuredShuffle>>> {
    study.check(machine)?;
    events.activity("shuffling");
    if study.node_counts.is_empty() {
        return Ok(vec![PartitionedData::new(machine, study, events)?.measure(study)?]);
    }
    let on = |&count: &usize| {
        PartitionedData::new(&Machine { numa_nodes: Some(count), ..machine.clone() }, study, events)?
            .measure(study)
    };
    study.node_counts.iter().map(on).collect()
}

pub(super) struct TimedShuffle {
    seconds: f64,
    pub traffic: Traffic,
    pub tuple_bytes: usize,
    counters: Option<Vec<Counted>>,
}

/// Data that BL-SJ has partitioned, ready to be shuffled any number of times.
pub(super) struct PartitionedData {
    pub cluster: Cluster,
    settings: Settings,
    assignment: Assignment,
    has_counters: bool,
}

impl PartitionedData {
    pub fn new(machine: &Machine, study: &ShuffleStudy, events: &Events) -> Result<Self> {
        let job = &study.job;
        let inputs = sources::for_workers(job)?;
        let mut cluster = Cluster::start(machine, Observers::of(&job.measurement), events.clone())?;
        cluster.resize(inputs.as_ref().map(Input::rows))?;
        cluster.reserve(cluster.environment().input_needs())?;
        cluster.load(&inputs)?;
        job.inputs.locality.map(|share| cluster.localize(Homes::ByKey, share)).transpose()?;
        // This strategy needs every area that any other does.
        let options = JoinOptions { shuffle: Some(Strategy::RingSync), ..job.options.clone() };
        let environment = cluster.environment();
        let settings = Settings::new(job.join, &options, job.inputs.generation.seed, environment);
        let needs = (job.join.needs)(environment, &settings);
        let thread_bytes = (job.join.buffers)(environment, &settings);
        cluster.make_room(&Footprint { needs: needs.clone(), index_bytes: 0, thread_bytes })?;
        cluster.reserve(needs)?;
        cluster.check_placement()?;
        let executor: &mut dyn Executor = &mut cluster;
        payloads::of(&settings)
            .map(|payloads| executor.ask(stage::LOAD, FillPayloads(payloads)))
            .transpose()?;
        let assignment = learned_sort::prepare_shuffle(executor, &settings)?;
        payloads::early(&settings)
            .map(|payloads| executor.ask(stage::PARTITION, PartitionPayloads(payloads)))
            .transpose()?;
        Ok(Self { cluster, settings, assignment, has_counters: job.measurement.counters })
    }

    /// A result for each of the study's strategies.
    pub fn measure(&mut self, study: &ShuffleStudy) -> Result<Vec<MeasuredShuffle>> {
        let machine = self.cluster.machine.clone();
        let strategies = study.named_strategies(machine.transport == Transport::Mpi);
        // Strategies take turns after a round of warm-up, so that none has the colder or the quieter minute.
        strategies.iter().try_for_each(|&(_, strategy)| self.warm_up(strategy))?;
        let mut runs: Vec<Vec<TimedShuffle>> = strategies.iter().map(|_| Vec::new()).collect();
        for _ in 0..study.job.measurement.repeat {
            for (runs, &(_, strategy)) in runs.iter_mut().zip(&strategies) {
                runs.push(self.shuffle(strategy)?);
            }
        }
        let nodes = self.cluster.bindings.len();
        let summary = |(mut runs, (name, _)): (Vec<TimedShuffle>, _)| {
            let seconds_all = runs.iter().map(|run| run.seconds).collect();
            runs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
            let median = runs.swap_remove(runs.len() / 2);
            MeasuredShuffle {
                name,
                nodes,
                emulated: self.cluster.bindings[0].emulated,
                shares_kernel: (0..nodes).any(|rank| shares_kernel(&machine, rank)),
                transport: machine.transport,
                seconds: median.seconds,
                seconds_all,
                shuffle: median.traffic,
                tuple_bytes: median.tuple_bytes,
                counters: median.counters,
            }
        };
        Ok(runs.into_iter().zip(strategies).map(summary).collect())
    }

    /// Early payloads are verified here, in an inbox that no other strategy has filled.
    fn warm_up(&mut self, strategy: Strategy) -> Result<()> {
        let Some(payloads) = payloads::early(&self.settings) else { return self.shuffle(strategy).map(drop) };
        if strategy.copies(self.settings.transfer) {
            self.cluster.release(&[INBOX])?;
        }
        self.shuffle(strategy)?;
        let executor: &mut dyn Executor = &mut self.cluster;
        payloads::check(executor.ask(stage::VERIFY, CheckShuffledPayloads(payloads))?.into_iter().sum())
    }

    /// Late payloads are fetched for every tuple, as if each had one match.
    pub fn shuffle(&mut self, strategy: Strategy) -> Result<TimedShuffle> {
        self.settings.shuffle = strategy;
        // What was counted before belongs to no shuffle.
        self.take_counts()?;
        let Self { cluster, settings, assignment, .. } = self;
        let ((), stages) = cluster.timed(|executor| {
            assignment.shuffle(executor, settings)?;
            match (payloads::of(settings), strategy.copies(settings.transfer)) {
                (Some(late), _) if late.materialize == Materialize::Late => {
                    executor.ask(stage::FETCH, OpenPayloads(late))?;
                    executor.ask(stage::FETCH, ListTuples)?;
                    payloads::finish(executor, settings, late, "fetch").map(drop)
                }
                (payloads, false) => {
                    let visits_own = delivery::visits_own_pieces(settings);
                    executor.run(stage::READ, ReadInPlace { payloads, visits_own }).map(drop)
                }
                (Some(early), true) => assignment.shuffle_payloads(executor, settings, early),
                (None, true) => Ok(()),
            }
        })?;
        let counters = self.take_counts()?;
        let work = self.cluster.last_work(&self.settings)?;
        Ok(TimedShuffle {
            seconds: stages.iter().map(|stage| stage.seconds).sum(),
            traffic: work.traffic,
            tuple_bytes: work.tuple_bytes,
            counters,
        })
    }

    fn take_counts(&mut self) -> Result<Option<Vec<Counted>>> {
        self.has_counters.then(|| self.cluster.counters()).transpose()
    }
}

/// The median time of five parallel copies of both inputs.
pub fn copy_seconds(machine: &Machine, generation: &Generation, events: &Events) -> Result<f64> {
    let mut cluster = Cluster::start(machine, Observers::default(), events.clone())?;
    cluster.resize(generation.sizes())?;
    let environment = cluster.environment();
    let settings = Settings::new(
        &learned_sort::BLSJ,
        &JoinOptions { fanout: Some(1), ..JoinOptions::default() },
        0,
        environment,
    );
    let scratch = common::wide_shuffle_needs(environment, &settings)
        .into_iter()
        .filter(|need| need.area == Area::Scratch);
    cluster.reserve(environment.input_needs().into_iter().chain(scratch).collect())?;
    let copy = |_| Ok(cluster.timed(|executor| executor.run(stage::COPY, CopyInputs))?.1[0].seconds);
    let mut seconds = (0..5).map(copy).collect::<Result<Vec<f64>>>()?;
    seconds.sort_by(f64::total_cmp);
    Ok(seconds[2])
}
