//! The first pass over the tables: finding their parts, and typing their keys.

use anyhow::Result;
use ljcoord_engine::cluster::admission::admit;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::stage;
use ljcoord_rows::open::{MeasurePieces, ScanKeys, Scanned, SetParts, SetTyping, SurveyTypes};
use ljcoord_rows::{Input, Part};
use ljcoord_tables::{Chunk, Comparison, Order, Survey, TypeSurvey, Typing};

use crate::attempt::Attempt;
use crate::memory::allow_decoding;
use crate::opening::Tables;
use crate::{explain, on_order};

/// An index of fewer strings than this stays in the cache, so that packing them would not repay its survey.
const LEAST_ROWS_FOR_PACKING: u64 = 1 << 16;

/// What becomes of the key columns that have been decoded.
#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    /// Keys that do not fit a word are much larger, so those are dropped, and decoded again when they are needed. A join on
    /// order keeps all.
    KeptIfWords,
    /// They are decoded only if their type cannot be known otherwise.
    Dropped,
}

/// Afterwards this process and all nodes know the parts and the typing.
pub fn scan(attempt: &mut Attempt, keys: Keys) -> Result<()> {
    Side::BOTH.into_iter().try_for_each(|side| find_parts(attempt, side))?;
    let tables = &*attempt.tables;
    let given = &attempt.request.job.reading.comparison;
    let needs_survey = |comparison: &Comparison| match tables.typing {
        Some(_) => Ok(PerSide::both(false)),
        None => Typing::needs_survey(tables.headings(), tables.keys(), comparison, tables.smaller_side()),
    };
    let is_on_order = given.order.is_some();
    let packs_strings = is_on_order || tables.rows()[tables.smaller_side()] >= LEAST_ROWS_FOR_PACKING;
    let hopeful = Comparison { packs_strings, ..given.clone() };
    let keeps = keys == Keys::KeptIfWords
        && (is_on_order || may_give_words(tables, &hopeful, needs_survey(&hopeful)?));
    let comparison = if keeps { &hopeful } else { given };
    let needs_survey = needs_survey(comparison)?;
    let surveys_order =
        is_on_order && tables.typing.is_none() && on_order::columns(tables, comparison).need_survey(keeps);
    let mut surveys = PerSide::<Survey>::default();
    // What the survey of one table finds can call for that of the other, so a table that needs one goes first.
    for side in if needs_survey.r || !needs_survey.s { Side::BOTH } else { [Side::S, Side::R] } {
        let surveys_keys = needs_survey[side] || surveys[side.other()].has_loners();
        if keeps || surveys_keys || surveys_order {
            surveys[side] =
                scan_keys(attempt, side, comparison, Pass { surveys_keys, surveys_order, keeps })?;
        }
    }
    if attempt.tables.typing.is_none() {
        let typing = decide(attempt, comparison, surveys.as_ref(), surveys_order)?;
        attempt.tables.set_typing(typing);
        infer_types(attempt)?;
    }
    let typing = attempt.tables.typing().clone();
    if keys == Keys::KeptIfWords && typing.gives_words() && !keeps {
        for side in Side::BOTH {
            scan_keys(attempt, side, given, Pass { surveys_keys: false, surveys_order: false, keeps: true })?;
        }
    }
    attempt.nodes().ask(stage::SCAN, SetTyping(typing)).map(drop)
}

/// `has_order` says whether the order columns have been surveyed.
fn decide(
    attempt: &Attempt,
    comparison: &Comparison,
    surveys: PerSide<&Survey>,
    has_order: bool,
) -> Result<Typing> {
    let tables = &*attempt.tables;
    let read_keys = |side| {
        admit(
            attempt.request.machine.admission,
            "finding the type of the keys",
            tables.key_bytes(side) as usize,
        )?;
        all_chunks(&tables.inputs[side], &tables.key_columns[side])
    };
    let events = &attempt.events;
    let notify = |note| events.note(note);
    let mut typing =
        Typing::decide(tables.headings(), tables.keys(), comparison, surveys, &notify, &read_keys)?;
    if comparison.order.is_some() {
        let fits = |axis| on_order::layout(tables, &typing, axis).is_some();
        typing.order = Some(Order::decide(
            on_order::columns(tables, comparison),
            has_order.then_some(surveys),
            &fits,
            &notify,
        )?);
    }
    Ok(typing)
}

