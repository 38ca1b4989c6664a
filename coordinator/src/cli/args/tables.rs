//! The flags for tables, and the commands for resident relations.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use ljcoord_errors::Error;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_shm::resident::Name;
use ljcoord_tables::{
    Codec, Comparison, DateFormat, Dialect, FormatChoices, FormatName, Header, KeyType, Kind, Naming,
    ParquetEncoding, Symbol,
};

use super::values::named;
use crate::job::table_values::{
    CARDINALITIES, CODECS, Delimiter, FORMATS, KEY_TYPES, KINDS, ORDERS, PARQUET_ENCODINGS, delimiter,
    header, indicator, symbol,
};
use crate::job::tables::{Columns, Place, Reading, RowOutput, TableOptions};

#[derive(Args, Default, PartialEq)]
#[group(skip)]
#[command(next_help_heading = "Tables")]
pub struct TableArgs {
    /// Key columns of both tables, by name or position from 1
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    on: Vec<String>,
    /// Key columns of R
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',', conflicts_with = "on")]
    r_key: Vec<String>,
    /// Key columns of S
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',', conflicts_with = "on")]
    s_key: Vec<String>,
    /// What keys are compared as, for all key columns or for each [default: auto]
    #[arg(long, value_name = "TYPES", value_delimiter = ',', value_parser = named(KEY_TYPES))]
    key_type: Vec<KeyType>,
    /// Ignore white space around text keys
    #[arg(long)]
    trim: bool,
    /// Let a NULL key match a NULL key
    #[arg(long)]
    nulls_equal: bool,
    /// Let a NaN key match a NaN key
    #[arg(long)]
    nans_equal: bool,
    /// How keys spell dates: `day-first`, `month-first`, `auto` or a pattern such as %d.%m.%y; given twice,
    /// for R and then S [default: auto]
    #[arg(long, value_name = "FORMAT")]
    date_format: Vec<DateFormat>,
    /// The kind of join, with R as the left side [default: inner]
    #[arg(long, value_name = "KIND", value_parser = named(KINDS))]
    how: Option<Kind>,
    /// Fail, before anything is written, if a key repeats on a side that has a 1
    #[arg(long, value_name = "R:S", value_parser = named(CARDINALITIES))]
    validate: Option<PerSide<bool>>,
    /// Write the rows as .parquet, .arrow, .csv, .tsv or .jsonl; `-` is standard output, which like any pipe gets CSV
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The format of the rows, whatever the name of the output
    #[arg(long, value_name = "FORMAT", requires = "output", value_parser = named(FORMATS))]
    output_format: Option<FormatName>,
    /// Write only these columns, by name, as r.NAME or s.NAME, or as r.* or s.* for all of one table [default: all]
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',', requires = "output")]
    select: Vec<String>,
    /// What a column of S gets at its end if an earlier column has its name [default: _s]
    #[arg(
        long,
        value_name = "TEXT",
        allow_hyphen_values = true,
        requires = "output",
        conflicts_with = "pairs"
    )]
    suffix: Option<String>,
    /// Add a column that says left_only, right_only or both [default name: _merge]
    #[arg(long, value_name = "NAME", num_args = 0..=1, default_missing_value = "true")]
    #[arg(requires = "output", conflicts_with = "pairs")]
    indicator: Option<String>,
    /// Write only the row numbers, from 0
    #[arg(long, requires = "output", conflicts_with = "select")]
    pairs: bool,
    /// Write each key once, under R's name, and from S in rows without R
    #[arg(long, requires = "output", conflicts_with = "pairs")]
    coalesce: bool,
    /// Write the rows in the order of R's; those that only S has come last
    #[arg(long, value_name = "SIDE", requires = "output", value_parser = named(ORDERS))]
    order: Option<Side>,
    /// Give the columns of CSV and of partition folders their types in Parquet, Arrow or JSON Lines, where no
    /// value changes
    #[arg(long, requires = "output", conflicts_with = "pairs")]
    infer_types: bool,
    /// The codec of Parquet, of Arrow, or of text in a pipe [default: snappy for Parquet, otherwise none]
    #[arg(long, value_name = "CODEC", requires = "output", value_parser = named(CODECS))]
    compression: Option<Codec>,
    /// How Parquet stores integers and times; `delta` is often smaller, but fastparquet misreads it
    /// [default: plain, with a dictionary where values repeat]
    #[arg(long, value_name = "ENCODING", requires = "output", value_parser = named(PARQUET_ENCODINGS))]
    parquet_encoding: Option<ParquetEncoding>,
    /// Put ' before CSV cells that a spreadsheet would run
    #[arg(long, requires = "output")]
    escape_formulas: bool,
    #[command(flatten)]
    text: TextArgs,
}

