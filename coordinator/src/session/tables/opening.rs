//! From the tables that a job names to their columns, and to the columns of the result.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_rows::Input;
use ljcoord_tables::{Heading, Opened, Output, Selection, Typing};

use super::selecting::selection;
use crate::events::Events;
use crate::job::tables::{Reading, TableOptions, is_table};
use crate::job::{Admission, Job, Origin, Table};
use crate::session::sources;

/// What the coordinator knows of the two tables. An attempt that gives up leaves what it has learnt.
pub struct Tables {
    pub inputs: PerSide<Input>,
    pub key_columns: PerSide<Vec<usize>>,
    /// The columns to write, if any rows are written.
    pub selection: Option<Selection>,
    /// How the keys are compared, once that is decided.
    pub typing: Option<Typing>,
}

impl Tables {
    /// Reads no more than the tables' schemas and headers, unless they can only be read in order.
    pub fn open(job: &Job, options: &TableOptions, admission: Admission, events: &Events) -> Result<Self> {
        let opened = open_both(job, &options.reading, admission, events)?;
        let wanted = options.reading.keys.as_ref().map(Vec::as_slice);
        let key_columns = Opened::keys_of_both(opened.as_ref(), wanted, &|note| events.note(note))?;
        let selection = settled_selection(options, &opened, &key_columns)?;
        let tables = Self { inputs: opened.map(Input::from), key_columns, selection, typing: None };
        if let Some((selection, file)) = tables.selection.as_ref().zip(options.output.as_ref()) {
            let output = Output::new(tables.headings(), selection, file.format()?)?;
            output.notes().into_iter().for_each(|note| events.note(note));
        }
        Ok(tables)
    }

    pub fn headings(&self) -> PerSide<&Heading> {
        self.inputs.as_ref().map(|input| &input.heading)
    }

    pub fn keys(&self) -> PerSide<&[usize]> {
        self.key_columns.as_ref().map(Vec::as_slice)
    }

    /// The columns of one table that are decoded for the result.
    pub fn written(&self, side: Side) -> Vec<usize> {
        self.selection.as_ref().map_or(Vec::new(), |selection| selection.columns_of(side))
    }

    /// Those columns, and the key columns.
    pub fn with_keys(&self, side: Side) -> Vec<usize> {
        let all: BTreeSet<_> = self.written(side).into_iter().chain(self.key_columns[side].clone()).collect();
        all.into_iter().collect()
    }

    /// About the bytes that the decoded key columns of one table take.
    pub fn key_bytes(&self, side: Side) -> u64 {
        self.inputs[side].opened.row_bytes(&self.key_columns[side]) * self.rows()[side]
    }

    /// About the bytes that the result takes from one table, with or without decoding them.
    pub fn written_bytes(&self, side: Side) -> u64 {
        let mut columns = self.written(side);
        columns.extend(self.selection.iter().flat_map(|selection| selection.frame_columns_of(side)));
        self.inputs[side].estimated_bytes(&columns)
    }

    /// Whether both tables are so small that one thread is done with them before others would have woken.
    pub fn are_tiny(&self) -> bool {
        const MOST_ROWS: u64 = 1 << 14;
        const MOST_BYTES: u64 = 4 << 20;
        let is_tiny = |side: Side| {
            self.inputs[side].estimated_rows() <= MOST_ROWS && self.written_bytes(side) <= MOST_BYTES
        };
        Side::BOTH.into_iter().all(is_tiny)
    }

    /// The parts must be known.
    pub fn rows(&self) -> PerSide<u64> {
        self.inputs.as_ref().map(Input::rows)
    }

    pub fn smaller_side(&self) -> Side {
        if self.rows().s < self.rows().r { Side::S } else { Side::R }
    }

    pub fn set_typing(&mut self, typing: Typing) {
        self.selection.iter_mut().for_each(|selection| selection.settle_hex_keys(&typing));
        self.typing = Some(typing);
    }

    pub fn typing(&self) -> &Typing {
        self.typing.as_ref().expect("the keys were scanned")
    }
}

/// The columns to write, with types for the coalesced keys among them.
fn settled_selection(
    options: &TableOptions,
    opened: &PerSide<Opened>,
    keys: &PerSide<Vec<usize>>,
) -> Result<Option<Selection>> {
    let mut selection = selection(options, opened, keys).or_else(|error| {
        // A name that the result lacks may be one that an empty file should have had.
        let mut shown = Side::BOTH.into_iter().filter(|&side| side == Side::R || options.kind.has_pairs());
        shown.try_for_each(|side| opened[side].check_has_names()).and(Err(error))
    })?;
    // Text holds any key, so only the other formats need a type for a coalesced one.
    if let Some((selection, file)) = selection.as_mut().zip(options.output.as_ref())
        && !file.format()?.is_text()
    {
        selection.settle_keys(opened.as_ref())?;
    }
    Ok(selection)
}

fn open_both(job: &Job, reading: &Reading, admission: Admission, events: &Events) -> Result<PerSide<Opened>> {
    let is_rearranged =
        job.deduplicates() || matches!(job.inputs.origin, Origin::Files { permute: true, .. });
    let open = |side: Side, path: &Path| {
        Opened::open(path, &reading.dialects[side], &reading.keys[side], &|note| events.note(note))
    };
    if let Some(paths) = job.inputs.files().filter(|_| !is_rearranged) {
        return PerSide::try_from_fn(|side| open(side, paths[side]));
    }
    if let (Origin::Tables(tables), false) = (&job.inputs.origin, is_rearranged) {
        return PerSide::try_from_fn(|side| match &tables[side] {
            Table::File(path) => open(side, path),
            Table::Frame(frame) => Opened::from_frame(side.name().into(), frame),
        });
    }
    ensure!(
        !job.inputs.has_frames() && !job.inputs.paths().any(is_table),
        Error::usage("--permute and --dedup are for generated data and SOSD files; leave them out")
    );
    let sources = sources::of(job, admission)?;
    Ok(PerSide {
        r: Opened::from_source("R".into(), sources.r)?,
        s: Opened::from_source("S".into(), sources.s)?,
    })
}
