//! The parts of an output that the ranks of an MPI job write. No part gets its name before all are whole.
//!
//! For the row numbers of an inner join of keys, no rows have to travel: each rank writes the pairs that it
//! finds in the join. [`super::ranks`] makes the parts of all other joins.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Context, Result};
use ljcoord_datasets::SyncPolicy;
use ljcoord_joins::Executor;
use ljcoord_kernels::PerSide;
use ljcoord_protocol::PairOrder;
use ljcoord_protocol::report::Report;
use ljcoord_rows::Control;
use ljcoord_rows::allowance::Allowance;
use ljcoord_rows::write::{Encoders, Sink, Writing};
use ljcoord_tables::{Heading, Kind, Output, Selection, Source};
use ljcoord_worker::ranks::PairStore;
use ljcoord_worker::{PairReader, Stage, StageContext, StageTable};
use serde::{Deserialize, Serialize};

use super::destination::Target;
use crate::job::tables::{Columns, Reading, RowOutput, is_table};
use crate::job::{Job, Machine};
use crate::session::{Listing, Session};

pub(super) fn stages(table: &mut StageTable) {
    table.add::<ConfirmPart>().add::<PublishPart>();
}

/// This rank's part, from when it is written until it gets its name.
pub(super) fn own_part() -> MutexGuard<'static, Option<Target>> {
    static PART: Mutex<Option<Target>> = Mutex::new(None);
    PART.lock().expect("a panic ends the process")
}

/// Fails if a write to the rank's part has been lost. The output is the seconds that any sync took.
#[derive(Serialize, Deserialize)]
struct ConfirmPart(SyncPolicy);

impl Stage for ConfirmPart {
    type Output = f64;

    fn run(self, _: &mut StageContext) -> Result<f64> {
        own_part().as_ref().context("the rank has written no part")?.confirm(self.0)
    }
}

/// Gives the rank's part its name, if it has one.
#[derive(Serialize, Deserialize)]
pub(super) struct PublishPart;

impl Stage for PublishPart {
    type Output = ();

    fn run(self, _: &mut StageContext) -> Result<()> {
        own_part().take().map_or(Ok(()), Target::publish)
    }
}

/// The job's output, if it asks for the row numbers of an inner join and for nothing else of tables.
pub fn pairs_file(job: &Job) -> Option<&RowOutput> {
    let options = job.tables.as_ref()?;
    let output = options.output.as_ref()?;
    let is_plain = options.kind == Kind::Inner
        && options.reading == Reading::default()
        && !(options.in_order_of_r || options.unique.r || options.unique.s);
    (is_plain && output.columns == Columns::RowNumbers && !job.inputs.paths().any(is_table)).then_some(output)
}

pub fn run(session: &mut Session, machine: &Machine, job: &Job) -> Result<Report> {
    session.open(machine, job)?;
    // Each rank stores its own pairs, so none is delivered here.
    let mut report =
        session.measure(job, Some(Listing { order: PairOrder::ByKey, deliver: &mut |_| Ok(()) }))?;
    let ranks: &mut dyn Executor = session.cluster.as_mut().expect("the ranks have just joined");
    report.sync_seconds = ranks.ask("sync", ConfirmPart(job.sync))?.into_iter().fold(0.0, f64::max);
    ranks.ask("finish", PublishPart)?;
    Ok(report)
}

/// A stream for a rank's pairs, and the thread that writes them to its part.
pub fn open_store(job: &Job, rank: usize, ranks: usize) -> Result<PairStore> {
    let output = pairs_file(job).context("the job writes no pairs")?.clone();
    let (ours, theirs) = UnixStream::pair()?;
    ljcoord_shm::process::widen(&theirs);
    let write = move || write_part(&output, rank, ranks, ours).with_context(|| format!("rank {rank}"));
    Ok(PairStore { stream: theirs.into(), writer: std::thread::spawn(write) })
}

fn write_part(file: &RowOutput, rank: usize, ranks: usize, pairs: UnixStream) -> Result<()> {
    let target = Target::open_part(file, rank, ranks)?;
    let no_cells = &Heading::default();
    let writing = Arc::new(Writing {
        output: Output::new(PerSide::both(no_cells), &Selection::row_numbers(Kind::Inner), target.format)?,
        sink: Sink::new(
            target.file.clone(),
            target.destination.clone(),
            Arc::new(Control::private(Default::default())),
        ),
        held: PerSide::from_fn(|_| Source::new(no_cells, Vec::new())),
        allowance: Allowance::FULL,
    });
    writing.sink.write(&writing.output.header())?;
    let (feeder, encoders) =
        Encoders::start(writing.clone(), std::thread::available_parallelism()?.get(), Some(0))?;
    let listing = Listing { order: PairOrder::ByKey, deliver: &mut |pairs| feeder.take(pairs) };
    let relayed = crate::cluster::relay(&[pairs], listing);
    drop(feeder);
    // If the encoders have failed, their error is the cause of any that the relay gave.
    encoders.wait().and(relayed)?;
    writing.sink.write(&writing.output.footer(writing.sink.take_groups())?)?;
    *own_part() = Some(target);
    Ok(())
}
