//! From the timed runs, and what the workers can tell about them, to the report.

use anyhow::{Result, ensure};
use ljcoord_errors::{Error, ErrorKind};
use ljcoord_joins::{Executor, Outcome, Output, PreparedIndex, Settings, registry};
use ljcoord_kernels::Side;
use ljcoord_kernels::sink::Tally;
use ljcoord_protocol::report::{Choice, Counted, Node, Report, ResultKind, SCHEMA, Stage, Workload};

use super::load::settings;
use crate::cluster::{self, Cluster, RunWork};
use crate::job::{BUILD, Job};

/// The timed runs of one join.
pub(super) struct Runs {
    pub settings: Settings,
    pub index: Option<Box<dyn PreparedIndex>>,
    pub repeats: Vec<Repeat>,
    /// What the last run found. All have given the same answer.
    pub outcome: Outcome,
}

/// One timed run.
pub(super) struct Repeat {
    pub stages: Vec<Stage>,
    pub counters: Option<Vec<Counted>>,
}

impl Repeat {
    fn seconds(&self) -> f64 {
        self.stages.iter().map(|stage| stage.seconds).sum()
    }

    /// Of an even number, this has the mean of the middle two's times, and the counters of the faster.
    fn median(mut repeats: Vec<Self>) -> Self {
        repeats.sort_by(|a, b| a.seconds().total_cmp(&b.seconds()));
        let faster = &repeats[(repeats.len() - 1) / 2];
        let slower = &repeats[repeats.len() / 2];
        let mean = |(&a, &b): (&Stage, &Stage)| a.plus(b).scaled(0.5);
        Self {
            stages: faster.stages.iter().zip(&slower.stages).map(mean).collect(),
            counters: faster.counters.clone(),
        }
    }
}

/// The times that the report gives beside the join's own.
pub struct Untimed {
    pub load_seconds: f64,
    pub setup_seconds: f64,
}

/// The report of a join that has not been verified.
pub(super) fn of(cluster: &mut Cluster, job: &Job, runs: Runs, untimed: Untimed) -> Result<Report> {
    let settings = runs.outcome.settings.as_ref().unwrap_or(&runs.settings);
    let work = cluster.last_work(settings)?;
    with_work(cluster, job, runs, untimed, work)
}

/// A run that has found its matches without making tuples, and so without the plan of its job's join.
pub struct RunWithoutPlan {
    pub choice: Choice,
    pub tally: Tally,
    pub output: Output,
    pub stages: Vec<Stage>,
    pub untimed: Untimed,
    /// Whether the workers have had no part in it, so that they need not be asked what they have done.
    pub workers_rest: bool,
}

impl RunWithoutPlan {
    pub fn report(self, cluster: &mut Cluster, job: &Job) -> Result<Report> {
        cluster.set_output(self.output)?;
        let settings = settings(job, cluster.environment());
        let work = match self.workers_rest {
            true => RunWork::none(cluster.bindings.len(), &settings),
            false => cluster.last_work(&settings)?,
        };
        let outcome = Outcome { choice: Some(self.choice), ..self.tally.into() };
        let repeats = vec![Repeat { stages: self.stages, counters: None }];
        with_work(cluster, job, Runs { settings, index: None, repeats, outcome }, self.untimed, work)
    }
}

fn with_work(
    cluster: &mut Cluster,
    job: &Job,
    runs: Runs,
    untimed: Untimed,
    work: RunWork,
) -> Result<Report> {
    let Runs { settings, index, repeats, outcome } = runs;
    check_count(outcome.tally.matches)?;
    let settings = outcome.settings.unwrap_or(settings);
    let nodes = nodes(cluster, &work.tuples)?;
    let coordinator_peak = cluster.coordinator_peak();
    let profiled = index.as_deref().filter(|_| job.measurement.profile_lookups);
    let lookups = profiled.map(|index| index.profile(cluster)).transpose()?;
    let audit = job.measurement.audit_placement.then(|| cluster.audit()).transpose()?;

    let rows = cluster.environment().geometry.rows;
    let counted_rows = match job.inputs.workload {
        Workload::Join => rows.r + rows.s,
        Workload::Lookup => rows.s,
    };
    let seconds_all = repeats.iter().map(Repeat::seconds).collect();
    let median = Repeat::median(repeats);
    let index_cost = index.as_deref().map(PreparedIndex::cost).unwrap_or_default();
    Ok(Report {
        schema: SCHEMA,
        algorithm: job.join.name,
        r_rows: rows.r,
        s_rows: rows.s,
        deduplicated: Side::BOTH.map(|side| job.deduplicated_sides()[side]),
        matches: outcome.tally.matches,
        checksum: outcome.tally.checksum.to_string(),
        output_rows: outcome.tally.matches,
        r_unmatched: None,
        s_unmatched: None,
        verified: false,
        seconds: median.seconds(),
        seconds_all,
        load_seconds: untimed.load_seconds,
        setup_seconds: untimed.setup_seconds,
        sync_seconds: 0.0,
        total_seconds: None,
        index_seconds: index_cost.build_seconds,
        index_bytes: index_cost.bytes,
        index: registry::reported_index(job.join, &settings),
        lookups,
        workload: job.inputs.workload,
        locality: job.inputs.locality,
        result: if cluster.environment().output == Output::Count {
            ResultKind::Count
        } else {
            ResultKind::Pairs
        },
        transport: cluster.machine.transport,
        throughput: counted_rows as f64 / median.seconds(),
        settings: registry::reported_settings(job.join, &settings, &median.stages),
        stages: median.stages,
        peak_bytes: coordinator_peak + nodes.iter().map(|node| node.peak_bytes).sum::<u64>(),
        nodes,
        shuffle: work.traffic,
        tuple_bytes: work.tuple_bytes,
        presorted: [outcome.presorted.r, outcome.presorted.s],
        guard_fired: outcome.guard_fired,
        semi_filter: outcome.semi_filter,
        choice: outcome.choice,
        way: None,
        pages: cluster.page_kind(),
        simd: cluster.simd.clone(),
        placement: cluster.machine.placement,
        audit,
        counters: median.counters,
        build: BUILD,
    })
}

/// Refuses a count that has stopped growing, and so is not the answer.
pub fn check_count(matches: u64) -> Result<()> {
    ensure!(
        matches < Tally::TOO_MANY,
        Error::new(
            ErrorKind::Input,
            "the join has over 1.8e19 matches, which 64 bits cannot count; join the most frequent keys apart from the rest"
        )
    );
    Ok(())
}

/// `tuples` are those that each node has joined.
pub fn nodes(cluster: &mut Cluster, tuples: &[usize]) -> Result<Vec<Node>> {
    let peaks = cluster.peak_bytes()?;
    let node = |node: usize| Node {
        pid: cluster.pid(node),
        cpus: cluster.bindings[node].cpus.clone(),
        cpu_nodes: cluster.bindings[node].cpu_nodes.clone(),
        memory_nodes: cluster.memory_nodes(node),
        emulated: cluster.bindings[node].emulated,
        tuples: tuples[node],
        peak_bytes: peaks[node],
        host: cluster::ranks(&cluster.machine).get(node).map(|rank| rank.host.clone()),
        shares_kernel: cluster::shares_kernel(&cluster.machine, node),
    };
    Ok((0..tuples.len()).map(node).collect())
}
