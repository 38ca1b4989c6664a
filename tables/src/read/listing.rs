//! The files of a folder or a pattern, and the columns that Hive-style folder names stand for.

use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use glob::{MatchOptions, Pattern};
use ljcoord_errors::Error;

use super::foreign::refuse_managed;

pub(super) struct Listed {
    pub path: PathBuf,
    pub partitions: Vec<Partition>,
}

/// What a `name=value` folder says of the rows under it.
#[derive(Clone)]
pub(super) struct Partition {
    pub column: String,
    pub value: Option<String>,
}

impl Partition {
    fn of(folder: &str) -> Option<Self> {
        /// As Hive, Spark, Arrow and Polars write it, as DuckDB does, and as Iceberg's writers do.
        const NULLS: [&str; 4] = ["", "__HIVE_DEFAULT_PARTITION__", "NULL", "null"];
        let (column, value) = folder.split_once('=').filter(|(column, _)| !column.is_empty())?;
        Some(Self { column: unescaped(column), value: (!NULLS.contains(&value)).then(|| unescaped(value)) })
    }
}

/// The folders that `path` names, from the innermost outwards, each with the partition that it stands for.
fn outwards(path: &Path) -> impl Iterator<Item = Option<Partition>> {
    let names = path.components().rev().take_while(|component| *component != Component::ParentDir);
    names.map(|name| Partition::of(&name.as_os_str().to_string_lossy()))
}

/// All partitions on the path to `folder`, from the outermost inwards.
pub(super) fn partitions_of(folder: &Path) -> Vec<Partition> {
    let mut partitions: Vec<_> = outwards(folder).flatten().collect();
    partitions.reverse();
    partitions
}

/// A path is a pattern only if no file has that very name.
pub(super) fn is_pattern(path: &Path) -> bool {
    has_wildcard(path) && path.symlink_metadata().is_err()
}

fn has_wildcard(path: &Path) -> bool {
    path.to_str().is_some_and(|text| text.contains(['*', '?', '[']))
}

/// Whether a name is the writer's bookkeeping, such as `_SUCCESS` or `.part-0.crc`.
fn is_hidden(name: &str, is_folder: bool) -> bool {
    name.starts_with('.')
        || name.ends_with("_$folder$")
        || name.starts_with('_') && !(is_folder && name.contains('='))
}

/// The files under a folder, or under all that a pattern matches, in the order of their names.
pub(super) fn list(path: &Path) -> Result<Vec<Listed>> {
    let mut files = Vec::new();
    if is_pattern(path) {
        matches(path)?.into_iter().try_for_each(|found| visit(found, &mut files))?;
        // With `**`, a file is matched by itself and through each folder above it.
        files.sort_by(|a, b| a.path.cmp(&b.path));
        files.dedup_by(|a, b| a.path == b.path);
        ensure!(!files.is_empty(), "no file matches {}; check the folder and the pattern", path.display());
    } else {
        // `sales/year=2024` is a partition, but `job=17/sales` is a table that only happens to lie in one.
        let mut partitions: Vec<_> = outwards(path).map_while(|partition| partition).collect();
        partitions.reverse();
        visit(Listed { path: path.into(), partitions }, &mut files)?;
    }
    Ok(files)
}

/// The folders before a pattern's first wildcard. One that exists is meant literally, whatever its name.
fn fixed_start(pattern: &Path) -> &Path {
    let is_fixed = |folder: &&Path| !has_wildcard(folder) || folder.is_dir();
    pattern.ancestors().find(is_fixed).unwrap_or(Path::new(""))
}

fn matches(pattern: &Path) -> Result<Vec<Listed>> {
    let start = fixed_start(pattern);
    let wild = pattern.strip_prefix(start)?;
    let text = Path::new(&Pattern::escape(&start.to_string_lossy())).join(wild);
    let paths = glob::glob_with(&text.to_string_lossy(), MatchOptions::new()).map_err(|fault| {
        Error::usage(format!("{} is no pattern ({}); correct it", pattern.display(), fault.msg))
    })?;
    // A hidden name counts only if the pattern asks for such names.
    let asks_for_hidden = wild.iter().any(|name| is_hidden(&name.to_string_lossy(), true));
    let depth = start.components().filter(|component| *component != Component::CurDir).count();
    let mut found = Vec::new();
    let mut checked = None;
    for path in paths {
        let path = path.with_context(|| format!("cannot list {}", pattern.display()))?;
        let names = path.components().filter(|component| *component != Component::CurDir).skip(depth);
        let mut folders: Vec<_> = names.map(|name| name.as_os_str().to_string_lossy()).collect();
        let file = folders.pop_if(|_| !path.is_dir());
        let hidden = folders.iter().any(|name| name != ".." && is_hidden(name, true))
            || file.is_some_and(|name| is_hidden(&name, false));
        if hidden && !asks_for_hidden {
            continue;
        }
        let parent = path.parent().map(Path::to_owned);
        if parent != checked {
            parent.iter().try_for_each(|parent| refuse_managed(parent))?;
            checked = parent;
        }
        let partitions = partitions_of(if path.is_dir() { &path } else { path.parent().unwrap_or(&path) });
        found.push(Listed { path, partitions });
    }
    Ok(found)
}

fn visit(found: Listed, files: &mut Vec<Listed>) -> Result<()> {
    if !found.path.is_dir() {
        ensure!(found.path.is_file(), "{} is not a regular file; move it away", found.path.display());
        files.push(found);
        return Ok(());
    }
    refuse_managed(&found.path)?;
    let entries = found.path.read_dir().and_then(|entries| entries.collect::<Result<Vec<_>, _>>());
    let mut entries = entries.with_context(|| format!("cannot read {}", found.path.display()))?;
    entries.sort_by_key(|entry| entry.file_name());
    for entry in entries {
        let path = entry.path();
        let name = entry.file_name().to_string_lossy().into_owned();
        let is_folder = path.is_dir();
        if !is_hidden(&name, is_folder) {
            let mut partitions = found.partitions.clone();
            partitions.extend(Partition::of(&name).filter(|_| is_folder));
            visit(Listed { path, partitions }, files)?;
        }
    }
    Ok(())
}

/// Whether the table `input` is a pattern that would take in a file at `path`, which need not exist yet.
pub fn pattern_covers(input: &Path, path: &Path) -> bool {
    let resolved = |folder: &Path| Path::new(".").join(folder).canonicalize().ok();
    let covers = || {
        let start = fixed_start(input);
        let wild = Pattern::new(input.strip_prefix(start).ok()?.to_str()?).ok()?;
        let path = resolved(path.parent()?)?.join(path.file_name()?);
        let below = path.strip_prefix(resolved(start)?).ok()?;
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        let mut places = below.ancestors().filter(|place| !place.as_os_str().is_empty());
        Some(places.any(|place| wild.matches_path_with(place, options)))
    };
    is_pattern(input) && covers() == Some(true)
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
