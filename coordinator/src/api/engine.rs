//! The engine, and its calls that need no Arrow.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::channel;

use anyhow::Context;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::PairOrder;

use super::{Builder, Error, Job, Report};
use crate::events::{Event, Events};
use crate::job::Machine;
use crate::session::{Listing, Session};

/// Worker processes and their memory, which serve any number of joins and end when this is dropped.
///
/// A join is named as on the command line: `auto`, `blsj`, or any other that `ljcoord list` prints.
/// After a worker has failed, the next call starts new ones. So does the first call in a forked child,
/// which leaves its parent's workers alone.
///
/// ```
/// ljcoord::init();
/// let mut engine = ljcoord::Engine::builder().start()?;
/// let (r, s) = ([30, 10, 20], [20, 30, 20]);
/// assert_eq!(engine.count("auto", &r, &s)?, 3);
/// assert_eq!(engine.pairs("blsj", &r, &[30, 20])?, [[2, 1], [0, 0]]);
///
/// let mut listed = 0;
/// engine.for_each_batch("phj", &r, &s, |pairs| listed += pairs.len())?;
/// assert_eq!(listed, 3);
/// # Ok::<(), ljcoord::Error>(())
/// ```
pub struct Engine {
    pub(super) machine: Machine,
    session: Session,
    /// The process whose children the session's workers are.
    owner: u32,
    /// What was said of the machine when the workers started. The first job is told.
    advice: Vec<Event>,
}

/// A panic in a closure of the library's caller. It is theirs to handle, so it passes through the engine.
pub(super) struct CallersPanic(Box<dyn Any + Send>);

impl CallersPanic {
    pub fn around(closure: impl FnOnce()) {
        catch_unwind(AssertUnwindSafe(closure)).unwrap_or_else(|panic| resume_unwind(Box::new(Self(panic))))
    }
}

impl Engine {
    /// Settings for a new engine.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(super) fn start(machine: Machine) -> Result<Self, Error> {
        let (say, said) = channel();
        let mut session = Session::new(Events::new(move |event| _ = say.send(event)));
        session.start(&machine, &Job::new("auto")?.inner).map_err(Error::of)?;
        let advice = said.try_iter().filter(|event| !matches!(event, Event::Activity(_))).collect();
        Ok(Self { machine, session, owner: std::process::id(), advice })
    }

    /// Runs a job that counts its rows or writes them to a file.
    ///
    /// Generated relations stay loaded, so further jobs on the same data start at once.
    ///
    /// ```
    /// # ljcoord::init();
    /// # let mut engine = ljcoord::Engine::builder().start()?;
    /// let mut matches = Vec::new();
    /// for name in ["blsj", "mway", "rmi-inlj"] {
    ///     let job = ljcoord::Job::new(name)?.generated("lognorm", 20_000)?;
    ///     matches.push(engine.run(&job)?.matches());
    /// }
    /// assert_eq!(matches, [matches[0]; 3]);
    /// # Ok::<(), ljcoord::Error>(())
    /// ```
    pub fn run(&mut self, job: &Job) -> Result<Report, Error> {
        self.run_resolved(job, &job.resolved()?)
    }

    pub(super) fn run_resolved(&mut self, job: &Job, resolved: &crate::job::Job) -> Result<Report, Error> {
        let report = self.with_session(job, |session, machine| session.run(machine, resolved))?;
        Ok(Report(report.into()))
    }

    /// The number of pairs `(i, j)` with `r[i] == s[j]`.
    pub fn count(&mut self, algorithm: &str, r: &[u64], s: &[u64]) -> Result<u64, Error> {
        self.join_keys(algorithm, PerSide { r, s }, None)
    }

    /// All pairs `[i, j]` with `r[i] == s[j]`. The sort joins give them in key order.
    pub fn pairs(&mut self, algorithm: &str, r: &[u64], s: &[u64]) -> Result<Vec<[u64; 2]>, Error> {
        let mut all = Vec::new();
        let mut keep = |batch: &[Pair]| {
            all.try_reserve(batch.len()).context(ljcoord_errors::Error::resources(
                "the pairs do not fit in memory; use for_each_batch",
            ))?;
            all.extend_from_slice(batch);
            Ok(())
        };
        self.join_keys(
            algorithm,
            PerSide { r, s },
            Some(Listing { order: PairOrder::ByKey, deliver: &mut keep }),
        )?;
        Ok(all)
    }

    /// Shows `visit` the same pairs in batches, in bounded memory, and returns their number.
    pub fn for_each_batch(
        &mut self,
        algorithm: &str,
        r: &[u64],
        s: &[u64],
        mut visit: impl FnMut(&[[u64; 2]]) + Send,
    ) -> Result<u64, Error> {
        let mut deliver = |batch: &[Pair]| {
            CallersPanic::around(|| visit(batch));
            Ok(())
        };
        self.join_keys(
            algorithm,
            PerSide { r, s },
            Some(Listing { order: PairOrder::ByKey, deliver: &mut deliver }),
        )
    }

    /// Frees the relations and the scratch memory that the workers keep for the next job. The workers stay.
    ///
    /// ```
    /// # ljcoord::init();
    /// # let mut engine = ljcoord::Engine::builder().start()?;
    /// engine.count("auto", &[1, 2], &[2])?;
    /// engine.free_memory()?;
    /// # Ok::<(), ljcoord::Error>(())
    /// ```
    pub fn free_memory(&mut self) -> Result<(), Error> {
        self.disown_inherited_workers();
        self.session.free_memory().map_err(Error::of)
    }

    fn join_keys(
        &mut self,
        name: &str,
        keys: PerSide<&[u64]>,
        listing: Option<Listing>,
    ) -> Result<u64, Error> {
        let job = &Job::new(name)?;
        let report =
            self.with_session(job, |session, machine| session.join_keys(machine, &job.inner, keys, listing));
        Ok(report?.matches)
    }

    /// Does `work` with the job's receiver of events and its interrupt. A panic of ours becomes an error.
    pub(super) fn with_session<T>(
        &mut self,
        job: &Job,
        work: impl FnOnce(&mut Session, &Machine) -> anyhow::Result<T>,
    ) -> Result<T, Error> {
        self.disown_inherited_workers();
        job.events.interrupt.check().map_err(|error| Error::of(error.into()))?;
        self.advice.drain(..).for_each(|event| job.events.send(event));
        self.session.set_events(job.events.clone());
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&mut self.session, &self.machine)));
        let outcome = outcome.unwrap_or_else(|panic| {
            // The workers may be in the middle of a stage.
            self.session.stop();
            match panic.downcast::<CallersPanic>() {
                Ok(of_caller) => resume_unwind(of_caller.0),
                Err(own) => Err(ljcoord_errors::Error::of_panic(&*own).into()),
            }
        });
        self.session.set_events(Events::ignored());
        outcome.map_err(Error::of)
    }

    /// In a forked child, the session's workers, threads and mappings are the parent's. None may be ended.
    fn disown_inherited_workers(&mut self) {
        if std::mem::replace(&mut self.owner, std::process::id()) != self.owner {
            std::mem::forget(std::mem::replace(&mut self.session, Session::new(Events::ignored())));
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.disown_inherited_workers();
    }
}
