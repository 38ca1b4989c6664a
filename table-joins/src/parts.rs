//! The parts of an output that the ranks of an MPI job write. No part gets its name before all are whole.
//!
//! For the row numbers of an inner join of keys, no rows have to travel: each rank writes the pairs that it
//! finds in the join. [`super::ranks`] makes the parts of all other joins.

use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use ljcoord_datasets::SyncPolicy;
use ljcoord_engine::events::Events;
use ljcoord_engine::job::{Job, Machine};
use ljcoord_engine::session::Session;
use ljcoord_joins::Executor;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::report::Report;
use ljcoord_protocol::{PairOrder, stage};
use ljcoord_rows::Control;
use ljcoord_rows::allowance::Allowance;
use ljcoord_rows::write::{Encoders, Feeder, Sink, Writing};
use ljcoord_tables::{Heading, Kind, Output, Selection, Source};
use ljcoord_worker::{PairReader, Stage, StageContext, StageTable};
use serde::{Deserialize, Serialize};

use crate::destination::Target;
use crate::handlers::{Handlers, Workers};
use crate::job::{Columns, Reading, RowOutput, TableJob, is_table};

pub fn stages(table: &mut StageTable) {
    table.add::<OpenPart>().add::<ClosePart>().add::<ConfirmPart>().add::<PublishPart>();
}

/// Every rank has been started with the same command line, so the job need not travel.
pub struct OwnJob {
    pub machine: Machine,
    pub job: TableJob,
    /// Takes the notes that cannot wait until the rank next answers the coordinator.
    pub events: Events,
}

static OWN_JOB: OnceLock<OwnJob> = OnceLock::new();

/// Tells this rank the job of which it may be asked to write a part.
pub fn prepare_rank(machine: &Machine, job: TableJob, events: Events) {
    OWN_JOB.get_or_init(|| OwnJob { machine: machine.clone(), job, events });
}

pub fn own_job() -> Result<&'static OwnJob> {
    OWN_JOB.get().context("the rank has no job")
}

/// The job's output, if it asks for the row numbers of an inner join and for nothing else of tables.
pub fn pairs_file(job: &TableJob) -> Option<&RowOutput> {
    let is_plain = job.kind == Kind::Inner
        && job.reading == Reading::default()
        && !(job.in_order_of_r || job.unique.r || job.unique.s)
        && !job.job.inputs.paths().any(is_table);
    job.output.as_ref().filter(|output| is_plain && output.columns == Columns::RowNumbers)
}

/// Runs a job that has a [`pairs_file`].
pub fn run(session: &mut Session, machine: &Machine, job: &Job) -> Result<Report> {
    session.open(machine, job)?;
    let order = job.join.order_of(PairOrder::ByKey);
    let open = &mut |ranks: &mut dyn Executor| ranks.ask(stage::SETUP, OpenPart(order)).map(drop);
    let close = &mut |ranks: &mut dyn Executor| ranks.ask(stage::WRITE, ClosePart).map(drop);
    let mut ranks = Workers(session);
    let mut report = ranks.join(job, order, open, Some(close))?;
    report.sync_seconds =
        ranks.nodes().ask(stage::SYNC, ConfirmPart(job.sync))?.into_iter().fold(0.0, f64::max);
    ranks.nodes().ask(stage::FINISH, PublishPart)?;
    Ok(report)
}

/// Writes the header of the rank's part, and has the next join give its pairs to encoders.
#[derive(Serialize, Deserialize)]
struct OpenPart(PairOrder);

impl Stage for OpenPart {
    type Output = ();

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<()> {
        let output = pairs_file(&own_job()?.job).context("the job writes no pairs")?;
        let target = Target::open_part(output, node.number, node.geometry.nodes().len())
            .with_context(|| format!("rank {}", node.number))?;
        let control = Arc::new(Control::private(Default::default()));
        let no_cells = &Heading::default();
        let writing = Arc::new(Writing {
            output: Output::new(
                PerSide::both(no_cells),
                &Selection::row_numbers(Kind::Inner),
                target.format,
            )?,
            sink: Sink::new(target.file.clone(), target.destination.clone(), control.clone()),
            held: PerSide::from_fn(|_| Source::new(no_cells, Vec::new())),
            allowance: Allowance::FULL,
        });
        writing.sink.write(&writing.output.header())?;
        let (feeder, encoders) = Encoders::start(writing.clone(), node.pool.threads(), Some(0))?;
        node.list_pairs(self.0, Arc::new(PartFeeder { feeder, control }));
        kept.put((writing, encoders));
        kept.put(target);
        Ok(())
    }
}

struct PartFeeder {
    feeder: Feeder,
    control: Arc<Control>,
}

impl PairReader for PartFeeder {
    /// The coordinator cannot read a rank's control block, so a failure of the encoders is told from here.
    fn take(&self, pairs: &[Pair]) -> Result<()> {
        self.feeder.take(pairs).map_err(|stopped| self.control.failure().map_or(stopped, Into::into))
    }
}

/// Waits until the pairs of the last join are written, and adds the footer.
#[derive(Serialize, Deserialize)]
struct ClosePart;

impl Stage for ClosePart {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        let (writing, encoders) = context.kept.take::<(Arc<Writing>, Encoders)>()?;
        encoders.wait()?;
        writing.sink.write(&writing.output.footer(writing.sink.take_groups())?).map(drop)
    }
}

/// Fails if a write to the rank's part has been lost. The output is the seconds that any sync took.
#[derive(Serialize, Deserialize)]
struct ConfirmPart(SyncPolicy);

impl Stage for ConfirmPart {
    type Output = f64;

    fn run(self, context: &mut StageContext) -> Result<f64> {
        context.kept.get::<Target>()?.confirm(self.0)
    }
}

/// Gives the rank's part its name, if it has one.
#[derive(Serialize, Deserialize)]
pub struct PublishPart;

impl Stage for PublishPart {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        context.kept.take::<Target>().map_or(Ok(()), Target::publish)
    }
}