impl TableArgs {
    /// `None` if none of the flags is given.
    pub fn options(&self) -> Result<Option<TableOptions>> {
        let own_keys = PerSide { r: &self.r_key, s: &self.s_key };
        let unique = self.validate.unwrap_or_default();
        let reading = Reading {
            keys: own_keys.map(|own| if self.on.is_empty() { own.clone() } else { self.on.clone() }),
            comparison: Comparison {
                types: self.key_type.clone(),
                trim: self.trim,
                nulls_equal: self.nulls_equal,
                nans_equal: self.nans_equal,
                date_formats: PerSide::try_from_fn(|side| of_side("date-format", &self.date_format, side))?
                    .map(Option::unwrap_or_default),
                keeps_all: unique.r || unique.s,
            },
            dialects: PerSide::try_from_fn(|side| self.text.dialect(side))?,
        };
        let naming = Naming {
            wanted: self.select.clone(),
            suffix: self.suffix.clone(),
            indicator: self.indicator.as_deref().and_then(indicator),
        };
        let output = self.output.clone().map(|path| RowOutput {
            place: Place::Path(path),
            columns: if self.pairs { Columns::RowNumbers } else { Columns::Cells(naming) },
            coalesce: self.coalesce,
            infer_types: self.infer_types,
            format: FormatChoices {
                name: self.output_format,
                codec: self.compression,
                encoding: self.parquet_encoding,
                escape_formulas: self.escape_formulas,
            },
        });
        Ok((*self != Self::default()).then(|| TableOptions {
            reading,
            kind: self.how.unwrap_or(Kind::Inner),
            unique,
            in_order_of_r: self.order == Some(Side::R),
            output,
        }))
    }
}

#[derive(Args, Default, PartialEq)]
#[group(skip)]
#[command(next_help_heading = "CSV and TSV input")]
pub struct TextArgs {
    /// A spelling of NULL besides the empty cell; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
    /// One character, `tab` or `auto`; given twice, for R and then S [default: auto]
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Vec<Delimiter>,
    /// What encloses cells: one character, `none` or `auto`; given twice, for R and then S [default: auto]
    #[arg(long, value_name = "CHAR", value_parser = symbol)]
    quote: Vec<Symbol>,
    /// What protects a quote in a quoted cell, such as a backslash; given as --quote is [default: auto]
    #[arg(long, value_name = "CHAR", value_parser = symbol)]
    escape: Vec<Symbol>,
    /// The header's line, `none` or `auto`; given twice, for R and then S [default: auto]
    #[arg(long, value_name = "LINE", value_parser = header)]
    header: Vec<Header>,
    /// The code page of files that are not Unicode, such as windows-1252; given twice, for R and then S
    #[arg(long, value_name = "NAME")]
    encoding: Vec<String>,
    /// Fill rows that have too few cells with NULLs
    #[arg(long)]
    pad_rows: bool,
    /// Read rows of empty cells as rows of NULLs
    #[arg(long)]
    keep_empty_rows: bool,
}

impl TextArgs {
    pub fn dialect(&self, side: Side) -> Result<Dialect> {
        Ok(Dialect {
            delimiter: of_side("delimiter", &self.delimiter, side)?.and_then(|delimiter| delimiter.0),
            quote: of_side("quote", &self.quote, side)?.unwrap_or_default(),
            escape: of_side("escape", &self.escape, side)?.unwrap_or_default(),
            encoding: of_side("encoding", &self.encoding, side)?,
            header: of_side("header", &self.header, side)?.unwrap_or_default(),
            nulls: self.null.clone(),
            pad_rows: self.pad_rows,
            keep_empty_rows: self.keep_empty_rows,
        })
    }
}

/// The value for `side` of a flag that is given once for both tables, or twice.
fn of_side<T: Clone>(flag: &str, values: &[T], side: Side) -> Result<Option<T>> {
    ensure!(
        values.len() <= 2,
        Error::usage(format!("give --{flag} once for both tables, or twice for R and S"))
    );
    Ok(values.get(side as usize).or(values.first()).cloned())
}

#[derive(Subcommand)]
pub enum ResidentCommand {
    /// Keep a table's keys in shared memory, for `--r shm:NAME` and `--s shm:NAME`
    Load {
        /// Parquet, Arrow, CSV, TSV, JSON Lines or SOSD
        file: PathBuf,
        /// What later runs call it
        #[arg(long)]
        name: Name,
        /// Key columns, by name or position from 1 [default: the only column]
        #[arg(long, visible_alias = "key", value_name = "COLUMNS", value_delimiter = ',')]
        on: Vec<String>,
        #[command(flatten)]
        text: TextArgs,
    },
    /// List the relations that `load` keeps
    Relations,
    /// Free a relation that `load` keeps
    Drop { name: Name },
}
