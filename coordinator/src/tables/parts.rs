//! `--pairs` across MPI ranks: each writes the pairs that it finds to a part of its own.

use std::path::{Path, PathBuf};

use anyhow::Result;
use ljcoord_protocol::report::Report;
use ljcoord_tables::Format;

use super::{destination, is_table};
use crate::cli::{Machine, Misuse, Run};
use crate::engine::ranks;
use crate::plans::Algorithm;
use crate::session::{Listing, Session};

pub const REFUSAL: &str = "tables are decoded and gathered in one process; across MPI ranks, join generated \
    data or SOSD files, and write an inner join with `run --pairs --output FILE`";

/// `pairs.csv.gz` becomes `pairs-00001-of-00004.csv.gz`.
fn part(path: &Path, rank: usize, ranks: usize) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let (stem, endings) = name.split_at(name.find('.').unwrap_or(name.len()));
    path.with_file_name(format!("{stem}-{rank:05}-of-{ranks:05}{endings}"))
}

/// The output's name and format, if the flags ask for nothing but pairs.
fn output(options: &Run) -> Result<(&Path, Format)> {
    let flags = &options.tables;
    let has_table = options.r.iter().chain(&options.s).any(|path| is_table(path));
    let path = flags.output.as_deref().filter(|path| !destination::is_standard_output(path));
    let path = path.filter(|_| flags.only_pairs() && !has_table).ok_or(Misuse(REFUSAL.into()))?;
    Ok((path, Format::of(path, flags.compression, flags.escape_formulas)?))
}

pub fn run(machine: &Machine, algorithm: &Algorithm, options: &Run) -> Result<Report> {
    let ((path, _), count) = (output(options)?, ranks(machine).len());

    (0..count).try_for_each(|rank| destination::check(&part(path, rank, count), options))?;
    let mut session = Session::new();
    session.open(machine, algorithm, options)?;
    // No pair comes here.
    let report =
        session.measure(algorithm, options, Some(Listing { ordered: true, deliver: &mut |_| Ok(()) }))?;
    session.finish(options)?;
    Ok(report)
}

/// A stream for a rank's pairs, and the thread that writes them to its part.
#[cfg(feature = "mpi")]
pub fn store(
    options: &Run,
    rank: usize,
    ranks: usize,
) -> Result<(std::os::fd::OwnedFd, std::thread::JoinHandle<Result<()>>)> {
    use ljcoord_tables::{Kind, Selection, Table, Writer};

    let (path, format) = output(options)?;
    let (path, (ours, theirs)) = (part(path, rank, ranks), std::os::unix::net::UnixStream::pair()?);
    ljcoord_shm::process::widen(&theirs);
    let write = move || {
        let streams = [ours];
        let written = destination::write(&path, |out| {
            let no_cells = || Table::from_source(String::new(), &ljcoord_datasets::Source::Keys(Vec::new()));
            let mut writer =
                Writer::new([no_cells()?, no_cells()?], Selection::row_numbers(Kind::Inner), format, out)?;
            crate::engine::relay(
                &streams,
                Listing { ordered: true, deliver: &mut |pairs| writer.write(pairs) },
            )?;
            writer.finish()
        });
        // Said before the stream closes, as that ends a rank which is still joining.
        written.inspect_err(|error| eprintln!("error: rank {rank}: {error:#}"))
    };
    Ok((theirs.into(), std::thread::spawn(write)))
}
