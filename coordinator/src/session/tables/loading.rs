//! From the tables that a job names to tuples in the workers.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_shm::memory;
use ljcoord_tables::{Dialect, Keys, Kind, Notify, Opened, Selection, Stored, Table};

use crate::cluster::admission::admit;
use crate::events::{Event, Events};
use crate::job::tables::{Columns, OutputFile, Reading, TableOptions, is_table, resident_name};
use crate::job::{Job, Machine, Origin};
use crate::session::{Input, Session, sources};

pub struct Loaded {
    /// The tables, with only the cells that the output needs.
    pub tables: PerSide<Table>,
    /// The columns to write, if any rows are written.
    pub selection: Option<Selection>,
    /// The keys, if the rows without a partner are to be found by lookup and not from the pairs.
    pub lookup_keys: Option<PerSide<Keys>>,
    pub key_is_number: bool,
    /// The loading that came after the workers had their tuples.
    pub later_load_seconds: f64,
}

/// Passes each note on once, as the same table may be on both sides.
pub fn notes(events: &Events) -> impl Fn(String) + Sync + use<> {
    let events = events.clone();
    let seen = Mutex::new(HashSet::new());
    move |note| {
        if seen.lock().is_ok_and(|mut seen| seen.insert(note.clone())) {
            events.send(Event::Note(note));
        }
    }
}

/// Opens a file, a folder of parts or a resident relation.
pub fn open(path: &Path, dialect: &Dialect, keys: &[String], notify: Notify) -> Result<Opened> {
    let Some(name) = resident_name(path) else {
        return Opened::open(path, dialect, keys, notify);
    };
    let name: ljcoord_shm::resident::Name = name.parse().map_err(Error::usage)?;
    Ok(Stored::restore(format!("shm:{name}"), name.open()?)?.into())
}

fn open_both(job: &Job, reading: &Reading, notify: Notify) -> Result<PerSide<Opened>> {
    let is_rearranged =
        job.deduplicates() || matches!(job.inputs.origin, Origin::Files { permute: true, .. });
    if let Some(paths) = job.inputs.files().filter(|_| !is_rearranged) {
        return PerSide::try_from_fn(|side| {
            open(paths[side], &reading.dialects[side], &reading.keys[side], notify)
        });
    }
    ensure!(
        !job.inputs.paths().any(is_table),
        Error::usage("--permute and --dedup are for generated data and SOSD files; leave them out")
    );
    let sources = sources::of(job)?;
    admit("holding the keys", (sources.r.rows() + sources.s.rows()) * 24)?;
    PerSide::try_from_fn(|side| Ok(Table::from_source(side.name().into(), &sources[side])?.into()))
}

fn selection(
    options: &TableOptions,
    opened: &PerSide<Opened>,
    keys: &PerSide<Vec<usize>>,
) -> Result<Option<Selection>> {
    let select = |output: &OutputFile| match &output.columns {
        Columns::RowNumbers => Ok(Selection::row_numbers(options.kind)),
        Columns::Cells(names) => {
            let coalesced = output.coalesce.then(|| keys.as_ref().map(Vec::as_slice));
            Selection::cells(opened.as_ref(), names, options.kind, coalesced)
        }
    };
    options.output.as_ref().map(select).transpose()
}

/// Decodes the key columns first, and the other written columns only once the workers have the keys.
pub fn load(session: &mut Session, machine: &Machine, job: &Job, options: &TableOptions) -> Result<Loaded> {
    let started = Instant::now();
    let notify = notes(&session.events);
    let reading = &options.reading;
    if let Some(threads) = machine.threads {
        ljcoord_tables::limit_threads(threads);
    }
    let opened = open_both(job, reading, &notify)?;
    let key_columns = PerSide::try_from_fn(|side| opened[side].key_columns(&reading.keys[side]))?;
    let selection = selection(options, &opened, &key_columns)?;
    let written = PerSide::from_fn(|side| {
        selection.as_ref().map_or(Vec::new(), |selection| selection.columns_of(side))
    });

    session.events.activity("decoding");
    let read = |opened: Opened, side| {
        opened.read(&key_columns[side], &written[side], memory::available().0, &notify)
    };
    let (r, r_remainder) = read(opened.r, Side::R)?;
    let (s, s_remainder) = read(opened.s, Side::S)?;
    let mut tables = PerSide { r, s };
    let keys =
        Keys::pair(tables.as_ref(), key_columns.as_ref().map(Vec::as_slice), &reading.comparison, &notify)?;
    Side::BOTH.into_iter().for_each(|side| tables[side].keep(&written[side]));
    load_keys(session, machine, job, &keys, started)?;

    let resumed = Instant::now();
    // Listing pairs that nobody reads pays only while they are few.
    let pairs_are_written = selection.is_some() && options.kind.has_pairs();
    let by_lookup = options.kind != Kind::Inner
        && !pairs_are_written
        && (job.measurement.repeat > 1 || Keys::are_crowded(&keys));
    let key_is_number = keys.r.is_number();
    let lookup_keys = by_lookup.then_some(keys);
    r_remainder.read(&mut tables.r, memory::available().0)?;
    s_remainder.read(&mut tables.s, memory::available().0)?;
    Ok(Loaded {
        tables,
        selection,
        lookup_keys,
        key_is_number,
        later_load_seconds: resumed.elapsed().as_secs_f64(),
    })
}

fn load_keys(
    session: &mut Session,
    machine: &Machine,
    job: &Job,
    keys: &PerSide<Keys>,
    started: Instant,
) -> Result<()> {
    let fills = keys.as_ref().map(|keys| {
        move |first: usize, out: &mut [Tuple]| {
            keys.fill(first, out);
            Ok(())
        }
    });
    let inputs = PerSide::from_fn(|side| Input::Filled { rows: keys[side].count(), fill: &fills[side] });
    session.load(machine, job, inputs, started)
}
