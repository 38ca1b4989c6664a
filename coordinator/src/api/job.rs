//! A join with its inputs and its settings, as the caller puts it together.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ljcoord_errors::Interrupt;
use ljcoord_kernels::{PerSide, Side};

use super::{Error, Event, settings};
use crate::events::Events;
use crate::job::{self, Origin, names};

/// One join: its algorithm, its two relations R and S, and its settings. Whatever is not set has the default
/// of `ljcoord run`, so a new job counts the matches of 16M generated keys with 16M others.
///
/// ```
/// # ljcoord::init();
/// # let mut engine = ljcoord::Engine::builder().start()?;
/// let job = ljcoord::Job::new("blsj")?
///     .generated("zipf", 20_000)?
///     .set("theta", 0.5)?
///     .set("sorter", "bitonic")?
///     .set("verify", true)?;
/// assert_eq!(engine.run(&job)?.matches(), 20_000);
/// # Ok::<(), ljcoord::Error>(())
/// ```
#[derive(Clone)]
pub struct Job {
    pub(super) inner: job::Job,
    pub(super) tables: PerSide<Option<Table>>,
    pub(super) permute: bool,
    #[cfg(feature = "tables")]
    pub(super) output: super::tables::OutputChoices,
    /// The names of the settings that were made, each as often as it was.
    pub(super) given: Vec<&'static str>,
    pub(super) events: Events,
}

/// R or S. A path converts into one, and may name whatever `--r` takes: a table's file, a folder or pattern
/// of parts, a SOSD file or a resident relation.
#[derive(Clone, Debug)]
pub struct Table(pub(super) job::Table);

impl<P: Into<PathBuf>> From<P> for Table {
    fn from(path: P) -> Self {
        Self(job::Table::File(path.into()))
    }
}

impl Job {
    /// A job for `auto`, `blsj`, or any other join that `ljcoord list` prints.
    pub fn new(algorithm: &str) -> Result<Self, Error> {
        let join = names::choose(&names::joins(), algorithm)
            .map_err(|why| Error::usage(format!("cannot run the join '{algorithm}': {why}")))?;
        Ok(Self {
            inner: job::Job::new(join),
            tables: PerSide::default(),
            permute: false,
            #[cfg(feature = "tables")]
            output: Default::default(),
            given: Vec::new(),
            events: Events::ignored(),
        })
    }

    /// Joins two generated relations of `rows` keys each.
    pub fn generated(self, dataset: &str, rows: usize) -> Result<Self, Error> {
        self.set("dataset", dataset)?.set("size", rows)
    }

    /// The left table. Without an S, it is joined with itself.
    ///
    /// ```
    /// # ljcoord::init();
    /// # let mut engine = ljcoord::Engine::builder().start()?;
    /// # let folder = tempfile::tempdir()?;
    /// let (r, s) = (folder.path().join("r.csv"), folder.path().join("s.csv"));
    /// std::fs::write(&r, "id\n1\n2\n")?;
    /// std::fs::write(&s, "id\n2\n2\n3\n")?;
    /// assert_eq!(engine.run(&ljcoord::Job::new("auto")?.r(r).s(s))?.matches(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn r(mut self, table: impl Into<Table>) -> Self {
        self.set_table(Side::R, table.into());
        self
    }

    /// The right table. [`Job::r`] has an example.
    pub fn s(mut self, table: impl Into<Table>) -> Self {
        self.set_table(Side::S, table.into());
        self
    }

    fn set_table(&mut self, side: Side, table: Table) {
        self.given.push(PerSide { r: "r", s: "s" }[side]);
        self.tables[side] = Some(table);
    }

    /// Any setting of `ljcoord run`, by its flag's name without the dashes, and with the flag's values.
    /// A switch takes `true` or `false`. To repeat a flag, call this again.
    pub fn set(mut self, name: &str, value: impl Display) -> Result<Self, Error> {
        settings::set_for_job(&mut self, name, &value.to_string()).map(|()| self)
    }

    /// Has `receive` told what happens while the job runs. Any thread may call it.
    ///
    /// ```
    /// # ljcoord::init();
    /// # let mut engine = ljcoord::Engine::builder().start()?;
    /// let (sender, events) = std::sync::mpsc::channel();
    /// let job = ljcoord::Job::new("phj")?.generated("unif", 1000)?.on_event(move |event| _ = sender.send(event));
    /// engine.run(&job)?;
    /// assert!(events.try_iter().any(|event| event == ljcoord::Event::Activity("loading".into())));
    /// # Ok::<(), ljcoord::Error>(())
    /// ```
    pub fn on_event(self, receive: impl Fn(Event) + Send + Sync + 'static) -> Self {
        let events = Events::new(move |event| {
            super::engine::CallersPanic::around(|| Event::of(event).into_iter().for_each(&receive))
        });
        Self { events: events.interrupted_by(self.events.interrupt.clone()), ..self }
    }

    /// Ends the job once any thread sets `flag`. The next job starts new workers.
    ///
    /// ```
    /// # use std::sync::{Arc, atomic::{AtomicBool, Ordering}};
    /// # ljcoord::init();
    /// # let mut engine = ljcoord::Engine::builder().start()?;
    /// let flag = Arc::new(AtomicBool::new(false));
    /// let job = ljcoord::Job::new("blsj")?.generated("unif", 1000)?.set("repeat", 1_000_000)?;
    /// let job = job.interrupted_by(flag.clone());
    /// std::thread::spawn(move || flag.store(true, Ordering::Relaxed));
    /// assert_eq!(engine.run(&job).unwrap_err().kind(), ljcoord::ErrorKind::Interrupted);
    /// # Ok::<(), ljcoord::Error>(())
    /// ```
    pub fn interrupted_by(self, flag: Arc<AtomicBool>) -> Self {
        Self { events: self.events.clone().interrupted_by(Interrupt(Some(flag))), ..self }
    }

    /// The job as a session takes it, unless its settings contradict each other.
    pub(super) fn resolved(&self) -> Result<job::Job, Error> {
        settings::check_together(&self.given)?;
        let mut job = self.inner.clone();
        if let Some(Table(r)) = self.tables.r.clone() {
            job.inputs.origin = self.origin(r)?;
        }
        #[cfg(feature = "tables")]
        self.output.add_to(&mut job);
        Ok(job)
    }

    fn origin(&self, r: job::Table) -> Result<Origin, Error> {
        use job::Table::File;
        match (r, self.tables.s.clone().map(|Table(s)| s)) {
            (File(r), None) => Ok(Origin::Files { r: anchored(r), s: None, permute: self.permute }),
            (File(r), Some(File(s))) => {
                Ok(Origin::Files { r: anchored(r), s: Some(anchored(s)), permute: self.permute })
            }
            #[cfg(feature = "tables")]
            _ if self.permute => Err(Error::usage("--permute is for SOSD files; leave it out")),
            #[cfg(feature = "tables")]
            (r, s) => Ok(Origin::Tables(PerSide { s: s.unwrap_or_else(|| r.clone()), r })),
        }
    }
}

/// The workers stay in the folder in which they were started, so they need the whole path of a key file.
/// The paths of tables are resolved when they are opened.
fn anchored(path: PathBuf) -> PathBuf {
    #[cfg(feature = "tables")]
    if job::tables::is_table(&path) || !path.is_file() {
        return path;
    }
    std::path::absolute(&path).unwrap_or(path)
}

impl std::fmt::Debug for Job {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_struct("Job").field("algorithm", &self.inner.join.name).field("set", &self.given).finish()
    }
}
