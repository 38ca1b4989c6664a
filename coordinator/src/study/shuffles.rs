//! Timing the shuffle on real workers.

use anyhow::Result;
use ljcoord_joins::common::assignment::Assignment;
use ljcoord_joins::common::packing::PACK;
use ljcoord_joins::{Executor, JoinOptions, Settings, common, learned_sort};
use ljcoord_kernels::PerSide;
use ljcoord_protocol::Area;
use ljcoord_protocol::report::{Traffic, Transport};
use ljcoord_protocol::shuffle::Strategy;
use ljcoord_worker::scan::CopyInputs;
use ljcoord_worker::shuffle::ReadInPlace;
use serde::Serialize;

use super::ShuffleStudy;
use crate::cluster::admission::Footprint;
use crate::cluster::{Cluster, Input, Observers};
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
    pub transport: Transport,
    /// The median.
    pub seconds: f64,
    pub seconds_all: Vec<f64>,
    /// The traffic of the median run.
    pub shuffle: Traffic,
    pub tuple_bytes: usize,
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
        return Ok(vec![measure_on(machine, study, events)?]);
    }
    let on =
        |&count: &usize| measure_on(&Machine { numa_nodes: Some(count), ..machine.clone() }, study, events);
    study.node_counts.iter().map(on).collect()
}

fn measure_on(machine: &Machine, study: &ShuffleStudy, events: &Events) -> Result<Vec<MeasuredShuffle>> {
    let strategies = study.named_strategies(machine.transport);
    let mut data = PartitionedData::new(machine, study, events)?;
    // Strategies take turns after a round of warm-up, so that none has the colder or the quieter minute.
    let mut runs: Vec<Vec<TimedShuffle>> = strategies.iter().map(|_| Vec::new()).collect();
    for round in 0..=study.repeat {
        for (runs, &(_, strategy)) in runs.iter_mut().zip(&strategies) {
            runs.extend(Some(data.shuffle(strategy)?).filter(|_| round > 0));
        }
    }
    let summary = |(mut runs, (name, _)): (Vec<TimedShuffle>, _)| {
        let seconds_all = runs.iter().map(|run| run.seconds).collect();
        runs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        let median = runs.swap_remove(runs.len() / 2);
        MeasuredShuffle {
            name,
            nodes: data.cluster.bindings.len(),
            emulated: data.cluster.bindings[0].emulated,
            transport: machine.transport,
            seconds: median.seconds,
            seconds_all,
            shuffle: median.traffic,
            tuple_bytes: median.tuple_bytes,
        }
    };
    Ok(runs.into_iter().zip(strategies).map(summary).collect())
}

pub(super) struct TimedShuffle {
    seconds: f64,
    pub traffic: Traffic,
    pub tuple_bytes: usize,
}

/// Data that BL-SJ has partitioned, ready to be shuffled any number of times.
pub(super) struct PartitionedData {
    cluster: Cluster,
    settings: Settings,
    assignment: Assignment,
}

impl PartitionedData {
    pub fn new(machine: &Machine, study: &ShuffleStudy, events: &Events) -> Result<Self> {
        let inputs = PerSide::from_fn(|side| {
            sources::input(study.generation.source(study.dataset, side), study.dedup)
        });
        let mut cluster = Cluster::start(machine, Observers::default(), events.clone())?;
        cluster.resize(inputs.as_ref().map(Input::rows))?;
        cluster.reserve(cluster.environment().input_needs())?;
        cluster.load(&inputs)?;
        // This strategy needs every area that any other does.
        let options = JoinOptions {
            shuffle: Some(Strategy::RingSync),
            transfer: Some(study.transfer),
            ..JoinOptions::default()
        };
        let environment = cluster.environment();
        let mut settings = Settings::new(&learned_sort::BLSJ, &options, study.generation.seed, environment);
        PACK.set(&mut settings, study.pack);
        let needs = learned_sort::needs(environment, &settings);
        let thread_bytes = (learned_sort::BLSJ.buffers)(environment, &settings);
        cluster.make_room(&Footprint { needs: needs.clone(), index_bytes: 0, thread_bytes })?;
        cluster.reserve(needs)?;
        cluster.check_placement()?;
        let assignment = learned_sort::prepare_shuffle(&mut cluster, &settings)?;
        Ok(Self { cluster, settings, assignment })
    }

    pub fn shuffle(&mut self, strategy: Strategy) -> Result<TimedShuffle> {
        self.settings.shuffle = strategy;
        let ((), stages) = self.cluster.timed(|executor| {
            self.assignment.shuffle(executor, &self.settings)?;
            if !strategy.copies(self.settings.transfer) {
                executor.run("read", ReadInPlace)?;
            }
            Ok(())
        })?;
        let work = self.cluster.last_work(&self.settings)?;
        Ok(TimedShuffle {
            seconds: stages.iter().map(|stage| stage.seconds).sum(),
            traffic: work.traffic,
            tuple_bytes: work.tuple_bytes,
        })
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
    let copy = |_| Ok(cluster.timed(|executor| executor.run("copy", CopyInputs))?.1[0].seconds);
    let mut seconds = (0..5).map(copy).collect::<Result<Vec<f64>>>()?;
    seconds.sort_by(f64::total_cmp);
    Ok(seconds[2])
}
