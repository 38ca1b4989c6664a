//! What a file holds, by its first bytes, and by its name where those say nothing.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use anyhow::{Result, bail, ensure};

#[derive(PartialEq)]
pub(super) enum Content {
    Sosd,
    Parquet,
    Arrow,
    Text,
}

/// The first eight bytes, or all if there are fewer.
fn head(reader: impl Read) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    reader.take(8).read_to_end(&mut head)?;
    Ok(head)
}

/// The file's bytes, unpacked if they are gzip or zstd.
pub(super) fn unpacked(path: &Path) -> io::Result<Box<dyn Read + Send>> {
    let file = BufReader::new(File::open(path)?);
    Ok(match head(File::open(path)?)?[..] {
        [0x1f, 0x8b, 8, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        // The second form is a skippable frame, with which pzstd starts.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::with_buffer(file)?)
        }
        _ => Box::new(file),
    })
}

/// The name's last extension before any `.gz` or `.zst`, in lower case.
pub(super) fn extension(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let name = name.trim_end_matches(".gz").trim_end_matches(".zst");
    name.rsplit_once('.').map_or("", |(_, extension)| extension).into()
}

/// The format that the file's extension promises, if it is a known one.
fn named(path: &Path) -> Option<Content> {
    match &*extension(path) {
        "parquet" | "parq" | "pq" => Some(Content::Parquet),
        "arrow" | "arrows" | "feather" | "ipc" => Some(Content::Arrow),
        "csv" | "tsv" | "tab" | "txt" => Some(Content::Text),
        _ => None,
    }
}

pub(super) fn content(path: &Path) -> Result<Content> {
    let metadata = path.metadata()?;
    if metadata.is_dir() {
        return Ok(Content::Parquet);
    }
    ensure!(metadata.is_file(), "it is not a regular file; save the table to one");
    let start = head(File::open(path)?)?;
    // A SOSD file is a count, followed by that many keys of 4 or 8 bytes.
    let count = start.first_chunk().map(|count| u64::from_le_bytes(*count));
    let fits = |count: u64, width| count.checked_mul(width) == Some(metadata.len() - 8);
    if count.is_some_and(|count| fits(count, 4) || fits(count, 8)) {
        return Ok(Content::Sosd);
    }
    Ok(match &start[..] {
        [b'P', b'A', b'R', b'1', 0x15, ..] => Content::Parquet,
        b"ARROW1\0\0" | [0xff, 0xff, 0xff, 0xff, ..] => Content::Arrow,
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            bail!("it is a zip archive or a workbook; unpack it, or save the sheet as CSV")
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32; save it as UTF-8"),
        // A SOSD count is below 2^40, and no text has three NULs in a row.
        _ if head(unpacked(path)?).is_ok_and(|start| start.get(5..) == Some(&[0; 3])) => Content::Sosd,
        _ => named(path).unwrap_or(Content::Text),
    })
}

/// Whether `path` is a table by its content or name. Text under an unknown name is not.
pub fn is_table(path: &Path) -> bool {
    match content(path) {
        Ok(Content::Sosd) => false,
        Ok(Content::Parquet) if path.is_dir() => super::parts::list(path).is_ok(),
        Ok(Content::Parquet) => true,
        Ok(Content::Arrow) if super::ipc::columns(path).is_ok() => true,
        Ok(Content::Arrow | Content::Text) | Err(_) => named(path).is_some(),
    }
}
