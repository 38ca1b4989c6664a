//! The parts of a job that concern tables.

use std::path::PathBuf;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use ljcoord_kernels::PerSide;
use ljcoord_tables::{FormatChoices, Frame, Kind, Naming};

use super::{Error, Job, Table};
use crate::job;
use crate::job::tables::{Columns, Place, RowOutput, TableOptions};

/// The kind of a join, with R as the left side. [`Job::on`] has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum How {
    /// The matching pairs.
    Inner,
    /// Those, and the rows of R that have no partner.
    Left,
    /// Those, and the rows of S that have no partner.
    Right,
    /// Those, and the rows of both that have no partner.
    Full,
    /// The rows of R that have a partner.
    Semi,
    /// The rows of R that have none.
    Anti,
}

/// What the caller has said of the result's rows, wherever they go.
#[derive(Clone, Default)]
pub(super) struct OutputChoices {
    pub path: Option<PathBuf>,
    pub naming: Naming,
    pub has_row_numbers: bool,
    pub coalesce: bool,
    pub infer_types: bool,
    pub format: FormatChoices,
}

impl OutputChoices {
    pub fn at(&self, place: Place) -> RowOutput {
        let &Self { coalesce, infer_types, format, .. } = self;
        let columns =
            if self.has_row_numbers { Columns::RowNumbers } else { Columns::Cells(self.naming.clone()) };
        RowOutput { place, columns, coalesce, infer_types, format }
    }

    /// Completes a job's options for tables.
    pub fn add_to(&self, job: &mut job::Job) {
        if let Some(path) = &self.path {
            // The workers spool rows beside the output, and stay in the folder in which they were started.
            let whole = std::path::absolute(path).ok().filter(|_| path.as_os_str() != "-");
            job.tables.get_or_insert_default().output =
                Some(self.at(Place::Path(whole.unwrap_or(path.clone()))));
        }
        if let Some(PerSide { r, s }) = job.tables.as_mut().map(|options| &mut options.reading.dialects) {
            s.pad_rows = r.pad_rows;
            s.keep_empty_rows = r.keep_empty_rows;
        }
    }
}

impl Table {
    /// A table of record batches, which all have `schema`. No cell is copied. [`Engine::rows`](super::Engine::rows)
    /// has an example.
    ///
    /// A column that you could not convert to Arrow can keep its name and position through a stand-in of the type
    /// Null. Give that the metadata `ljcoord:unreadable`, such as "holds pointers", and `ljcoord:remedy`. Only a
    /// job that needs the column then fails, with those words.
    pub fn from_batches(schema: SchemaRef, batches: Vec<RecordBatch>) -> Result<Self, Error> {
        Frame::new(schema, batches).map(|frame| Self(job::Table::Frame(frame))).map_err(Error::of)
    }
}

fn owned(names: impl IntoIterator<Item: Into<String>>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

impl Job {
    pub(super) fn options(&mut self) -> &mut TableOptions {
        self.inner.tables.get_or_insert_default()
    }

    /// The key columns of both tables, by name or by position from 1.
    ///
    /// ```
    /// # use ljcoord::{How, Job};
    /// # ljcoord::init();
    /// # let mut engine = ljcoord::Engine::builder().start()?;
    /// # let folder = tempfile::tempdir()?;
    /// # let [flights, planes, joined] = ["flights.csv", "planes.csv", "joined.csv"].map(|name| folder.path().join(name));
    /// std::fs::write(&flights, "tailnum,delay\nN1,5\nN2,7\n")?;
    /// std::fs::write(&planes, "tailnum,seats\nN1,180\n")?;
    /// let job = Job::new("auto")?.r(flights).s(planes).how(How::Left).select(["delay", "seats"]).output(&joined);
    ///
    /// for job in [job.clone().on(["tailnum"]), job.keys(["tailnum"], ["1"])] {
    ///     assert_eq!(engine.run(&job)?.output_rows(), 2);
    ///     assert_eq!(std::fs::read_to_string(&joined)?, "delay,seats\n5,180\n7,\n");
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on(mut self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        self.given.push("on");
        self.options().reading.keys = PerSide::both(owned(columns));
        self
    }

    /// The key columns of R and those of S, where they differ. [`Job::on`] has an example.
    pub fn keys(
        mut self,
        r: impl IntoIterator<Item: Into<String>>,
        s: impl IntoIterator<Item: Into<String>>,
    ) -> Self {
        self.given.extend(["r-key", "s-key"]);
        self.options().reading.keys = PerSide { r: owned(r), s: owned(s) };
        self
    }

    /// The kind of join; by default, inner. [`Job::on`] has an example.
    pub fn how(mut self, how: How) -> Self {
        self.given.push("how");
        self.options().kind = match how {
            How::Inner => Kind::Inner,
            How::Left => Kind::Left,
            How::Right => Kind::Right,
            How::Full => Kind::Full,
            How::Semi => Kind::Semi,
            How::Anti => Kind::Anti,
        };
        self
    }

    /// The result's columns, by their names there or as `r.NAME` and `s.NAME`. By default it has all of R's and
    /// then all of S's. [`Job::on`] has an example.
    pub fn select(mut self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        self.given.push("select");
        self.output.naming.wanted = owned(columns);
        self
    }

    /// Has [`Engine::run`](super::Engine::run) write the rows, in the format that the file's name gives.
    /// [`Job::on`] has an example.
    pub fn output(mut self, path: impl Into<PathBuf>) -> Self {
        self.given.push("output");
        self.output.path = Some(path.into());
        self
    }
}
