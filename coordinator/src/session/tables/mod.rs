//! Users' own tables: resident relations, and joins that hand back rows.

mod destination;
mod join;
mod loading;
mod parts;
pub mod resident;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::PerSide;
use ljcoord_protocol::report::{Report, Transport};
use ljcoord_tables::{Kind, Table};
#[cfg(feature = "mpi")]
pub use parts::open_store;

use super::Session;
use crate::job::{Job, Machine};

pub(super) fn run(session: &mut Session, machine: &Machine, job: &Job) -> Result<Report> {
    let options = job.tables.clone().unwrap_or_default();
    match machine.transport {
        Transport::Shm => join::run(session, machine, job, &options),
        Transport::Mpi => parts::run(session, machine, job),
    }
}

/// Loads the inputs of a comparison, which only counts. Returns their rows, NULL keys included.
pub(super) fn load_for_counting(
    session: &mut Session,
    machine: &Machine,
    job: &Job,
) -> Result<PerSide<usize>> {
    let options = job.tables.clone().unwrap_or_default();
    ensure!(machine.transport == Transport::Shm, parts::refusal());
    ensure!(
        options.output.is_none() && options.kind == Kind::Inner,
        Error::usage("only `run` takes --output and --how; leave them out to count the matches")
    );
    Ok(loading::load(session, machine, job, &options)?.tables.as_ref().map(Table::rows))
}
