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
//!
//! Where a table or the result is in the memory of the library's caller, the work on cells is done by a
//! [`Caller`] within this process, and the workers only join the keys.

mod destination;
mod explain;
mod keys;
mod large_tables;
mod memory;
mod opening;
#[cfg(feature = "mpi")]
mod parts;
#[cfg(feature = "mpi")]
mod ranks;
pub mod resident;
mod row_numbers;
mod scanning;
mod selecting;
mod small_table;
mod tally;
mod writing;

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use destination::Target;
use large_tables::Expect;
use ljcoord_errors::Error;
use ljcoord_joins::Executor;
use ljcoord_kernels::PerSide;
use ljcoord_protocol::report::{Report, Transport};
use ljcoord_rows::Control;
use ljcoord_rows::open::{ControlAccess, Open};
use ljcoord_tables::{Kind, Selection};
use ljcoord_worker::{Pool, Stage, StageTable};
use opening::Tables;
#[cfg(feature = "mpi")]
pub use parts::open_store;
#[cfg(feature = "mpi")]
pub use ranks::prepare_rank;
pub use row_numbers::row_numbers;
pub use tally::RowCounts;

use super::Session;
use crate::cluster::{Caller, Cluster};
use crate::job::tables::TableOptions;
use crate::job::{Job, Machine};

pub(super) fn stages(table: &mut StageTable) {
    ljcoord_rows::stages(table);
    #[cfg(feature = "mpi")]
    ranks::stages(table);
    #[cfg(feature = "mpi")]
    parts::stages(table);
}

/// One attempt at a join of tables, on workers that have opened them.
struct TableJoin<'a> {
    session: &'a mut Session,
    /// If this is there, it does the work on cells in place of the workers.
    caller: Option<Caller>,
    request: Request<'a>,
    tables: &'a mut Tables,
    control: Arc<Control>,
    /// The result's columns as the workers hold their cells, once they hold any.
    selection: Option<Selection>,
    /// The time spent on starting the workers.
    start_seconds: f64,
    /// The rows of each node, once those with equal keys have been brought together. Until then it is empty.
    owned_rows: Vec<PerSide<u64>>,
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
    /// The threads of this process, if they do the work on cells.
    own_threads: Option<&'a Pool>,
    /// The ranks of a host join at the same time, and each plans its threads for only so many of the free bytes.
    share_of_host: u64,
}

impl<'a> Request<'a> {
    fn new(machine: &'a Machine, job: &'a Job, options: &'a TableOptions) -> Self {
        Self {
            machine,
            job,
            options,
            target: None,
            started: Instant::now(),
            own_threads: None,
            share_of_host: u64::MAX,
        }
    }
}

impl TableJoin<'_> {
    fn cluster(&mut self) -> &mut Cluster {
        self.session.cluster.as_mut().expect("the workers were started")
    }

    /// The nodes that do the work on cells.
    fn workers(&mut self) -> &mut dyn Executor {
        match &mut self.caller {
            Some(caller) => caller,
            None => self.session.cluster.as_mut().expect("the workers were started"),
        }
    }

    /// Runs a stage on those nodes, with a descriptor for it to take.
    fn hand_over(
        &mut self,
        descriptor: Option<OwnedFd>,
        stage: impl Stage<Output = ()> + Clone,
    ) -> Result<()> {
        match &mut self.caller {
            Some(caller) => caller.hand_over(descriptor, stage),
            None => self.cluster().hand_over(descriptor.as_ref(), stage),
        }
    }

    /// Whether the job is too small to be worth watching its progress or its memory.
    fn is_tiny(&self) -> bool {
        self.caller.is_some() && self.tables.are_tiny()
    }

    fn open(&mut self, control: Option<OwnedFd>) -> Result<()> {
        let shares_memory = self.cluster().environment().shares_memory();
        let (access, descriptor) = match self.caller {
            Some(_) => (ControlAccess::Direct(self.control.clone()), None),
            None if shares_memory => (ControlAccess::ByDescriptor, control),
            None => (ControlAccess::Own, None),
        };
        let tables = self.tables.inputs.as_ref().map(|input| input.description());
        self.hand_over(
            descriptor,
            Open { tables, key_columns: self.tables.key_columns.clone(), control: access },
        )
    }
}

