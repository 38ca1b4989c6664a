//! Output formats, by the file's name.

use std::path::Path;

use anyhow::{Result, bail};
use arrow_schema::DataType;
use arrow_schema::TimeUnit::{Millisecond, Second};
use ljcoord_errors::Error;
use serde::{Deserialize, Serialize};

use super::output::GROUP_BYTES;

/// With smaller groups, their metadata would take more memory than they save.
const LEAST_GROUP_BYTES: usize = 256 << 10;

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

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Layout {
    Parquet,
    Arrow,
    Text {
        delimiter: u8,
    },
    /// Record batches, for the process that makes them.
    Memory,
}

impl Layout {
    pub fn is_text(self) -> bool {
        matches!(self, Self::Text { .. })
    }

    /// The type in which a column is written. Parquet would store some of Arrow's times as bare integers.
    pub fn type_for(self, own: &DataType) -> DataType {
        match (self, own) {
            (Self::Parquet, DataType::Timestamp(Second, zone)) => {
                DataType::Timestamp(Millisecond, zone.clone())
            }
            (Self::Parquet, DataType::Time32(Second)) => DataType::Time32(Millisecond),
            (Self::Parquet, DataType::Date64) => DataType::Date32,
            _ => own.clone(),
        }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Format {
    pub(super) layout: Layout,
    pub(super) codec: Codec,
    pub(super) escape_formulas: bool,
    /// The most bytes of cells in a group, which only its last row may go past.
    pub(super) group_bytes: usize,
}

impl Format {
    pub const MEMORY: Self =
        Self { layout: Layout::Memory, codec: Codec::None, escape_formulas: false, group_bytes: GROUP_BYTES };

    /// The same format with groups of at most `bytes` of cells, so that its writers need less memory. The
    /// default of 32 MiB is also the most, and 256 KiB is the least.
    pub fn with_group_bytes(self, bytes: usize) -> Self {
        Self { group_bytes: bytes.clamp(LEAST_GROUP_BYTES, GROUP_BYTES), ..self }
    }

    pub fn is_text(self) -> bool {
        self.layout.is_text()
    }

    /// The format of an output named `path`; `-` is CSV.
    pub fn of(path: &Path, codec: Option<Codec>, escape_formulas: bool) -> Result<Self> {
        let name = path.to_string_lossy().to_lowercase();
        let refuse = |fault: &str| Error::usage(format!("--output {}: {fault}", path.display()));
        let (name, packing) = match name.rsplit_once('.') {
            Some((name, "gz")) => (name, Codec::Gzip),
            Some((name, "zst")) => (name, Codec::Zstd),
            _ => (&*name, Codec::None),
        };
        let (layout, usual) = match (name.rsplit_once('.').map_or("", |(_, extension)| extension), packing) {
            ("parquet" | "parq" | "pq", Codec::None) => (Layout::Parquet, Codec::Snappy),
            ("arrow" | "feather" | "ipc", Codec::None) => (Layout::Arrow, Codec::None),
            ("tsv" | "tab", _) => (Layout::Text { delimiter: b'\t' }, packing),
            (extension, _) if extension == "csv" || name == "-" => {
                (Layout::Text { delimiter: b',' }, packing)
            }
            _ => {
                bail!(refuse("end the name in .parquet, .arrow, .csv or .tsv, or give - for standard output"))
            }
        };
        match (layout, codec.unwrap_or(usual)) {
            (Layout::Parquet | Layout::Arrow, _) if escape_formulas => {
                bail!(refuse("--escape-formulas is for CSV and TSV; leave it out"))
            }
            (Layout::Arrow, Codec::Snappy | Codec::Gzip) => {
                bail!(refuse("Arrow takes --compression lz4 or zstd"))
            }
            (Layout::Text { .. }, codec) if codec != packing => {
                bail!(refuse("text is compressed by its name; end it in .gz or .zst, without --compression"))
            }
            (_, codec) => Ok(Self { layout, codec, escape_formulas, ..Self::MEMORY }),
        }
    }
}
