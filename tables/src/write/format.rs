//! Output formats, by the file's name and the user's choices.

use std::path::Path;

use anyhow::Result;
use arrow_schema::DataType;
use ljcoord_datasets::is_stream;
use ljcoord_errors::Error;
use serde::{Deserialize, Serialize};

use super::times::written_type;

/// The most rows in a group of Parquet, and in a batch of any format.
pub(super) const GROUP_ROWS: usize = 1 << 17;

/// The most bytes of cells in a group, unless [`Format::with_group_bytes`] has lowered that.
pub(super) const GROUP_BYTES: usize = 32 << 20;

/// A limit on rows and on the bytes of their cells. Neither number is zero.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub rows: usize,
    pub bytes: usize,
}

impl Room {
    /// How many rows of `row_bytes` each it takes to fill the room.
    pub fn rows_of(self, row_bytes: usize) -> usize {
        self.rows.min(self.bytes.div_ceil(row_bytes.max(1)))
    }

    pub fn within(self, other: Self) -> Self {
        Self { rows: self.rows.min(other.rows), bytes: self.bytes.min(other.bytes) }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Codec {
    None,
    Snappy,
    Gzip,
    Lz4,
    Zstd,
}

impl Codec {
    /// The memory of a compressor at the levels that are used here, without its input and output.
    pub(super) fn state_bytes(self) -> usize {
        match self {
            Self::None => 0,
            Self::Snappy | Self::Lz4 => 64 << 10,
            Self::Gzip => 384 << 10,
            Self::Zstd => 1408 << 10,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Layout {
    Parquet,
    Arrow,
    Text {
        delimiter: u8,
    },
    JsonLines,
    /// Record batches, for the process that makes them.
    Memory,
}

impl Layout {
    /// Whether every cell is bare text, which does not even tell a number from a string.
    pub fn is_text(self) -> bool {
        matches!(self, Self::Text { .. })
    }

    /// Whether a column has a type, and metadata to go with it.
    pub fn keeps_types(self) -> bool {
        matches!(self, Self::Parquet | Self::Arrow | Self::Memory)
    }

    /// The type in which a column is written.
    pub fn type_for(self, own: &DataType) -> DataType {
        if self == Self::Parquet { written_type(own) } else { own.clone() }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum FormatName {
    Csv,
    Tsv,
    JsonLines,
    Parquet,
    Arrow,
}

impl FormatName {
    fn of_extension(extension: &str) -> Option<Self> {
        Some(match extension {
            "csv" => Self::Csv,
            "tsv" | "tab" => Self::Tsv,
            "jsonl" | "ndjson" => Self::JsonLines,
            "parquet" | "parq" | "pq" => Self::Parquet,
            "arrow" | "feather" | "ipc" => Self::Arrow,
            _ => return None,
        })
    }

    fn layout(self) -> Layout {
        match self {
            Self::Csv => Layout::Text { delimiter: b',' },
            Self::Tsv => Layout::Text { delimiter: b'\t' },
            Self::JsonLines => Layout::JsonLines,
            Self::Parquet => Layout::Parquet,
            Self::Arrow => Layout::Arrow,
        }
    }
}

/// How Parquet stores integers, dates, times and short decimals.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum ParquetEncoding {
    /// As they are, or through a dictionary where they repeat. Every reader knows both.
    Plain,
    Delta,
}

/// What the user says about an output's format, besides the name of its file.
#[derive(Clone, Copy, Default)]
pub struct FormatChoices {
    /// Overrides the file's name.
    pub name: Option<FormatName>,
    pub codec: Option<Codec>,
    pub encoding: Option<ParquetEncoding>,
    /// Whether CSV cells that a spreadsheet would run get a `'` in front.
    pub escape_formulas: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Format {
    pub(super) layout: Layout,
    pub(super) codec: Codec,
    pub(super) encoding: ParquetEncoding,
    pub(super) escape_formulas: bool,
    /// The most bytes of cells in a group, which only its last row may go past.
    pub(super) group_bytes: usize,
}

impl Format {
    /// With smaller groups, their metadata would take more memory than they save.
    pub const LEAST_GROUP_BYTES: usize = 256 << 10;
    pub const MOST_GROUP_BYTES: usize = GROUP_BYTES;

    pub const MEMORY: Self = Self {
        layout: Layout::Memory,
        codec: Codec::None,
        encoding: ParquetEncoding::Plain,
        escape_formulas: false,
        group_bytes: GROUP_BYTES,
    };

    /// The same format with groups of at most `bytes` of cells, so that its writers need less memory. The
    /// default of 32 MiB is also the most, and 256 KiB is the least.
    pub fn with_group_bytes(self, bytes: usize) -> Self {
        Self { group_bytes: bytes.clamp(Self::LEAST_GROUP_BYTES, Self::MOST_GROUP_BYTES), ..self }
    }

    pub fn is_text(self) -> bool {
        self.layout.is_text()
    }

    /// The format of an output named `path`. A stream whose name tells no format gets CSV.
    pub fn of(path: &Path, choices: FormatChoices) -> Result<Self> {
        Self::chosen(path, choices)
            .map_err(|fault| Error::usage(format!("--output {}: {fault}", path.display())).into())
    }

    fn chosen(path: &Path, choices: FormatChoices) -> Result<Self, &'static str> {
        let FormatChoices { name, codec, encoding, escape_formulas } = choices;
        let (named, packing) = endings(path);
        let layout =
            name.or(named).or_else(|| is_stream(path).then_some(FormatName::Csv)).map(FormatName::layout);
        let layout = layout.ok_or(
            "end the name in .parquet, .arrow, .csv, .tsv or .jsonl, or give --output-format, or - for standard output",
        )?;
        if escape_formulas && !layout.is_text() {
            return Err("--escape-formulas is for CSV and TSV; leave it out");
        }
        if encoding.is_some() && layout != Layout::Parquet {
            return Err("--parquet-encoding is for Parquet; leave it out");
        }
        // Text in a file such as `rows.csv` is never compressed, since its name says that it is not.
        let codec = settled_codec(layout, codec, packing.or(named.map(|_| Codec::None)))?;
        let encoding = encoding.unwrap_or(ParquetEncoding::Plain);
        Ok(Self { layout, codec, encoding, escape_formulas, group_bytes: GROUP_BYTES })
    }
}

/// The format and the compression that a name such as `rows.csv.gz` tells.
fn endings(path: &Path) -> (Option<FormatName>, Option<Codec>) {
    let name = path.to_string_lossy().to_lowercase();
    let (name, packing) = match name.rsplit_once('.') {
        Some((name, "gz")) => (name, Some(Codec::Gzip)),
        Some((name, "zst")) => (name, Some(Codec::Zstd)),
        _ => (&*name, None),
    };
    (name.rsplit_once('.').and_then(|(_, extension)| FormatName::of_extension(extension)), packing)
}

/// `asked` is the codec that the user has given, and `packing` the one that the name tells for the whole file.
fn settled_codec(
    layout: Layout,
    asked: Option<Codec>,
    packing: Option<Codec>,
) -> Result<Codec, &'static str> {
    match (layout, asked, packing) {
        (Layout::Parquet | Layout::Arrow, _, Some(Codec::Gzip | Codec::Zstd)) => Err(
            "Parquet and Arrow are compressed within; leave .gz or .zst off the name, and give --compression",
        ),
        (Layout::Parquet, ..) => Ok(asked.unwrap_or(Codec::Snappy)),
        (Layout::Arrow, Some(Codec::Snappy | Codec::Gzip), _) => Err("Arrow takes --compression lz4 or zstd"),
        (Layout::Arrow, ..) => Ok(asked.unwrap_or(Codec::None)),
        (_, Some(asked), Some(packing)) if asked != packing => {
            Err("text is compressed by its name; end it in .gz or .zst, without --compression")
        }
        (_, Some(Codec::Snappy | Codec::Lz4), _) => Err("text takes --compression gzip or zstd"),
        _ => Ok(asked.or(packing).unwrap_or(Codec::None)),
    }
}
