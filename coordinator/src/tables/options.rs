//! The flags for tables.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use ljcoord_tables::{Codec, Dialect, Header, KeyType, Kind};

use crate::cli::{Misuse, named};

const KINDS: [(&str, Kind); 6] = [
    ("inner", Kind::Inner),
    ("left", Kind::Left),
    ("right", Kind::Right),
    ("full", Kind::Full),
    ("semi", Kind::Semi),
    ("anti", Kind::Anti),
];
const KEY_TYPES: [(&str, KeyType); 4] =
    [("auto", KeyType::Auto), ("text", KeyType::Text), ("number", KeyType::Number), ("time", KeyType::Time)];
const CODECS: [(&str, Codec); 5] = [
    ("none", Codec::None),
    ("snappy", Codec::Snappy),
    ("gzip", Codec::Gzip),
    ("lz4", Codec::Lz4),
    ("zstd", Codec::Zstd),
];

#[derive(Args, Clone, Default, PartialEq)]
#[group(skip)]
#[command(next_help_heading = "Tables")]
pub struct Options {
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
    pub(super) trim: bool,
    /// The kind of join, with R as the left side [default: inner]
    #[arg(long, value_name = "KIND", value_parser = named(KINDS))]
    how: Option<Kind>,
    /// Write the rows as .parquet, .arrow, .csv or .tsv; `-` is CSV on standard output
    #[arg(long, value_name = "FILE")]
    pub(super) output: Option<PathBuf>,
    /// Write only these columns, by name, r.NAME or s.NAME [default: all]
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',', requires = "output")]
    pub(super) select: Vec<String>,
    /// Write only the row numbers, from 0
    #[arg(long, requires = "output", conflicts_with = "select")]
    pub(super) pairs: bool,
    /// The codec of Parquet or Arrow output [default: snappy for Parquet, none for Arrow]
    #[arg(long, value_name = "CODEC", requires = "output", value_parser = named(CODECS))]
    pub(super) compression: Option<Codec>,
    /// Put ' before CSV cells that a spreadsheet would run
    #[arg(long, requires = "output")]
    pub(super) escape_formulas: bool,
    #[command(flatten)]
    pub(super) text: Text,
}

impl Options {
    pub(super) fn kind(&self) -> Kind {
        self.how.unwrap_or(Kind::Inner)
    }

    /// Whether they ask for the row numbers of an inner join, and for nothing about the inputs.
    pub(super) fn only_pairs(&self) -> bool {
        let Self { how, output, compression, escape_formulas, .. } = self.clone();
        self.kind() == Kind::Inner
            && *self == Self { pairs: true, how, output, compression, escape_formulas, ..Self::default() }
    }

    pub(super) fn keys(&self, side: usize) -> &[String] {
        if self.on.is_empty() { [&self.r_key, &self.s_key][side] } else { &self.on }
    }

    pub(super) fn key_types(&self) -> &[KeyType] {
        if self.key_type.is_empty() { &[KeyType::Auto] } else { &self.key_type }
    }
}

#[derive(Args, Clone, Default, PartialEq)]
#[group(skip)]
#[command(next_help_heading = "CSV and TSV input")]
pub struct Text {
    /// A spelling of NULL besides the empty cell; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
    /// One character, `tab` or `auto`; given twice, for R and then S [default: auto]
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Vec<Delimiter>,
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

#[derive(Clone, PartialEq)]
struct Delimiter(Option<u8>);

impl Text {
    pub(super) fn dialect(&self, side: usize) -> Result<Dialect> {
        fn of_side<T: Clone>(flag: &str, values: &[T], side: usize) -> Result<Option<T>> {
            ensure!(
                values.len() <= 2,
                Misuse(format!("give --{flag} once for both tables, or twice for R and S"))
            );
            Ok(values.get(side).or(values.first()).cloned())
        }
        Ok(Dialect {
            delimiter: of_side("delimiter", &self.delimiter, side)?.and_then(|delimiter| delimiter.0),
            encoding: of_side("encoding", &self.encoding, side)?,
            header: of_side("header", &self.header, side)?.unwrap_or_default(),
            nulls: self.null.clone(),
            pad_rows: self.pad_rows,
            keep_empty_rows: self.keep_empty_rows,
        })
    }
}

fn delimiter(text: &str) -> Result<Delimiter, &'static str> {
    match text.as_bytes() {
        b"auto" => Ok(Delimiter(None)),
        b"tab" | b"\\t" => Ok(Delimiter(Some(b'\t'))),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(Delimiter(Some(byte))),
        _ => Err("give one ASCII character other than a quote, `tab` or `auto`"),
    }
}

fn header(text: &str) -> Result<Header, &'static str> {
    match (text, text.parse()) {
        ("auto", _) => Ok(Header::Detect),
        ("none", _) => Ok(Header::Absent),
        (_, Ok(line @ 1..)) => Ok(Header::Line(line)),
        _ => Err("give a line number from 1, `none` or `auto`"),
    }
}
