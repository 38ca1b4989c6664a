//! The engine's calls that give Arrow record batches.

use std::ops::ControlFlow;
use std::sync::mpsc::sync_channel;
use std::sync::{Arc, Mutex, PoisonError};

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use arrow_buffer::Buffer;
use arrow_schema::SchemaRef;
use bytes::Bytes;
use ljcoord_engine::job::settings::of_data;
use ljcoord_engine::library::{Error, Report, public_error, public_report};
use ljcoord_errors::ErrorKind;
use ljcoord_joins::common::payloads::PAYLOAD_BYTES;
use ljcoord_kernels::PerSide;
use ljcoord_rows::write::Receiver;
use ljcoord_shm::Words;
use ljcoord_table_joins::settings::{self, OUTPUT, TO_CALLER};

use super::growth::GrowthWatch;
use super::{Engine, Job};

/// A whole result in memory. [`Engine::rows`] has an example.
#[derive(Debug)]
#[non_exhaustive]
pub struct Rows {
    /// The columns of all batches.
    pub schema: SchemaRef,
    /// The rows. All batches have the same dictionaries, and an empty result has one batch to hold them.
    pub batches: Vec<RecordBatch>,
    /// What the job found and cost.
    pub report: Report,
}

impl Engine {
    /// Runs a job and returns its rows.
    ///
    /// Columns of record batches keep their types, and are not copied before their rows are gathered.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// use ljcoord::arrow_array::{ArrayRef, Int32Array, RecordBatch, StringArray};
    /// use ljcoord::{Job, Table};
    /// # ljcoord::init();
    /// # let mut engine = ljcoord::Engine::builder().start()?;
    /// let table = |ids: Vec<i32>, names: Vec<&str>| {
    ///     let columns: [(_, ArrayRef); 2] =
    ///         [("id", Arc::new(Int32Array::from(ids))), ("name", Arc::new(StringArray::from(names)))];
    ///     let batch = RecordBatch::try_from_iter(columns).unwrap();
    ///     Table::from_batches(batch.schema(), vec![batch])
    /// };
    /// let job = Job::new("auto")?.r(table(vec![1, 2], vec!["a", "b"])?).s(table(vec![2], vec!["c"])?).on(["id"]);
    ///
    /// let rows = engine.rows(&job)?;
    /// assert_eq!(rows.report.output_rows(), 1);
    /// assert_eq!(rows.schema.field(3).name(), "name_s");
    /// assert_eq!(**rows.batches[0].column(3), StringArray::from(vec!["c"]));
    /// # Ok::<(), ljcoord::Error>(())
    /// ```
    pub fn rows(&mut self, job: &Job) -> Result<Rows, Error> {
        let kept = Arc::new(Mutex::new(Vec::new()));
        let watch = GrowthWatch::start(self.0.machine.admission);
        let keep = {
            let kept = kept.clone();
            move |batch| {
                kept.lock().unwrap_or_else(PoisonError::into_inner).push(batch);
                watch.check("the result", "--select fewer columns, or write it to a file with --output")
            }
        };
        let report = self.run_into(job, Arc::new(keep))?;
        let mut batches = std::mem::take(&mut *kept.lock().unwrap_or_else(PoisonError::into_inner));
        // The first batch has no rows. It is kept only where no other has the dictionaries.
        if batches.len() > 1 {
            batches.remove(0);
        }
        Ok(Rows { schema: batches[0].schema(), batches, report })
    }

