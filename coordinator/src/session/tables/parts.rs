//! Row pairs across MPI ranks: each writes the pairs that it finds to a part of its own.

use std::path::{Path, PathBuf};

use anyhow::Result;
use ljcoord_errors::Error;
use ljcoord_protocol::PairOrder;
use ljcoord_protocol::report::Report;
use ljcoord_tables::Kind;

use super::destination;
use crate::cluster::ranks;
use crate::job::tables::{Columns, OutputFile, Reading, is_table};
use crate::job::{Job, Machine};
use crate::session::{Listing, Session};

pub fn refusal() -> Error {
    Error::usage(
        "tables are decoded and gathered in one process; across MPI ranks, join generated data or SOSD files, \
         and write an inner join with `run --pairs --output FILE`",
    )
}

/// `pairs.csv.gz` becomes `pairs-00001-of-00004.csv.gz`.
fn part(path: &Path, rank: usize, ranks: usize) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let (stem, endings) = name.split_at(name.find('.').unwrap_or(name.len()));
    path.with_file_name(format!("{stem}-{rank:05}-of-{ranks:05}{endings}"))
}

/// The job's output, if it asks for the row numbers of an inner join and for nothing else of tables.
fn pairs_file(job: &Job) -> Result<&OutputFile> {
    let options = job
        .tables
        .as_ref()
        .filter(|options| options.kind == Kind::Inner && options.reading == Reading::default());
    let output = options.and_then(|options| options.output.as_ref());
    let is_file_of_pairs =
        |output: &&OutputFile| output.columns == Columns::RowNumbers && !output.is_standard_output();
    Ok(output.filter(is_file_of_pairs).filter(|_| !job.inputs.paths().any(is_table)).ok_or_else(refusal)?)
}

pub fn run(session: &mut Session, machine: &Machine, job: &Job) -> Result<Report> {
    let output = pairs_file(job)?;
    output.format()?;
    let count = ranks(machine).len();
    (0..count).try_for_each(|rank| destination::check(&part(&output.path, rank, count), job))?;
    session.open(machine, job)?;
    // Each rank stores its own pairs, so none is delivered here.
    session.measure(job, Some(Listing { order: PairOrder::ByKey, deliver: &mut |_| Ok(()) }))
}

/// A stream for a rank's pairs, and the thread that writes them to its part.
#[cfg(feature = "mpi")]
pub fn open_store(job: &Job, rank: usize, ranks: usize) -> Result<ljcoord_worker::ranks::PairStore> {
    use anyhow::Context;
    use ljcoord_datasets::Source;
    use ljcoord_kernels::PerSide;
    use ljcoord_tables::{Selection, Table, Writer};

    let output = pairs_file(job)?;
    let format = output.format()?;
    let path = part(&output.path, rank, ranks);
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    ljcoord_shm::process::widen(&theirs);
    let write = move || {
        let written = destination::to_file(&path, |out| {
            let no_cells =
                PerSide::try_from_fn(|_| Table::from_source(String::new(), &Source::Keys(Vec::new())))?;
            let mut writer = Writer::new(no_cells, Selection::row_numbers(Kind::Inner), format, out)?;
            let listing = Listing { order: PairOrder::ByKey, deliver: &mut |pairs| writer.write(pairs) };
            crate::cluster::relay(&[ours], listing)?;
            writer.finish()
        });
        written.with_context(|| format!("rank {rank}"))
    };
    Ok(ljcoord_worker::ranks::PairStore { stream: theirs.into(), writer: std::thread::spawn(write) })
}
