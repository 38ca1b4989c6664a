//! From the inputs that the flags name to tuples in the workers.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use ljcoord_kernels::Tuple;
use ljcoord_shm::memory;
use ljcoord_tables::{Comparison, Keys, Kind, Opened, Selection, Table};

use super::options::Text;
use super::resident;
use crate::cli::{Machine, Misuse, Run};
use crate::engine::admit;
use crate::inputs;
use crate::plans::Algorithm;
use crate::session::{Input, Session};

pub struct Loaded {
    /// They keep only the cells that the output needs.
    pub tables: [Table; 2],
    /// None if no rows are written.
    pub selection: Option<Selection>,
    /// Kept if the rows without a partner are to be found by lookup, not from the pairs.
    pub keys: Option<[Keys; 2]>,
    pub key_is_number: bool,
    /// Loading that came after the workers had their tuples.
    pub further_seconds: f64,
}

/// Prints each note once, as a table may be on both sides.
pub fn notes(progress: &ProgressBar) -> impl Fn(String) + Sync + use<> {
    let (progress, seen) = (progress.clone(), std::sync::Mutex::new(std::collections::HashSet::new()));
    move |note| {
        if seen.lock().is_ok_and(|mut seen| seen.insert(note.clone())) {
            progress.suspend(|| eprintln!("note: {note}"));
        }
    }
}

pub fn open(
    path: &Path,
    text: &Text,
    side: usize,
    keys: &[String],
    notify: &(dyn Fn(String) + Sync),
) -> Result<Opened> {
    match resident::name_in(path) {
        Some(name) => Ok(resident::table(&name.parse().map_err(Misuse)?)?.into()),
        None => Opened::open(path, &text.dialect(side)?, keys, notify),
    }
}

fn open_both(options: &Run, notify: &(dyn Fn(String) + Sync)) -> Result<[Opened; 2]> {
    let rearranged = options.permute || options.data.dedup;
    if let Some(r) = options.r.as_ref().filter(|_| !rearranged) {
        let paths = [r, options.s.as_ref().unwrap_or(r)];
        let open =
            |side: usize| open(paths[side], &options.tables.text, side, options.tables.keys(side), notify);
        return Ok([open(0)?, open(1)?]);
    }
    ensure!(
        !options.r.iter().chain(&options.s).any(|path| super::is_table(path)),
        Misuse("--permute and --dedup are for generated data and SOSD files; leave them out".into())
    );
    let [r, s] = inputs::sources(options)?;
    admit("holding the keys", (r.rows() + s.rows()) * 24)?;
    Ok([Table::from_source("R".into(), &r)?.into(), Table::from_source("S".into(), &s)?.into()])
}

pub fn load(
    session: &mut Session,
    machine: &Machine,
    algorithm: &Algorithm,
    options: &Run,
) -> Result<Loaded> {
    let (started, notify, flags) = (Instant::now(), notes(&session.progress), &options.tables);
    if let Some(threads) = machine.threads {
        ljcoord_tables::limit_threads(threads);
    }
    let [r, s] = open_both(options, &notify)?;
    let key_columns = [r.key_columns(flags.keys(0))?, s.key_columns(flags.keys(1))?];
    let selection = match flags.output {
        None => None,
        Some(_) if flags.pairs => Some(Selection::row_numbers(flags.kind())),
        Some(_) => Some(Selection::cells([&r, &s], &flags.select, flags.kind())?),
    };
    let written =
        [0, 1].map(|side| selection.as_ref().map_or(Vec::new(), |selection| selection.columns_of(side)));

    session.progress.set_message("decoding");
    let read = |opened: Opened, side: usize| {
        opened.read(&key_columns[side], &written[side], memory::available().0, &notify)
    };
    let [(r, r_remainder), (s, s_remainder)] = [read(r, 0)?, read(s, 1)?];
    let mut tables = [r, s];
    let comparison = Comparison { types: flags.key_types(), trim: flags.trim, notify: &notify };
    let keys = Keys::pair(tables.each_ref(), [&key_columns[0], &key_columns[1]], &comparison)?;
    tables.iter_mut().zip(&written).for_each(|(table, columns)| table.keep(columns));

    let fills = keys.each_ref().map(|keys| {
        move |first: usize, out: &mut [Tuple]| {
            keys.fill(first, out);
            Ok(())
        }
    });
    let inputs = [0, 1].map(|side| Input::Filled { rows: keys[side].count(), fill: &fills[side] });
    session.load(machine, algorithm, options, inputs, started)?;
    let resumed = Instant::now();

    // Listing pairs that nobody reads pays only while they are few.
    let pairs_are_written = selection.is_some() && flags.kind().has_pairs();
    let by_lookup =
        flags.kind() != Kind::Inner && !pairs_are_written && (options.repeat > 1 || Keys::are_crowded(&keys));
    let (key_is_number, keys) = (keys[0].is_number(), by_lookup.then_some(keys));
    r_remainder.read(&mut tables[0], memory::available().0)?;
    s_remainder.read(&mut tables[1], memory::available().0)?;
    Ok(Loaded { tables, selection, keys, key_is_number, further_seconds: resumed.elapsed().as_secs_f64() })
}
