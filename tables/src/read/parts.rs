//! The files of a Parquet folder, and the columns that Hive-style folder names stand for.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub(super) struct Part {
    pub path: PathBuf,
    /// The name and value of each `name=value` folder above the file.
    pub constants: Vec<(String, Option<String>)>,
}

/// `path` itself, or the files under it in the order of their names. Names that start with `_` or `.` are
/// the writer's bookkeeping.
pub(super) fn list(path: &Path) -> Result<Vec<Part>> {
    let mut parts = Vec::new();
    visit(Part { path: path.into(), constants: Vec::new() }, &mut parts)?;
    ensure!(
        !path.is_dir() || parts.iter().any(|part| super::is_table(&part.path)),
        "{} is a folder without Parquet files; name a file",
        path.display()
    );
    Ok(parts)
}

fn visit(part: Part, parts: &mut Vec<Part>) -> Result<()> {
    if !part.path.is_dir() {
        ensure!(part.path.is_file(), "{} is not a regular file; move it away", part.path.display());
        parts.push(part);
        return Ok(());
    }
    let entries = part.path.read_dir().and_then(|entries| entries.collect::<Result<Vec<_>, _>>());
    let mut entries = entries.with_context(|| format!("cannot read {}", part.path.display()))?;
    entries.sort_by_key(|entry| entry.file_name());
    for entry in entries {
        let path = entry.path();
        let name = entry.file_name().to_string_lossy().into_owned();
        let constant = name.split_once('=').filter(|_| path.is_dir());
        if name.starts_with('.') || name.starts_with('_') && constant.is_none() {
            continue;
        }
        let mut constants = part.constants.clone();
        constants.extend(constant.map(|(name, value)| {
            let null = ["", "__HIVE_DEFAULT_PARTITION__"].contains(&value);
            (unescaped(name), (!null).then(|| unescaped(value)))
        }));
        visit(Part { path, constants }, parts)?;
    }
    Ok(())
}

/// Undoes the percent-encoding of a folder's name: `a%2Fb` is `a/b`.
fn unescaped(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        match piece.get(..2).and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(piece[2..].bytes())),
            None => bytes.extend([b'%'].into_iter().chain(piece.bytes())),
        }
    }
    String::from_utf8(bytes).unwrap_or_else(|_| text.into())
}
