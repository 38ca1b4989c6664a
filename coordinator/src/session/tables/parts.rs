//! The row numbers of an inner join of keys, across MPI ranks. No rows have to travel for this: each rank
//! writes the pairs that it finds in the join to a part of its own.

use anyhow::Result;
use ljcoord_protocol::PairOrder;
use ljcoord_protocol::report::Report;
use ljcoord_tables::Kind;

use crate::job::tables::{Columns, Reading, RowOutput, is_table};
use crate::job::{Job, Machine};
use crate::session::{Listing, Session};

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
    session.measure(job, Some(Listing { order: PairOrder::ByKey, deliver: &mut |_| Ok(()) }))
}

/// A stream for a rank's pairs, and the thread that writes them to its part.
#[cfg(feature = "mpi")]
pub fn open_store(job: &Job, rank: usize, ranks: usize) -> Result<ljcoord_worker::ranks::PairStore> {
    use anyhow::Context;

    let output = pairs_file(job).context("the job writes no pairs")?.clone();
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    ljcoord_shm::process::widen(&theirs);
    let write = move || write_part(&output, rank, ranks, ours).with_context(|| format!("rank {rank}"));
    Ok(ljcoord_worker::ranks::PairStore { stream: theirs.into(), writer: std::thread::spawn(write) })
}

#[cfg(feature = "mpi")]
fn write_part(
    file: &RowOutput,
    rank: usize,
    ranks: usize,
    pairs: std::os::unix::net::UnixStream,
) -> Result<()> {
    use std::sync::Arc;

    use ljcoord_kernels::PerSide;
    use ljcoord_rows::Control;
    use ljcoord_rows::write::{Encoders, Sink, Writing};
    use ljcoord_tables::{Heading, Output, Selection, Source};
    use ljcoord_worker::PairReader;

    use super::destination::Target;

    let target = Target::open_part(file, rank, ranks)?;
    let no_cells = &Heading::default();
    let writing = Arc::new(Writing {
        output: Output::new(PerSide::both(no_cells), &Selection::row_numbers(Kind::Inner), target.format)?,
        sink: Sink::new(
            target.file()?,
            target.destination.clone(),
            Arc::new(Control::private(Default::default())),
        ),
        held: PerSide::from_fn(|_| Source::new(no_cells, Vec::new())),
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
    target.publish()
}
