//! The first pass over the tables: finding their parts, and typing their keys.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use anyhow::Result;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::Area;
use ljcoord_rows::open::{MeasurePieces, ScanKeys, Scanned, SetParts, SetTyping, SurveyTypes};
use ljcoord_rows::parcel::{Entry, Keep, Pack, Publish, Receive};
use ljcoord_rows::{Input, Part};
use ljcoord_tables::{Chunk, Remarks, Survey, TypeSurvey, Typing};

use super::TableJoin;
use crate::cluster::admission::admit;
use crate::events::Event;

/// The name under which errors and traces list the stages that decode.
pub const SCAN: &str = "scan";

/// What becomes of the key columns that have been decoded.
#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    Kept,
    /// They are decoded only if their type cannot be known otherwise.
    Dropped,
}

impl TableJoin<'_> {
    /// Does `work`, which runs stages over about `rows` rows, and meanwhile tells how far they are.
    pub(super) fn with_progress<T>(
        &mut self,
        activity: String,
        rows: Option<u64>,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        const INTERVAL: Duration = Duration::from_millis(200);
        self.control.begin_stage();
        let events = self.session.events.clone();
        events.activity(activity);
        // Ranks count in memory of their own, and a tiny join is over at once.
        if !self.workers().environment().shares_memory() || self.is_tiny() {
            return work(self);
        }
        let control = self.control.clone();
        let (working, done) = channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                events.send(Event::Progress { rows: 0, of: rows });
                while done.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    events.send(Event::Progress { rows: control.progress(), of: rows });
                }
            });
            let _ends_the_thread = working;
            work(self)
        })
    }

    /// Afterwards the coordinator and all workers know the parts and the typing.
    pub(super) fn scan(&mut self, keys: Keys) -> Result<()> {
        let comparison = &self.request.options.reading.comparison;
        Side::BOTH.into_iter().try_for_each(|side| self.find_parts(side))?;
        let tables = &*self.tables;
        let needs_survey = match tables.typing {
            Some(_) => PerSide::both(false),
            None => {
                Typing::needs_survey(tables.headings(), tables.keys(), comparison, tables.smaller_side())?
            }
        };
        let mut surveys = PerSide::<Survey>::default();
        // What the survey of one table finds can call for that of the other, so a table that needs one goes first.
        for side in if needs_survey.r || !needs_survey.s { Side::BOTH } else { [Side::S, Side::R] } {
            let is_surveyed = needs_survey[side] || surveys[side.other()].has_loners();
            if keys == Keys::Kept || is_surveyed {
                let (_, room) = self.allow_decoding(side, &self.tables.key_columns[side].clone(), 0)?;
                surveys[side] = self.scan_keys(ScanKeys {
                    side,
                    comparison: is_surveyed.then(|| comparison.clone()),
                    room: (keys == Keys::Kept).then_some(room),
                })?;
            }
        }
        if self.tables.typing.is_none() {
            let tables = &*self.tables;
            let read_keys = |side| {
                admit(
                    self.request.machine.admission,
                    "finding the type of the keys",
                    tables.key_bytes(side) as usize,
                )?;
                all_chunks(&tables.inputs[side], &tables.key_columns[side])
            };
            let notify = |note| self.session.events.note(note);
            let typing =
                Typing::decide(tables.headings(), tables.keys(), comparison, surveys, &notify, &read_keys)?;
            self.tables.set_typing(typing);
            self.infer_types()?;
        }
        let typing = self.tables.typing().clone();
        self.workers().ask(SCAN, SetTyping(typing)).map(drop)
    }

    /// A file's schema comes before its rows, so `--infer-types` reads the untyped columns once beforehand.
    fn infer_types(&mut self) -> Result<()> {
        if !self.request.options.output.as_ref().is_some_and(|output| output.infer_types) {
            return Ok(());
        }
        let surveys = PerSide::try_from_fn(|side| -> Result<TypeSurvey> {
            let mut columns = self.tables.written(side);
            columns.retain(|&column| self.tables.inputs[side].heading.columns[column].untyped);
            self.allow_decoding(side, &columns, 0)?;
            let input = &self.tables.inputs[side];
            let activity = format!("finding the types of {}", input.heading.name);
            let survey = |join: &mut Self| join.workers().ask(SCAN, SurveyTypes { side, columns });
            Ok(self.with_progress(activity, Some(input.rows()), survey)?.into_iter().collect())
        })?;
        self.tables.selection.as_mut().expect("an output has columns").infer_types(surveys);
        Ok(())
    }

    fn find_parts(&mut self, side: Side) -> Result<()> {
        let input = &self.tables.inputs[side];
        if input.parts.is_empty() && input.original_numbers().is_none() {
            let measures = self.workers().ask(SCAN, MeasurePieces(side))?.into_iter().flatten().collect();
            let input = &mut self.tables.inputs[side];
            let mut units = input.opened.units(measures)?;
            if side == Side::S {
                units.iter_mut().for_each(|unit| unit.first_row += ljcoord_worker::first_row());
            }
            input.parts = units.into_iter().map(Part::from).collect();
        }
        let parts = self.tables.inputs[side].parts.clone();
        self.workers().ask(SCAN, SetParts(side, parts)).map(drop)
    }

    fn scan_keys(&mut self, stage: ScanKeys) -> Result<Survey> {
        let side = stage.side;
        let input = &self.tables.inputs[side];
        let activity = format!("reading the keys of {}", input.heading.name);
        let by_node =
            self.with_progress(activity, Some(input.rows()), |join| join.workers().ask(SCAN, stage))?;
        let Scanned { survey, remarks } = by_node.into_iter().collect();
        self.note(side, remarks);
        Ok(survey)
    }

    /// Tells the user what one whole pass over a table has skipped or assumed.
    pub(super) fn note(&self, side: Side, remarks: Remarks) {
        self.tables.inputs[side].opened.report(remarks, &|note| self.session.events.note(note));
    }

    /// Lays the parcels that the last stage has made into `area`, and returns where each node's lie.
    pub(super) fn publish_parcels(&mut self, stage: &'static str, area: Area) -> Result<Vec<Vec<Entry>>> {
        let workers = self.workers();
        let by_sender = workers.ask(stage, Pack)?;
        workers
            .reserve_items::<u8>(area, |node| by_sender[node].last().map_or(0, |entry| entry.bytes.end))?;
        workers.ask(stage, Publish(area))?;
        Ok(by_sender)
    }

    /// Delivers the parcels that the last stage has made, through an area that has not been used yet. Returns
    /// those that have travelled, which on a single node are none.
    pub(super) fn deliver_parcels(&mut self, stage: &'static str, area: Area) -> Result<Vec<Entry>> {
        if self.workers().environment().nodes() == 1 {
            return self.workers().ask(stage, Keep).map(|_| Vec::new());
        }
        let by_sender = self.publish_parcels(stage, area)?;
        let entries = by_sender.concat();
        self.workers().ask(stage, Receive { area, by_sender }).map(|_| entries)
    }
}

/// Whole columns in this process, for text whose type no survey can settle.
fn all_chunks(input: &Input, columns: &[usize]) -> Result<Vec<Chunk>> {
    let mut chunks = Vec::new();
    for part in 0..input.parts.len() {
        input.decode(part, columns, &mut |chunk| {
            chunks.push(chunk);
            Ok(())
        })?;
    }
    Ok(chunks)
}
