//! Users' own tables: their flags, resident relations, and joins that hand back rows.

mod destination;
mod join;
mod loading;
mod options;
mod parts;
mod resident;

use std::path::Path;

use anyhow::{Result, ensure};
use ljcoord_protocol::report::{Report, Transport};
use ljcoord_tables::{Kind, Table, Unanswerable};
pub use options::Options;
#[cfg(feature = "mpi")]
pub use parts::store;
pub use resident::Command;
use serde_json::Value;

use crate::cli::{Machine, Misuse, Run};
use crate::plans::Algorithm;
use crate::session::Session;

/// Whether the flags ask for more than a count over generated data or SOSD files.
pub fn wanted(options: &Run) -> bool {
    options.tables != Options::default() || options.r.iter().chain(&options.s).any(|path| is_table(path))
}

fn is_table(path: &Path) -> bool {
    resident::name_in(path).is_some() || ljcoord_tables::is_table(path)
}

/// Whether the rows go to standard output, and so the report to standard error.
pub fn takes_standard_output(options: &Run) -> bool {
    options.tables.output.as_deref().is_some_and(destination::is_standard_output)
}

pub fn run(machine: &Machine, algorithm: &Algorithm, options: &Run) -> Result<Report> {
    match machine.transport {
        Transport::Shm => join::run(machine, algorithm, options),
        Transport::Mpi => parts::run(machine, algorithm, options),
    }
    .map_err(as_misuse)
}

/// Loads the inputs for `compare`, which only counts, and returns their rows, NULL keys included.
pub fn load_for_counting(
    session: &mut Session,
    machine: &Machine,
    algorithm: &Algorithm,
    options: &Run,
) -> Result<[usize; 2]> {
    ensure!(machine.transport == Transport::Shm, Misuse(parts::REFUSAL.into()));
    ensure!(
        options.tables.output.is_none() && options.tables.kind() == Kind::Inner,
        Misuse("only `run` takes --output and --how; leave them out to count the matches".into())
    );
    let loaded = loading::load(session, machine, algorithm, options).map_err(as_misuse)?;
    Ok(loaded.tables.each_ref().map(Table::rows))
}

/// Makes a report count all `rows` of the tables, also those whose keys can match nothing.
pub fn count_all_rows(report: &mut Report, rows: [usize; 2]) {
    [report.r_rows, report.s_rows] = rows;
    report.throughput = (report.r_rows + report.s_rows) as f64 / report.seconds;
}

/// The text and the JSON to print.
pub fn execute(command: Command) -> Result<(String, Value)> {
    resident::execute(command).map_err(as_misuse)
}

fn as_misuse(error: anyhow::Error) -> anyhow::Error {
    if error.is::<Unanswerable>() { Misuse(error.root_cause().to_string()).into() } else { error }
}
