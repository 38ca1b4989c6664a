//! Users' own tables: resident relations, and joins that hand back rows.
//!
//! The workers do all the work on cells, with the stages of [`ljcoord_rows`]. The coordinator opens the
//! tables, decides how their keys compare and which way the rows take, and writes the output's two ends.
//!
//! ```text
//! opening -> scanning -+-> small_table                      one table is streamed past a small one
//!                      +-> keys -> large_tables -> writing   the job's join finds the pairs
//!                      +-> ranks                             rows go to their ranks, which each do the above
//! ```

mod destination;
mod explain;
mod keys;
mod large_tables;
mod opening;
mod parts;
#[cfg(feature = "mpi")]
mod ranks;
pub mod resident;
mod scanning;
mod small_table;
mod tally;
mod writing;

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use destination::Target;
use large_tables::Expect;
use ljcoord_errors::Error;
use ljcoord_joins::Executor;
use ljcoord_protocol::report::{Report, Transport};
use ljcoord_rows::Control;
use ljcoord_rows::open::Open;
use ljcoord_tables::{Kind, Selection};
use ljcoord_worker::StageTable;
use opening::Tables;
#[cfg(feature = "mpi")]
pub use parts::open_store;
#[cfg(feature = "mpi")]
pub use ranks::prepare_rank;
pub use tally::RowCounts;

use super::Session;
use crate::cluster::Cluster;
use crate::job::tables::TableOptions;
use crate::job::{Job, Machine};

pub(super) fn stages(table: &mut StageTable) {
    ljcoord_rows::stages(table);
    #[cfg(feature = "mpi")]
    ranks::stages(table);
}

/// One attempt at a join of tables, on workers that have opened them.
struct TableJoin<'a> {
    session: &'a mut Session,
    request: Request<'a>,
    tables: &'a mut Tables,
    control: Arc<Control>,
    /// The result's columns as the workers hold their cells, once they hold any.
    selection: Option<Selection>,
    /// The time spent on starting the workers.
    start_seconds: f64,
    /// Whether the rows with equal keys have been brought to one node.
    keys_are_with_owners: bool,
}

#[derive(Clone, Copy)]
struct Request<'a> {
    machine: &'a Machine,
    job: &'a Job,
    options: &'a TableOptions,
    /// Without it, the rows are only counted.
    target: Option<&'a Target>,
    /// When the tables began to be opened.
    started: Instant,
}

impl TableJoin<'_> {
    fn cluster(&mut self) -> &mut Cluster {
        self.session.cluster.as_mut().expect("the workers were started")
    }

    fn workers(&mut self) -> &mut dyn Executor {
        self.cluster()
    }
}

/// Has the workers open the tables, and does `work`. If that fails, the workers are gone, and the error is
/// the one that the first thread to fail has met.
fn attempt<T>(
    session: &mut Session,
    request: Request,
    tables: &mut Tables,
    work: impl FnOnce(&mut TableJoin) -> Result<T>,
) -> Result<T> {
    let (descriptor, control) = Control::create()?;
    let starting = Instant::now();
    let cluster = session.start(request.machine, request.job)?;
    let start_seconds = starting.elapsed().as_secs_f64();
    cluster.forget_relations()?;
    let shares_control = cluster.environment().shares_memory();
    let open = Open {
        tables: tables.inputs.as_ref().map(|input| input.description()),
        key_columns: tables.key_columns.clone(),
        shares_control,
    };
    cluster.hand_over(shares_control.then_some(&descriptor), open)?;
    let mut join = TableJoin {
        session,
        request,
        tables,
        control: Arc::new(control),
        selection: None,
        start_seconds,
        keys_are_with_owners: false,
    };
    work(&mut join).map_err(|error| {
        join.session.stop();
        join.control.failure().map_or(error, Into::into)
    })
}

pub(super) fn run(session: &mut Session, machine: &Machine, job: &Job) -> Result<Report> {
    let started = Instant::now();
    let options = &job.tables.clone().unwrap_or_default();
    if let Some(output) = &options.output {
        job.check_can_list(machine)?;
        destination::check_all(output, machine, job)?;
    }
    if machine.transport == Transport::Mpi && parts::pairs_file(job).is_some() {
        return parts::run(session, machine, job);
    }
    // The same table may be on both sides, and be read more than once.
    session.events = session.events.clone().without_repeats();
    let mut tables = Tables::open(job, options, &session.events)?;
    let request = Request { machine, job, options, target: None, started };
    let report = match (machine.transport, &options.output) {
        #[cfg(feature = "mpi")]
        (Transport::Mpi, _) => attempt(session, request, &mut tables, ranks::run)?,
        (_, None) => run_on_one_host(session, request, &mut tables)?,
        (_, Some(output)) => {
            let target = Target::open(output, &output.path)?;
            let report = run_on_one_host(session, Request { target: Some(&target), ..request }, &mut tables)?;
            target.publish()?;
            report
        }
    };
    explain::missing_partners(&tables, &report, &session.events)?;
    Ok(report)
}

/// Each way that turns out not to suit the data gives up before it has written anything.
fn run_on_one_host(session: &mut Session, request: Request, tables: &mut Tables) -> Result<Report> {
    if let Some(small) = small_table::find(request, tables)
        && let Some(report) = attempt(session, request, tables, |join| join.stream_past(small))?
    {
        return Ok(report);
    }
    for expect in [Expect::FewPairs, Expect::ManyPairs] {
        if let Some(report) = attempt(session, request, tables, |join| join.join_large_tables(expect))? {
            return Ok(report);
        }
    }
    unreachable!("a join that expects many pairs takes any number")
}

/// Loads the inputs of a comparison, which only counts.
pub(super) fn load_for_counting(session: &mut Session, machine: &Machine, job: &Job) -> Result<RowCounts> {
    let started = Instant::now();
    let options = &job.tables.clone().unwrap_or_default();
    ensure!(
        machine.transport == Transport::Shm,
        Error::usage("across MPI ranks only `run` takes tables; run each join in turn")
    );
    ensure!(
        options.output.is_none() && options.kind == Kind::Inner,
        Error::usage("only `run` takes --output and --how; leave them out to count the matches")
    );
    session.events = session.events.clone().without_repeats();
    let mut tables = Tables::open(job, options, &session.events)?;
    attempt(session, Request { machine, job, options, target: None, started }, &mut tables, |join| {
        join.scan_all_keys()?;
        join.mark_by_lookup()?;
        join.load_tuples(0.0)?;
        join.count_marks()
    })
}
