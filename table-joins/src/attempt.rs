//! What all phases of one attempt at a join share: the tables, those who handle their cells, and the clock.

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use anyhow::Result;
use ljcoord_engine::cluster::Cluster;
use ljcoord_engine::events::{Event, Events};
use ljcoord_engine::job::Machine;
use ljcoord_engine::session::Session;
use ljcoord_joins::Executor;
use ljcoord_kernels::Side;
use ljcoord_protocol::report::Stage;
use ljcoord_rows::Control;
use ljcoord_rows::order::Borders;
use ljcoord_tables::Remarks;
use ljcoord_worker::Pool;

use crate::TableJob;
use crate::destination::Target;
use crate::handlers::{Caller, Handlers, Workers};
use crate::opening::Tables;

/// What stays the same from one attempt to the next.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub machine: &'a Machine,
    pub job: &'a TableJob,
    /// Without it, the rows are only counted.
    pub target: Option<&'a Target>,
    /// When the tables began to be opened.
    pub started: Instant,
    /// The threads of this process, if they handle the cells.
    pub own_threads: Option<&'a Pool>,
    /// The ranks of a host join at the same time, and each plans its threads for only so many of the free bytes.
    pub share_of_host: u64,
    /// In a join on order, those by which this rank has received its rows.
    pub borders: Option<&'a Borders>,
    /// If this process is a rank that joins its share: its number, and where it announces a very large result.
    pub rank: Option<(usize, &'a Events)>,
}

impl<'a> Request<'a> {
    pub fn new(machine: &'a Machine, job: &'a TableJob) -> Self {
        Self {
            machine,
            job,
            target: None,
            started: Instant::now(),
            own_threads: None,
            share_of_host: u64::MAX,
            borders: None,
            rank: None,
        }
    }

    /// Whether rows with cells of both tables are written, as they are not by a count or a semi join.
    pub fn writes_pairs(&self) -> bool {
        self.target.is_some() && self.job.kind.has_pairs()
    }
}

pub struct Attempt<'a> {
    pub request: Request<'a>,
    pub tables: &'a mut Tables,
    pub handlers: Box<dyn Handlers + 'a>,
    pub control: Arc<Control>,
    pub events: Events,
    /// The time spent on starting the workers.
    pub start_seconds: f64,
}

impl Attempt<'_> {
    /// Has the handlers open the tables, and does `work`. If that fails, the error is the one that the first
    /// thread to fail has met, and any workers that had the tables are gone.
    pub fn run<T>(
        session: &mut Session,
        request: Request,
        tables: &mut Tables,
        work: &mut dyn FnMut(&mut Attempt) -> Result<T>,
    ) -> Result<T> {
        let starting = Instant::now();
        session.start(request.machine, &request.job.job)?;
        let start_seconds = starting.elapsed().as_secs_f64();
        let events = session.events().clone();
        let mut handlers: Box<dyn Handlers> = match request.own_threads {
            Some(pool) => Box::new(Caller::new(session, pool.shared())),
            None => Box::new(Workers(session)),
        };
        let control = handlers.open_tables(tables)?;
        let mut attempt = Attempt { request, tables, handlers, control, events, start_seconds };
        work(&mut attempt).map_err(|error| {
            attempt.handlers.give_up();
            let cause = attempt.control.failure().map_or(error, Into::into);
            attempt.control.abandon();
            cause
        })
    }

    /// The engine's workers, which join the keys and keep the clock.
    pub fn cluster(&mut self) -> &mut Cluster {
        self.handlers.session().cluster()
    }

    /// The nodes that handle the cells.
    pub fn nodes(&mut self) -> &mut dyn Executor {
        self.handlers.nodes()
    }

    /// Whether the job is too small to be worth watching its progress or its memory.
    pub fn is_tiny(&self) -> bool {
        self.handlers.find_tiny(self.tables)
    }

    /// The time since the tables began to be opened, without that for starting the workers.
    pub fn load_seconds(&self) -> f64 {
        self.request.started.elapsed().as_secs_f64() - self.start_seconds
    }

    /// Does `work` on the clock, as one stage.
    pub fn timed<T>(
        &mut self,
        name: &'static str,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Stage)> {
        self.cluster().start_clock();
        let output = work(self)?;
        self.cluster().end_stage(name);
        let whole = self.cluster().take_stages().into_iter().reduce(Stage::plus).expect("a stage has ended");
        Ok((output, Stage { name, ..whole }))
    }

    /// Does `work`, which runs stages over about `rows` rows, and meanwhile tells how far they are.
    pub fn with_progress<T>(
        &mut self,
        activity: String,
        rows: Option<u64>,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut work = Some(work);
        let mut output = None;
        self.watch(activity, rows, &mut |attempt| output = work.take().map(|work| work(attempt)));
        output.expect("the work was done")
    }

    /// This is apart from [`with_progress`](Self::with_progress) so that the code for a thread is compiled once.
    fn watch(&mut self, activity: String, rows: Option<u64>, work: &mut dyn FnMut(&mut Self)) {
        const INTERVAL: Duration = Duration::from_millis(200);
        self.control.begin_stage();
        self.events.activity(activity);
        // Ranks count in memory of their own, and a tiny join is over at once.
        if !self.nodes().environment().shares_memory() || self.is_tiny() {
            return work(self);
        }
        let events = self.events.clone();
        let control = self.control.clone();
        let (working, done) = channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                events.send(Event::Progress { rows: 0, of: rows });
                while done.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    events.send(Event::Progress { rows: control.progress(), of: rows });
                }
            });
            let _ends_the_thread = working;
            work(self)
        })
    }

    /// Tells the user what one whole pass over a table has skipped or assumed.
    pub fn note(&self, side: Side, remarks: Remarks) {
        let events = &self.events;
        self.tables.inputs[side].opened.report(remarks, &|note| events.note(note));
    }
}
