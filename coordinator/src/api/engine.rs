//! The engine, and its calls that need no Arrow.

use ljcoord_engine::library::{Embedded, Error, Report, public_error, public_report};
use ljcoord_kernels::PerSide;
use ljcoord_rows::write::Receiver;
use ljcoord_table_joins::{TableJob, is_table};

use super::Job;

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
pub struct Engine(pub(super) Embedded);

impl Engine {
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
        self.run_for(job, None)
    }

    /// Runs a job whose rows go to `receiver`, if there is one.
    pub(super) fn run_for(&mut self, job: &Job, receiver: Option<Receiver>) -> Result<Report, Error> {
        let mut of_keys = job.request.job()?;
        // The paths of tables are resolved when they are opened.
        of_keys.inputs.anchor_key_files(|path| !is_table(path));
        let of_tables = TableJob::in_library(&of_keys, &job.request.given, job.frames(), receiver);
        let of_tables = of_tables.map_err(public_error)?.map(TableJob::anchored);
        let report = self.0.with_session(&job.request, |session, machine| match &of_tables {
            Some(of_tables) => ljcoord_table_joins::run(session, machine, of_tables),
            None => session.run(machine, &of_keys),
        });
        report.map(public_report)
    }

    /// The number of pairs `(i, j)` with `r[i] == s[j]`.
    pub fn count(&mut self, algorithm: &str, r: &[u64], s: &[u64]) -> Result<u64, Error> {
        self.0.count(algorithm, PerSide { r, s })
    }

    /// All pairs `[i, j]` with `r[i] == s[j]`. The sort joins give them in key order.
    pub fn pairs(&mut self, algorithm: &str, r: &[u64], s: &[u64]) -> Result<Vec<[u64; 2]>, Error> {
        self.0.pairs(algorithm, PerSide { r, s })
    }

    /// Shows `visit` the same pairs in batches, in bounded memory, and returns their number.
    pub fn for_each_batch(
        &mut self,
        algorithm: &str,
        r: &[u64],
        s: &[u64],
        mut visit: impl FnMut(&[[u64; 2]]) + Send,
    ) -> Result<u64, Error> {
        self.0.for_each_batch(algorithm, PerSide { r, s }, &mut visit)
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
        self.0.free_memory()
    }
}
