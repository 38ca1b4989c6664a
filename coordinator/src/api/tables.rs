//! The parts of a job that concern tables.

use std::path::PathBuf;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use ljcoord_engine::library::{Error, public_error};
use ljcoord_table_joins::settings::{HOW, ON, OUTPUT, R_KEY, S_KEY, SELECT};
use ljcoord_tables::Frame;

use super::Job;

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

/// R or S. A path converts into one, and may name whatever `--r` takes: a table's file, a folder or pattern
/// of parts, a SOSD file or a resident relation.
#[derive(Clone, Debug)]
pub struct Table(pub(super) Source);

#[derive(Clone, Debug)]
pub(super) enum Source {
    File(PathBuf),
    Frame(Frame),
}

impl<P: Into<PathBuf>> From<P> for Table {
    fn from(path: P) -> Self {
        Self(Source::File(path.into()))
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
        Frame::new(schema, batches).map(|frame| Self(Source::Frame(frame))).map_err(public_error)
    }
}

fn owned(names: impl IntoIterator<Item: Into<String>>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

impl Job {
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
        self.request.given.put(ON.flag, owned(columns));
        self
    }

    /// The key columns of R and those of S, where they differ. [`Job::on`] has an example.
    pub fn keys(
        mut self,
        r: impl IntoIterator<Item: Into<String>>,
        s: impl IntoIterator<Item: Into<String>>,
    ) -> Self {
        self.request.given.put(R_KEY.flag, owned(r));
        self.request.given.put(S_KEY.flag, owned(s));
        self
    }

    /// The kind of join; by default, inner. [`Job::on`] has an example.
    pub fn how(mut self, how: How) -> Self {
        let name = match how {
            How::Inner => "inner",
            How::Left => "left",
            How::Right => "right",
            How::Full => "full",
            How::Semi => "semi",
            How::Anti => "anti",
        };
        self.request.given.put(HOW.flag, [name]);
        self
    }

    /// The result's columns, by their names there or as `r.NAME` and `s.NAME`. By default it has all of R's and
    /// then all of S's. [`Job::on`] has an example.
    pub fn select(mut self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        self.request.given.put(SELECT.flag, owned(columns));
        self
    }

    /// Has [`Engine::run`](super::Engine::run) write the rows, in the format that the file's name gives.
    /// [`Job::on`] has an example.
    pub fn output(mut self, path: impl Into<PathBuf>) -> Self {
        self.request.given.put(OUTPUT.flag, [path.into()]);
        self
    }
}
