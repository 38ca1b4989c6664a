//! Opening a table to learn its columns, then decoding those that are needed.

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
use sniff::Content;
pub use sniff::is_table;
pub use text::{Dialect, Header};

use crate::{Notify, Table, Unanswerable, names, narrow};

/// A table whose columns are known, but not yet decoded.
pub struct Opened {
    table: Table,
    cells: Cells,
}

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
                let (columns, text) =
                    text::Text::open(path, dialect, keys, notify).with_context(unreadable)?;
                (columns, Cells::Text(Box::new(text)))
            }
        };
        ensure!(!columns.is_empty(), "{name} has no columns; give a table with a key column");
        Ok(Self { table: Table { nulls: dialect.nulls.clone(), ..Table::new(name, columns) }, cells })
    }

    pub(crate) fn names(&self) -> Vec<&str> {
        self.table.columns.iter().map(|column| column.field.name().as_str()).collect()
    }

    /// The key columns by name or position. A table of one column, or of keys alone, needs none named.
    pub fn key_columns(&self, wanted: &[String]) -> Result<Vec<usize>> {
        let (Table { name, only_keys, .. }, names) = (&self.table, self.names());
        match wanted {
            [] if *only_keys || names.len() == 1 => Ok((0..names.len()).collect()),
            [] => bail!(Unanswerable(format!(
                "name the key column of {name} with --on; it has {}",
                names::list(&names)
            ))),
            // `--on id` serves a table and a file of bare keys alike.
            [_] if *only_keys && names == ["key"] => Ok(vec![0]),
            _ => wanted.iter().map(|wanted| names::find(name, &names, wanted)).collect(),
        }
    }

    /// Decodes the columns `keys`, at least one, in parallel. The columns `written` are decoded with them or
    /// left to the remainder. Fails once they take more than `room` bytes.
    pub fn read(
        self,
        keys: &[usize],
        written: &[usize],
        room: u64,
        notify: Notify,
    ) -> Result<(Table, Remainder)> {
        let (Self { mut table, cells }, budget) = (self, Budget::new(room));
        let (all, mut remainder) = (distinct(keys.iter().chain(written)), Remainder(None));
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

/// Columns that can be decoded on their own, and so later, into the memory that the keys have left.
pub struct Remainder(Option<(parquet::Files, Vec<usize>)>);

impl Remainder {
    pub fn read(self, table: &mut Table, room: u64) -> Result<()> {
        let Some((files, columns)) = self.0 else { return Ok(()) };
        // The same chunks are cut again.
        table.starts.truncate(1);
        files.read(table, &columns, &Budget::new(room), narrow::narrowed)?;
        columns.iter().for_each(|&column| narrow::level(&mut table.columns[column].chunks));
        Ok(())
    }
}