/// Guesses from the first chunks. A wrong guess costs time, and any error is left for the real pass to report.
fn may_give_words(tables: &Tables, comparison: &Comparison, needs_survey: PerSide<bool>) -> bool {
    let head = |side| explain::chunks_with(tables, side, 0..1);
    let guess = || {
        let surveys = PerSide::try_from_fn(|side| -> Result<Survey> {
            let chunk = if needs_survey[side] { head(side)?.pop() } else { None };
            let mut survey = Survey::default();
            if let Some(chunk) = chunk {
                survey.add(side, tables.headings()[side], tables.keys()[side], comparison, &chunk);
            }
            Ok(survey)
        })?;
        Typing::decide(tables.headings(), tables.keys(), comparison, surveys.as_ref(), &drop, &head)
    };
    tables.typing.clone().or_else(|| guess().ok()).is_none_or(|typing| typing.gives_words())
}

/// A file's schema comes before its rows, so `--infer-types` reads the untyped columns once beforehand.
fn infer_types(attempt: &mut Attempt) -> Result<()> {
    if !attempt.request.job.output.as_ref().is_some_and(|output| output.infer_types) {
        return Ok(());
    }
    let surveys = PerSide::try_from_fn(|side| -> Result<TypeSurvey> {
        let mut columns = attempt.tables.written(side);
        columns.retain(|&column| attempt.tables.inputs[side].heading.columns[column].untyped);
        allow_decoding(attempt, side, &columns, 0)?;
        let input = &attempt.tables.inputs[side];
        let activity = format!("finding the types of {}", input.heading.name);
        let survey = |attempt: &mut Attempt| attempt.nodes().ask(stage::SCAN, SurveyTypes { side, columns });
        Ok(attempt.with_progress(activity, Some(input.rows()), survey)?.into_iter().collect())
    })?;
    attempt.tables.selection.as_mut().expect("an output has columns").infer_types(surveys);
    Ok(())
}

fn find_parts(attempt: &mut Attempt, side: Side) -> Result<()> {
    let input = &attempt.tables.inputs[side];
    if input.parts.is_empty() && input.original_numbers().is_none() {
        let measures = attempt.nodes().ask(stage::SCAN, MeasurePieces(side))?.into_iter().flatten().collect();
        let input = &mut attempt.tables.inputs[side];
        let mut units = input.opened.units(measures)?;
        if side == Side::S {
            units.iter_mut().for_each(|unit| unit.first_row += ljcoord_worker::first_row());
        }
        input.parts = units.into_iter().map(Part::from).collect();
    }
    let parts = attempt.tables.inputs[side].parts.clone();
    attempt.nodes().ask(stage::SCAN, SetParts(side, parts)).map(drop)
}

/// What the nodes do with the key and order columns of a table as they decode them.
struct Pass {
    surveys_keys: bool,
    surveys_order: bool,
    keeps: bool,
}

fn scan_keys(attempt: &mut Attempt, side: Side, comparison: &Comparison, pass: Pass) -> Result<Survey> {
    let Pass { surveys_keys, surveys_order, keeps } = pass;
    let columns = attempt.tables.matched(side);
    let (_, room) = allow_decoding(attempt, side, &columns, 0)?;
    let scan = ScanKeys {
        side,
        comparison: comparison.clone(),
        surveys_keys,
        surveys_order,
        room: keeps.then_some(room),
    };
    let input = &attempt.tables.inputs[side];
    let activity = format!("reading the keys of {}", input.heading.name);
    let by_node = attempt
        .with_progress(activity, Some(input.rows()), |attempt| attempt.nodes().ask(stage::SCAN, scan))?;
    let Scanned { survey, remarks } = by_node.into_iter().collect();
    attempt.note(side, remarks);
    Ok(survey)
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
