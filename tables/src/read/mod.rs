//! Opening a table to learn its columns, then decoding those that are needed.
//!
//! 1. [`Opened::open`] recognises the format, and reads the schema or header. Only a SOSD file is read
//!    whole.
//! 2. [`Opened::read`] decodes the key columns. Arrow and text files give the other needed columns in the
//!    same pass.
//! 3. [`Remainder::read`] decodes the other needed columns of Parquet, which can wait until the keys are
//!    freed.

mod decoding;
mod ipc;
mod parquet;
mod parts;
mod sniff;
mod text;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use decoding::Budget;
pub(crate) use decoding::{converted, guarded};
use ljcoord_datasets::Source;
use ljcoord_datasets::sosd::KeyFile;
use ljcoord_errors::Error;
use sniff::Content;
pub use sniff::is_table;
pub use text::{Dialect, Header};

use crate::{Notify, Table, names, narrow};

/// A table whose columns are known, but not yet decoded.
pub struct Opened {
    table: Table,
    cells: Cells,
}

/// Where the cells of an opened table will come from.
enum Cells {
    Decoded,
    Parquet(parquet::Files),
    Arrow(PathBuf),
    Text(Box<text::Text>),
}

impl From<Table> for Opened {
    fn from(table: Table) -> Self {
        Self { table, cells: Cells::Decoded }
    }
}

impl Opened {
    /// `keys` are the key columns as the user gave them; they help to find the header of a text file.
    pub fn open(path: &Path, dialect: &Dialect, keys: &[String], notify: Notify) -> Result<Self> {
        let name = path.display().to_string();
        let unreadable = || format!("cannot read {name}");
        let (columns, cells) = match sniff::content(path).with_context(unreadable)? {
            Content::Sosd => {
                let source = Source::File { file: KeyFile::open(path)?, permute: None };
                return Ok(Table::from_source(name, &source)?.into());
            }
            Content::Parquet => {
                let (columns, files) = parquet::Files::open(path)?;
                (columns, Cells::Parquet(files))
            }
            Content::Arrow => (ipc::columns(path)?, Cells::Arrow(path.into())),
            Content::Text => {
                let legacy = dialect.legacy_encoding()?;
                let (columns, text) =
                    text::Text::open(path, dialect, legacy, keys, notify).with_context(unreadable)?;
                (columns, Cells::Text(Box::new(text)))
            }
        };
        ensure!(!columns.is_empty(), "{name} has no columns; give a table with a key column");
        Ok(Self { table: Table { nulls: dialect.nulls.clone(), ..Table::new(name, columns) }, cells })
    }

    pub(crate) fn names(&self) -> Vec<&str> {
        self.table.columns.iter().map(|column| column.field.name().as_str()).collect()
    }

    /// Finds the key columns that `wanted` gives by name or position. If it is empty, a table of one
    /// column, or of keys alone, has all its columns as keys.
    pub fn key_columns(&self, wanted: &[String]) -> Result<Vec<usize>> {
        let Table { name, only_keys, .. } = &self.table;
        let names = self.names();
        match wanted {
            [] if *only_keys || names.len() == 1 => Ok((0..names.len()).collect()),
            [] => bail!(Error::usage(format!(
                "name the key column of {name} with --on; it has {}",
                names::list(&names)
            ))),
            // `--on id` serves a table and a file of bare keys alike.
            [_] if *only_keys && names == ["key"] => Ok(vec![0]),
            _ => wanted.iter().map(|wanted| names::find(name, &names, wanted)).collect(),
        }
    }

    /// Decodes the columns `keys`, of which there is at least one, in parallel. The columns `written`,
    /// which the output needs, are decoded with them or left to the [`Remainder`]. Fails once the cells
    /// take more than `room` bytes.
    pub fn read(
        self,
        keys: &[usize],
        written: &[usize],
        room: u64,
        notify: Notify,
    ) -> Result<(Table, Remainder)> {
        let Self { mut table, cells } = self;
        let budget = Budget::new(room);
        let all = distinct(keys.iter().chain(written));
        let mut remainder = Remainder(None);
        match cells {
            Cells::Decoded => {}
            Cells::Parquet(files) => {
                files.read(&mut table, &distinct(keys), &budget, |array| array)?;
                let others = distinct(written.iter().filter(|column| !keys.contains(column)));
                remainder.0 = (!others.is_empty()).then_some((files, others));
            }
            Cells::Arrow(path) => ipc::read(&path, &mut table, &all, &budget)?,
            Cells::Text(text) => {
                let outcome = text.read(&mut table, &all, &budget, notify);
                outcome.with_context(|| format!("cannot read {}", table.name))?
            }
        }
        Ok((table, remainder))
    }
}

fn distinct<'a>(columns: impl IntoIterator<Item = &'a usize>) -> Vec<usize> {
    columns.into_iter().copied().collect::<BTreeSet<_>>().into_iter().collect()
}

/// The output's columns that have yet to be decoded. Parquet stores each column on its own, so these can
/// wait and then reuse the memory of the keys. Other formats leave no remainder.
pub struct Remainder(Option<(parquet::Files, Vec<usize>)>);

impl Remainder {
    /// Adds the columns to `table`, which [`Opened::read`] returned together with this remainder.
    pub fn read(self, table: &mut Table, room: u64) -> Result<()> {
        let Some((files, columns)) = self.0 else { return Ok(()) };
        // Reading lists the chunks' starts again. They depend only on the files, so they come out the same.
        table.starts.truncate(1);
        files.read(table, &columns, &Budget::new(room), narrow::narrowed)?;
        columns.iter().for_each(|&column| narrow::level(&mut table.columns[column].chunks));
        Ok(())
    }
}
