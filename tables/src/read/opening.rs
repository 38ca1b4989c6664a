//! From the name that the user gave to the parts of a table.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use ljcoord_errors::Error;
use ljcoord_shm::resident::Name;
use rayon::prelude::*;

use super::ipc::Arrow;
use super::json::Json;
use super::listing::{self, Listed};
use super::part::{Content, PartColumn, Supply};
use super::sniff::{self, Kind};
use super::spool::Spools;
use super::store::Store;
use super::union::Union;
use super::{Dialect, pandas};
use crate::chunk::UNTYPED;
use crate::{Notify, names};

/// The key columns that `ljcoord load` keeps under `name`.
pub(super) fn resident(name: &str, spools: &Spools) -> Result<Content> {
    let name: Name = name.parse().map_err(Error::usage)?;
    let store = Store::resident(&name);
    let region = store.region(spools)?;
    let content = Arrow::open(store, &region).ok();
    let mut content = content.with_context(|| format!("shm:{name} is damaged; drop it and load it again"))?;
    for column in &mut content.columns {
        column.untyped = column.field.metadata_mut().remove(UNTYPED).is_some();
    }
    Ok(content)
}

/// Opens a file or pipe, or in parallel all files of a folder or pattern. Empty files give no part.
pub(super) fn files(
    path: &Path,
    dialect: &Dialect,
    keys: &[String],
    spools: &Spools,
    notify: Notify,
) -> Result<Union> {
    let open = |file: &Listed| Content::open(&file.path, dialect, keys, spools);
    let (files, contents): (_, Vec<_>) = if path.is_dir() || listing::is_pattern(path) {
        let files = parts(path, notify)?;
        let contents = files.par_iter().map(open).collect();
        (files, contents)
    } else {
        // A file that is named by itself has only its own columns, unless a key asks for one of its folders.
        let mut partitions = listing::partitions_of(path.parent().unwrap_or(path));
        partitions
            .retain(|partition| keys.iter().any(|key| names::loose(key) == names::loose(&partition.column)));
        let file = Listed { path: path.into(), partitions };
        let content = open(&file);
        (vec![file], vec![content])
    };
    let contents = contents.into_iter().collect::<Result<Vec<_>>>()?;
    let (files, mut contents): (Vec<_>, Vec<_>) =
        files.into_iter().zip(contents).filter_map(|(file, content)| Some((file, content?))).unzip();
    Json::unify(&mut contents, keys);
    let mut union = Union::default();
    let mut notes: Vec<Note> = Vec::new();
    for (file, mut content) in files.iter().zip(contents) {
        pandas::complete(&mut content);
        add_partitions(&mut content, file);
        for text in std::mem::take(&mut content.notes) {
            match notes.iter_mut().find(|note| note.text == text) {
                Some(note) => note.others += 1,
                None => notes.push(Note { text, file: &file.path, others: 0 }),
            }
        }
        union.add(file.path.display().to_string(), content)?;
    }
    for Note { text, file, others } in notes {
        let others = if others > 0 { format!(" and {others} more") } else { String::new() };
        notify(format!("{}{others}: {text}", file.display()));
    }
    Ok(union)
}

/// A note on one file, and the number of later files to which it applies too.
struct Note<'a> {
    text: String,
    file: &'a Path,
    others: usize,
}

/// A column that the file stores wins over a folder of its name, and an inner folder over an outer one.
fn add_partitions(content: &mut Content, file: &Listed) {
    for (depth, partition) in file.partitions.iter().enumerate() {
        let stored = content.columns.iter().map(|column| column.field.name());
        let inner = file.partitions[depth + 1..].iter().map(|inner| &inner.column);
        if stored.chain(inner).all(|name| *name != partition.column) {
            let supply = partition.value.clone().map_or(Supply::Null, Supply::Constant);
            let bytes = content.rows.saturating_mul(4);
            content.columns.push(PartColumn::untyped(supply, &partition.column, bytes));
        }
    }
}

fn note_skipped(files: &[Listed], reason: &str, notify: Notify) {
    if let [first, others @ ..] = files {
        let others = if others.is_empty() { String::new() } else { format!(" and {} more", others.len()) };
        notify(format!("{}{others}: skipped, as {reason}", first.path.display()));
    }
}

/// The files of a folder or pattern that hold its rows. All have one format.
fn parts(path: &Path, notify: Notify) -> Result<Vec<Listed>> {
    // Spark leaves a file without even a header for a task that had no rows.
    let kind = |file: &Listed| {
        let region = sniff::region(&file.path)?;
        (!sniff::is_empty(&region)).then(|| sniff::kind(&region, &file.path)).transpose()
    };
    let listed = listing::list(path)?;
    ensure!(!listed.is_empty(), "{} has no files with rows or columns; name a table", path.display());
    let kinds: Vec<_> = listed.par_iter().map(kind).collect();
    let mut files = Vec::new();
    let mut cut_short = Vec::new();
    for (file, kind) in listed.into_iter().zip(kinds) {
        match kind.with_context(|| format!("cannot read {}", file.path.display()))? {
            Some(kind) => files.push((file, kind)),
            None if matches!(sniff::named(&file.path), Some(Kind::Parquet | Kind::Arrow)) => {
                cut_short.push(file)
            }
            None => {}
        }
    }
    note_skipped(&cut_short, "it is empty; if its writer has failed, write it again", notify);
    // Text under an unknown name, such as a README, is a part only among its like.
    let is_stray = |(file, kind): &(Listed, Kind)| *kind == Kind::Text && sniff::named(&file.path).is_none();
    if !files.iter().all(is_stray) {
        let strays: Vec<_> = files.extract_if(.., |file| is_stray(file)).map(|(file, _)| file).collect();
        note_skipped(&strays, "the name is not that of a table", notify);
    }
    let Some((first, first_kind)) = files.first() else { return Ok(Vec::new()) };
    if let Some((other, other_kind)) = files.iter().find(|(_, kind)| kind != first_kind) {
        let folder = if path.is_dir() { path } else { Path::new("FOLDER") };
        bail!(
            "{} is {} but {} is {}; choose the parts with a pattern such as '{}'",
            first.path.display(),
            first_kind.name(),
            other.path.display(),
            other_kind.name(),
            folder.join("**/*").with_extension(first.path.extension().unwrap_or_default()).display()
        );
    }
    ensure!(
        *first_kind != Kind::Sosd || files.len() == 1,
        "{} has several SOSD files; name one",
        path.display()
    );
    Ok(files.into_iter().map(|(file, _)| file).collect())
}
