//! The values that the settings for tables may have, and how they are written.

use ljcoord_kernels::{PerSide, Side};
use ljcoord_tables::{Codec, FormatName, Header, KeyType, Kind, ParquetEncoding, Symbol};

pub const KINDS: [(&str, Kind); 7] = [
    ("inner", Kind::Inner),
    ("left", Kind::Left),
    ("right", Kind::Right),
    ("full", Kind::Full),
    ("outer", Kind::Full),
    ("semi", Kind::Semi),
    ("anti", Kind::Anti),
];
pub const KEY_TYPES: [(&str, KeyType); 4] =
    [("auto", KeyType::Auto), ("text", KeyType::Text), ("number", KeyType::Number), ("time", KeyType::Time)];
/// Whether each side's keys have to be unique.
pub const CARDINALITIES: [(&str, PerSide<bool>); 8] = [
    ("1:1", PerSide { r: true, s: true }),
    ("1:m", PerSide { r: true, s: false }),
    ("m:1", PerSide { r: false, s: true }),
    ("m:m", PerSide { r: false, s: false }),
    ("one_to_one", PerSide { r: true, s: true }),
    ("one_to_many", PerSide { r: true, s: false }),
    ("many_to_one", PerSide { r: false, s: true }),
    ("many_to_many", PerSide { r: false, s: false }),
];
pub const CODECS: [(&str, Codec); 5] = [
    ("none", Codec::None),
    ("snappy", Codec::Snappy),
    ("gzip", Codec::Gzip),
    ("lz4", Codec::Lz4),
    ("zstd", Codec::Zstd),
];
pub const FORMATS: [(&str, FormatName); 5] = [
    ("csv", FormatName::Csv),
    ("tsv", FormatName::Tsv),
    ("jsonl", FormatName::JsonLines),
    ("parquet", FormatName::Parquet),
    ("arrow", FormatName::Arrow),
];
pub const PARQUET_ENCODINGS: [(&str, ParquetEncoding); 2] =
    [("plain", ParquetEncoding::Plain), ("delta", ParquetEncoding::Delta)];
pub const ORDERS: [(&str, Side); 1] = [("r", Side::R)];

/// The name of the indicator column, if there is to be one. As a switch, the setting gives pandas' name.
pub fn indicator(text: &str) -> Option<String> {
    match text {
        "false" | "" => None,
        "true" => Some("_merge".into()),
        name => Some(name.into()),
    }
}

/// `None` stands for `auto`.
#[derive(Clone, PartialEq)]
pub struct Delimiter(pub Option<u8>);

pub fn delimiter(text: &str) -> Result<Delimiter, &'static str> {
    match text.as_bytes() {
        b"auto" => Ok(Delimiter(None)),
        b"tab" | b"\\t" => Ok(Delimiter(Some(b'\t'))),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(Delimiter(Some(byte))),
        _ => Err("give one ASCII character other than a quote, `tab` or `auto`"),
    }
}

pub fn symbol(text: &str) -> Result<Symbol, &'static str> {
    match text.as_bytes() {
        b"auto" => Ok(Symbol::Detect),
        b"none" | b"" => Ok(Symbol::Absent),
        &[byte] if byte.is_ascii_punctuation() => Ok(Symbol::Byte(byte)),
        _ => Err("give one ASCII punctuation mark, `none` or `auto`"),
    }
}

pub fn header(text: &str) -> Result<Header, &'static str> {
    match (text, text.parse()) {
        ("auto", _) => Ok(Header::Detect),
        ("none", _) => Ok(Header::Absent),
        (_, Ok(line @ 1..)) => Ok(Header::Line(line)),
        _ => Err("give a line number from 1, `none` or `auto`"),
    }
}
