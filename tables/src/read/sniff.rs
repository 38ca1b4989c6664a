//! What a file holds, by its first bytes, and by its name where those say nothing.

use std::io::{self, Read};
use std::path::Path;

use anyhow::{Result, bail};

use super::region::Region;
use super::spool::Spools;
use super::store::{Store, is_pipe};
use super::text::BYTE_ORDER_MARK;
use super::{foreign, ipc, json, listing};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Sosd,
    Parquet,
    Arrow,
    Json,
    Text,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sosd => "SOSD",
            Self::Parquet => "Parquet",
            Self::Arrow => "Arrow",
            Self::Json => "JSON",
            Self::Text => "text",
        }
    }
}

enum Packing {
    Gzip,
    Zstd,
}

/// A SOSD file is a count, followed by that many keys of 4 or 8 bytes.
fn has_sosd_length(start: &[u8], len: u64) -> bool {
    let fits = |count: u64, width| count.checked_mul(width) == Some(len - 8);
    start
        .first_chunk()
        .map(|count| u64::from_le_bytes(*count))
        .is_some_and(|count| fits(count, 4) || fits(count, 8))
}

fn packing(region: &Region) -> io::Result<Option<Packing>> {
    let start = region.up_to(0, 8)?;
    Ok(match start[..] {
        _ if has_sosd_length(&start, region.len()) => None,
        [0x1f, 0x8b, 8, ..] => Some(Packing::Gzip),
        // The second form is a skippable frame, with which pzstd starts.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50, 0x2a, 0x4d, 0x18, ..] => Some(Packing::Zstd),
        _ => None,
    })
}

pub(super) fn is_packed(region: &Region) -> io::Result<bool> {
    Ok(packing(region)?.is_some())
}

/// The file's bytes, unpacked if they are gzip or zstd.
pub(super) fn unpacked(region: &Region) -> io::Result<Box<dyn Read>> {
    let bytes = region.reader(0);
    Ok(match packing(region)? {
        Some(Packing::Gzip) => Box::new(flate2::bufread::MultiGzDecoder::new(bytes)),
        Some(Packing::Zstd) => Box::new(zstd::Decoder::with_buffer(bytes)?),
        None => Box::new(bytes),
    })
}

/// Up to `most` unpacked bytes. Damage only cuts them short, as it is reported when the file is read.
fn head(region: &Region, most: u64) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    let _ = unpacked(region)?.take(most).read_to_end(&mut head);
    Ok(head)
}

/// Whether the file has at most a byte-order mark and a few blank lines once it is unpacked, and is not damaged.
pub(super) fn is_empty(region: &Region) -> bool {
    const MOST_BYTES: usize = 4096;
    let mut start = Vec::new();
    let read = unpacked(region).and_then(|bytes| bytes.take(MOST_BYTES as u64).read_to_end(&mut start));
    let marks = [BYTE_ORDER_MARK, b"\xff\xfe", b"\xfe\xff"];
    let text = marks.iter().find_map(|mark| start.strip_prefix(*mark)).unwrap_or(&start);
    read.is_ok_and(|read| read < MOST_BYTES) && text.trim_ascii().is_empty()
}

/// The name's last extension before any `.gz` or `.zst`, in lower case.
pub(super) fn extension(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let name = name.trim_end_matches(".gz").trim_end_matches(".zst");
    name.rsplit_once('.').map_or("", |(_, extension)| extension).into()
}

/// The format that the file's extension promises, if it is a known one.
pub(super) fn named(path: &Path) -> Option<Kind> {
    match &*extension(path) {
        "parquet" | "parq" | "pq" => Some(Kind::Parquet),
        "arrow" | "arrows" | "feather" | "ipc" => Some(Kind::Arrow),
        "jsonl" | "ndjson" | "json" => Some(Kind::Json),
        "csv" | "tsv" | "tab" | "txt" => Some(Kind::Text),
        _ => None,
    }
}

/// The format of the file at `path`, whose bytes are `region`. One that cannot be read is refused by name.
pub(super) fn kind(region: &Region, path: &Path) -> Result<Kind> {
    if has_sosd_length(&region.up_to(0, 8)?, region.len()) {
        return Ok(Kind::Sosd);
    }
    let start = head(region, 4096)?;
    if let Some((what, remedy)) = foreign::recognise(&start, region) {
        bail!("it is {what}; {remedy}");
    }
    Ok(match &start[..] {
        [b'P', b'A', b'R', b'1', 0x15, ..] => Kind::Parquet,
        [b'A', b'R', b'R', b'O', b'W', b'1', 0, 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => Kind::Arrow,
        // Before Arrow 0.15, a stream started with a length and a small offset.
        [_, _, _, 0, 4..64, 0, 0, 0, ..] if starts_with_schema(region) => Kind::Arrow,
        // A SOSD count is below 2^40, and no text has three NULs in a row.
        [_, _, _, _, _, 0, 0, 0, ..] => Kind::Sosd,
        _ if extension(path) == "br" => {
            bail!(
                "it is compressed with Brotli; unpack it, or pipe it in: brotli -dc FILE | ljcoord ... --r -"
            )
        }
        _ if is_json(&start, path) => Kind::Json,
        _ => named(path).unwrap_or(Kind::Text),
    })
}

/// Whether text starts as an object or an array of objects does. A TSV file may have JSON in its first column,
/// so under such a name the whole first line has to be an object.
fn is_json(start: &[u8], path: &Path) -> bool {
    let text = start.strip_prefix(BYTE_ORDER_MARK).unwrap_or(start).trim_ascii_start();
    let mut marks = text.iter().filter(|byte| !byte.is_ascii_whitespace());
    match named(path) {
        Some(Kind::Text) => json::starts_with_object(text),
        _ => matches!([marks.next(), marks.next()], [Some(b'{'), Some(b'"')] | [Some(b'['), Some(b'{')]),
    }
}

fn starts_with_schema(region: &Region) -> bool {
    head(region, 1 << 24).is_ok_and(|start| ipc::starts_with_schema(&Region::Memory(start.into())))
}

/// The bytes of a regular file.
pub(super) fn region(path: &Path) -> Result<Region> {
    Store::open(path)?.region(&Spools::default())
}

/// Whether `path` is a table by its content or name. Text under an unknown name is not. Nothing is read from
/// a pipe, which always counts as a table.
pub fn is_table(path: &Path) -> bool {
    if is_pipe(path) {
        return true;
    } else if path.is_dir() || listing::is_pattern(path) {
        // A folder that cannot be listed is opened as a table, where the error says why.
        return listing::list(path).ok().is_none_or(|files| files.iter().any(|file| is_table(&file.path)));
    }
    let Ok(region) = region(path) else { return named(path).is_some() };
    match kind(&region, path) {
        Ok(Kind::Sosd) => false,
        Ok(Kind::Text) => named(path).is_some(),
        // A damaged SOSD file may start as a stream does.
        Ok(Kind::Arrow) => {
            named(path).is_some()
                || head(&region, 6).is_ok_and(|start| start == b"ARROW1")
                || starts_with_schema(&region)
        }
        Ok(_) | Err(_) => true,
    }
}