    /// Runs a job and shows `visit` its rows as they are made, so the result need not fit in memory.
    ///
    /// The first batch has no rows, and tells the columns. If `visit` breaks, the job ends with an error of
    /// the kind [`Interrupted`](crate::ErrorKind::Interrupted).
    ///
    /// ```
    /// # ljcoord::init();
    /// # let mut engine = ljcoord::Engine::builder().start()?;
    /// let job = ljcoord::Job::new("blsj")?.generated("zipf", 100_000)?;
    /// let mut rows = 0;
    /// let report = engine.stream(&job, |batch| {
    ///     rows += batch.num_rows() as u64;
    ///     std::ops::ControlFlow::Continue(())
    /// })?;
    /// assert_eq!(rows, report.output_rows());
    /// # Ok::<(), ljcoord::Error>(())
    /// ```
    pub fn stream(
        &mut self,
        job: &Job,
        visit: impl FnMut(RecordBatch) -> ControlFlow<()>,
    ) -> Result<Report, Error> {
        let stopped =
            || ljcoord_errors::Error::new(ErrorKind::Interrupted, "the reader of the rows has stopped");
        let (sender, batches) = sync_channel(2);
        let send = move |batch| sender.send(batch).map_err(|_| stopped().into());
        std::thread::scope(|scope| {
            let running = scope.spawn(|| self.run_into(job, Arc::new(send)));
            let flow = batches.into_iter().try_for_each(visit);
            let report = running.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            flow.is_continue().then_some(report).ok_or_else(|| public_error(stopped()))
        })
    }

    fn run_into(&mut self, job: &Job, receiver: Receiver) -> Result<Report, Error> {
        if job.request.given.is_on(&OUTPUT) {
            return Err(usage("these rows stay in memory; leave out --output, or use `run`".into()));
        }
        let mut job = job.clone();
        job.request.given.put(TO_CALLER.flag, ["true"]);
        self.run_for(&job, Some(receiver))
    }

    /// Joins two slices of keys with the algorithm and the settings of `job`, which names no data.
    ///
    /// The one batch has the row numbers of each match, in no set order, as the columns `r_row` and `s_row`.
    /// All threads write it at once, so this is faster than [`Engine::pairs`].
    ///
    /// ```
    /// use ljcoord::arrow_array::Int64Array;
    /// # ljcoord::init();
    /// # let mut engine = ljcoord::Engine::builder().start()?;
    /// let rows = engine.row_numbers(&ljcoord::Job::new("phj")?.set("fanout", 64)?, &[7, 8, 9], &[9])?;
    /// assert_eq!(*rows.batches[0]["r_row"], Int64Array::from(vec![2]));
    /// # Ok::<(), ljcoord::Error>(())
    /// ```
    pub fn row_numbers(&mut self, job: &Job, r: &[u64], s: &[u64]) -> Result<Rows, Error> {
        check_names_no_data(job)?;
        let mut inner = job.request.job()?;
        // The paper's preset would drop repeated keys of generated data, and the report would say so.
        inner.inputs.dedup = Some(false);
        let keys = PerSide { r, s };
        let (columns, report) = self
            .0
            .with_session(&job.request, |session, machine| session.row_numbers(machine, &inner, keys))?;
        let array = |words: Words| {
            Arc::new(Int64Array::new(Buffer::from(Bytes::from_owner(words)).into(), None)) as ArrayRef
        };
        let batch = RecordBatch::try_from_iter(["r_row", "s_row"].into_iter().zip(columns.map(array)));
        let batch = batch.expect("the columns are equally long");
        Ok(Rows { schema: batch.schema(), batches: vec![batch], report: public_report(report) })
    }
}

fn usage(message: String) -> Error {
    public_error(ljcoord_errors::Error::usage(message))
}

/// Refuses all that is not about the join itself, for keys that the caller gives beside the job.
fn check_names_no_data(job: &Job) -> Result<(), Error> {
    let given = &job.request.given;
    let of_data = given.first_of(&of_data()).or_else(|| given.first_of(&settings::all()));
    match of_data.or(Some(PAYLOAD_BYTES.flag).filter(|name| given.has(name))) {
        Some(name) => {
            Err(usage(format!("--{name} does not apply to two arrays of keys; leave it out, or join tables")))
        }
        None => Ok(()),
    }
}
