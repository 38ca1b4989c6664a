//! How users' own tables are read, matched and written.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use ljcoord_datasets::{descriptor_path, is_stream};
use ljcoord_errors::Error;
use ljcoord_kernels::PerSide;
use ljcoord_rows::write::Receiver;
use ljcoord_tables::{Comparison, Dialect, Format, FormatChoices, Kind, Naming};

#[derive(Clone)]
pub struct TableOptions {
    pub reading: Reading,
    pub kind: Kind,
    /// The tables in which no key may repeat.
    pub unique: PerSide<bool>,
    /// Whether the result's rows come in the order of R's.
    pub in_order_of_r: bool,
    /// Without it, the rows are only counted.
    pub output: Option<RowOutput>,
}

impl Default for TableOptions {
    fn default() -> Self {
        Self {
            reading: Reading::default(),
            kind: Kind::Inner,
            unique: PerSide::both(false),
            in_order_of_r: false,
            output: None,
        }
    }
}

/// What the user says about the inputs. The rest is detected.
#[derive(Clone, Default, PartialEq)]
pub struct Reading {
    /// The key columns, by name or by position from 1. A table with one column needs none.
    pub keys: PerSide<Vec<String>>,
    pub comparison: Comparison,
    pub dialects: PerSide<Dialect>,
}

#[derive(Clone)]
pub enum Place {
    /// `-` stands for standard output.
    Path(PathBuf),
    Caller(Receiver),
}

#[derive(Clone)]
pub struct RowOutput {
    pub place: Place,
    pub columns: Columns,
    /// Whether each key of R stands for that of S too.
    pub coalesce: bool,
    /// Whether untyped columns are written in the types that their cells allow.
    pub infer_types: bool,
    pub format: FormatChoices,
}

#[derive(Clone, PartialEq)]
pub enum Columns {
    Cells(Naming),
    RowNumbers,
}

impl RowOutput {
    pub fn path(&self) -> Option<&Path> {
        if let Place::Path(path) = &self.place { Some(path) } else { None }
    }

    pub fn is_standard_output(&self) -> bool {
        let is_own_stdout = |path| descriptor_path(path).is_some_and(|path| path.ends_with("1"));
        self.path().is_some_and(|path| path == Path::new("-") || is_own_stdout(path))
    }

    pub fn is_stream(&self) -> bool {
        self.path().is_some_and(is_stream)
    }

    pub fn format(&self) -> Result<Format> {
        let Some(path) = self.path() else { return Ok(Format::MEMORY) };
        let format = Format::of(path, self.format)?;
        ensure!(
            !(self.infer_types && format.is_text()),
            Error::usage(
                "--infer-types is for Parquet, Arrow and JSON Lines, as CSV has no types; leave it out"
            )
        );
        Ok(format)
    }
}

/// The `NAME` of `shm:NAME`.
pub fn resident_name(path: &Path) -> Option<&str> {
    path.to_str()?.strip_prefix("shm:")
}

/// Whether `path` names a table, and not a SOSD file.
pub fn is_table(path: &Path) -> bool {
    resident_name(path).is_some() || ljcoord_tables::is_table(path)
}