/// Has the workers open the tables, and does `work`. If that fails, the error is the one that the first thread
/// to fail has met, and the workers that had the tables are gone.
fn attempt<T>(
    session: &mut Session,
    request: Request,
    tables: &mut Tables,
    work: impl FnOnce(&mut TableJoin) -> Result<T>,
) -> Result<T> {
    let (descriptor, control) = match request.own_threads {
        Some(_) => (None, Control::private(session.events.interrupt.clone())),
        None => Control::create().map(|(descriptor, control)| (Some(descriptor), control))?,
    };
    let starting = Instant::now();
    let cluster = session.start(request.machine, request.job)?;
    let start_seconds = starting.elapsed().as_secs_f64();
    let caller = request.own_threads.map(|pool| Caller::new(cluster, pool.shared()));
    // Where the workers only join the keys, the areas of their last join may serve again.
    if caller.is_none() {
        cluster.forget_relations()?;
    }
    let mut join = TableJoin {
        session,
        caller,
        request,
        tables,
        control: Arc::new(control),
        selection: None,
        start_seconds,
        owned_rows: Vec::new(),
    };
    join.open(descriptor)?;
    work(&mut join).map_err(|error| {
        if join.caller.is_none() {
            join.session.stop();
        }
        let cause = join.control.failure().map_or(error, Into::into);
        join.control.abandon();
        cause
    })
}

pub(super) fn run(session: &mut Session, machine: &Machine, job: &Job) -> Result<Report> {
    let options = &job.tables.clone().unwrap_or_default();
    if let Some(output) = &options.output {
        job.check_can_list(machine)?;
        destination::check_all(output, machine, job)?;
    }
    #[cfg(feature = "mpi")]
    if machine.transport == Transport::Mpi && parts::pairs_file(job).is_some() {
        return parts::run(session, machine, job);
    }
    // A library keeps off rayon's global pool, whose threads a forked child would wait for in vain.
    let own_pool = machine.is_embedded.then(|| session.start(machine, job)?.own_pool()).transpose()?;
    let own_threads = own_pool.as_ref().filter(|_| job.needs_callers_memory());
    let request = Request { own_threads, ..Request::new(machine, job, options) };
    // The same table may be on both sides, and be read more than once.
    session.events = session.events.clone().without_repeats();
    let open = || Tables::open(job, options, machine.admission, &session.events);
    let reads_only_frames = job.inputs.has_frames() && job.inputs.paths().next().is_none();
    let mut tables = match own_pool.as_ref().filter(|_| !reads_only_frames) {
        Some(pool) => pool.install(open)?,
        None => open()?,
    };
    let report = match (machine.transport, &options.output) {
        #[cfg(feature = "mpi")]
        (Transport::Mpi, _) => attempt(session, request, &mut tables, ranks::run)?,
        (_, None) => run_on_one_host(session, request, &mut tables)?,
        (_, Some(output)) => {
            let target = Target::open(output)?;
            let report = run_on_one_host(session, Request { target: Some(&target), ..request }, &mut tables)?;
            target.publish()?;
            report
        }
    };
    explain::missing_partners(&tables, &report, &session.events)?;
    // No later job could use the cells that the workers hold.
    if machine.is_embedded && own_threads.is_none() {
        session.free_memory()?;
    }
    Ok(report)
}

/// Each way that turns out not to suit the data gives up before it has written anything.
fn run_on_one_host(session: &mut Session, request: Request, tables: &mut Tables) -> Result<Report> {
    if let Some(small) = small_table::find(request, tables)
        && let Some(report) = small_table::run(session, request, tables, small)?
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
    let options = &job.tables.clone().unwrap_or_default();
    let request = Request::new(machine, job, options);
    ensure!(
        machine.transport == Transport::Shm,
        Error::usage("across MPI ranks only `run` takes tables; run each join in turn")
    );
    ensure!(
        options.output.is_none() && options.kind == Kind::Inner,
        Error::usage("only `run` takes --output and --how; leave them out to count the matches")
    );
    session.events = session.events.clone().without_repeats();
    let mut tables = Tables::open(job, options, machine.admission, &session.events)?;
    attempt(session, request, &mut tables, |join| {
        join.scan_all_keys()?;
        join.mark_by_lookup()?;
        join.load_tuples(0.0)?;
        join.count_marks()
    })
}
