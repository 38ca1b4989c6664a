//! Files and folders that are recognised only to be refused by their names.

use std::path::Path;

use anyhow::{Result, bail};

use super::region::Region;
use super::text::BYTE_ORDER_MARK;

const EXPORT: &str = "export the table as Parquet or CSV";
const UNPACK: &str = "unpack it, and name the table in it";

/// What a file that starts with `head` is, and what to do about it. `region` holds the whole file.
pub(super) fn recognise(head: &[u8], region: &Region) -> Option<(&'static str, &'static str)> {
    let has_at = |offset: usize, magic: &[u8]| head.get(offset..).is_some_and(|rest| rest.starts_with(magic));
    let starts_loosely = |tag: &[u8]| {
        let text = head.strip_prefix(BYTE_ORDER_MARK).unwrap_or(head).trim_ascii_start();
        text.get(..tag.len()).is_some_and(|start| start.eq_ignore_ascii_case(tag))
    };
    // A header may well start with ORCID, but it is not followed by bytes that no text has.
    let is_orc = || {
        let ends_as_orc = region.up_to(region.len().saturating_sub(4), 3).is_ok_and(|end| end == b"ORC"[..]);
        ends_as_orc && head.iter().any(|&byte| byte < b'\t')
    };
    Some(match head {
        [b'P', b'K', 3, 4, ..] => {
            ("a zip archive or a workbook (xlsx, ods)", "unpack it, or save the sheet as CSV")
        }
        [0xd0, 0xcf, 0x11, 0xe0, ..] => ("an old workbook (xls)", "save the sheet as CSV"),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] if has_at(4, b"1AY&SY") || has_at(4, b"\x17\x72\x45\x38") => {
            ("compressed with bzip2", "unpack it, or pipe it in: bzip2 -dc FILE | ljcoord ... --r -")
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] | [0x5d, 0, 0, _, _, 0xff, 0xff, 0xff, ..] => {
            ("compressed with xz", "unpack it, or pipe it in: xz -dc FILE | ljcoord ... --r -")
        }
        [0x04, 0x22, 0x4d, 0x18, ..] => {
            ("compressed with lz4", "unpack it, or pipe it in: lz4 -dc FILE | ljcoord ... --r -")
        }
        [0x1f, 0x9d, 0x89..=0x90, ..] => {
            ("compressed with compress (.Z)", "unpack it, or pipe it in: gzip -dc FILE | ljcoord ... --r -")
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => ("UTF-32", "save it as UTF-8"),
        [b'P', b'A', b'R', b'E', ..]
            if region.up_to(region.len().saturating_sub(4), 4).ok()? == b"PARE"[..] =>
        {
            ("encrypted Parquet", "write it without encryption")
        }
        [b'F', b'E', b'A', b'1', ..] if head.contains(&0) => ("Feather version 1", "write it as version 2"),
        [0x80, 4 | 5, 0x95, ..] | [0x80, 2 | 3, b'c', ..] => ("a Python pickle", EXPORT),
        _ if has_at(0, b"\xff\x06\0\0sNaPpY") => ("compressed with snappy", "unpack it"),
        _ if has_at(0, b"ORC") && is_orc() => ("ORC", EXPORT),
        _ if has_at(0, b"Obj\x01") => ("Avro", EXPORT),
        _ if has_at(0, b"SQLite format 3\0") => ("an SQLite database", EXPORT),
        _ if has_at(8, b"DUCK") && has_at(13, b"\0\0\0") => ("a DuckDB database", EXPORT),
        _ if has_at(0, b"\x89HDF\r\n") => ("HDF5", EXPORT),
        _ if has_at(0, b"\x93NUMPY") => ("a NumPy array", EXPORT),
        _ if has_at(0, b"X\n\0\0\0") || has_at(0, b"RDX") && has_at(4, b"\nX\n\0") => ("R data", EXPORT),
        _ if has_at(0, b"<stata_dta>") => ("Stata data", EXPORT),
        _ if has_at(0, b"$FL2@(#)") || has_at(0, b"$FL3@(#)") => ("SPSS data", EXPORT),
        _ if has_at(12, b"\xc2\xea\x81\x60\xb3\x14\x11\xcf") => ("SAS data", EXPORT),
        _ if has_at(0, b"%PDF-") => ("PDF", EXPORT),
        _ if has_at(0, b"7z\xbc\xaf\x27\x1c") => ("a 7z archive", UNPACK),
        _ if has_at(0, b"Rar!\x1a\x07") => ("a RAR archive", UNPACK),
        _ if has_at(257, b"ustar\0") || has_at(257, b"ustar  \0") => ("a tar archive", UNPACK),
        _ if has_at(0, b"version https://git-lfs") => {
            ("a Git LFS pointer", "fetch the file with git lfs pull")
        }
        _ if starts_loosely(b"<!doctype html") || starts_loosely(b"<html") => ("HTML", EXPORT),
        _ if starts_loosely(b"<?xml") => ("XML", EXPORT),
        _ => return None,
    })
}

/// The kind of table whose root is `folder`, if its log decides which files count. The second value reads
/// such a table in Python.
fn manager(folder: &Path) -> Option<(&'static str, &'static str)> {
    let has = |name: &str| folder.join(name).is_dir();
    let is_iceberg = || {
        let mut entries = folder.join("metadata").read_dir().into_iter().flatten().flatten();
        entries.any(|entry| entry.file_name().to_string_lossy().contains(".metadata.json"))
    };
    if has("_delta_log") {
        Some(("a Delta Lake", "polars.read_delta(FOLDER).write_parquet(FILE)"))
    } else if has(".hoodie") {
        Some(("a Hudi", "spark.read.format('hudi').load(FOLDER).write.parquet(NEW)"))
    } else if is_iceberg() {
        Some(("an Iceberg", "polars.scan_iceberg(NEWEST_METADATA_JSON).collect().write_parquet(FILE)"))
    } else {
        None
    }
}

/// Refuses a folder that is a Delta Lake, Iceberg or Hudi table, or holds the data files of one. Their
/// files include rows that were deleted or replaced.
pub(super) fn refuse_managed(folder: &Path) -> Result<()> {
    let Ok(resolved) = Path::new(".").join(folder).canonicalize() else { return Ok(()) };
    for root in resolved.ancestors() {
        if let Some((kind, export)) = manager(root) {
            bail!(
                "{} is {kind} table, whose files also hold deleted rows; \
                 write its current rows to Parquet first, as with {export}",
                if root == resolved && !folder.as_os_str().is_empty() { folder } else { root }.display()
            );
        }
        let name = root.file_name().unwrap_or_default().to_string_lossy();
        if name != "data" && !name.contains('=') {
            break;
        }
    }
    Ok(())
}
