//! Decides what two untyped columns are compared as, from the look of every cell.
//!
//! Columns of plain numbers, or of ISO times, compare by value, and others as text. Where the two readings
//! would give different matches and either could be meant, the user has to choose.

use std::collections::HashMap;

use anyhow::{Result, bail};

use super::column::{Class, KeyColumn, strings};
use super::spelling::{Number, instant};
use crate::Notify;
use crate::names::quoted;

#[derive(Clone, Copy)]
enum Look {
    Plain,
    /// `007`.
    Padded,
    Local,
    Zoned,
    /// `1,234`, `1.2E+11`, `01/02/2024`: a number or date in some convention.
    Formatted,
    Word,
    /// A word with white space around it.
    Spaced,
    /// A word with an accent that is a character of its own, as macOS spells file names.
    Decomposed,
}
use Look::*;

const NUMBERS: &[Look] = &[Plain, Padded];
const TIMES: &[Look] = &[Local, Zoned];
const ALL: &[Look] = &[Plain, Padded, Local, Zoned, Formatted, Word, Spaced, Decomposed];

fn look(cell: &str) -> Look {
    let formats =
        |letter: char| letter.is_ascii_digit() || letter.is_whitespace() || ",.'’/:-−()$€£%".contains(letter);
    match (Number::parse(cell), instant(cell)) {
        (Some(Number { scientific: true, .. }), _) => Formatted,
        (Some(Number { padded: true, .. }), _) => Padded,
        (Some(_), _) => Plain,
        (_, Some((_, true))) => Zoned,
        (_, Some((_, false))) => Local,
        _ if cell.chars().all(formats) && cell.contains(|letter: char| letter.is_ascii_digit()) => Formatted,
        _ if cell.trim().len() < cell.len() => Spaced,
        _ if !cell.is_ascii() && cell.contains(|letter| ('\u{300}'..'\u{370}').contains(&letter)) => {
            Decomposed
        }
        _ => Word,
    }
}

/// For each look: how many cells have it, and the first row that does.
struct Census([(usize, usize); ALL.len()]);

impl Census {
    const EMPTY: Self = Self([(0, usize::MAX); ALL.len()]);

    fn take(column: &KeyColumn) -> Result<Self> {
        let chunks = column.map(|first, chunk| {
            let mut census = Self::EMPTY;
            for (cell, row) in strings(chunk).zip(first..) {
                cell.inspect(|cell| census.add(look(cell) as usize, (1, row)));
            }
            Ok(census)
        })?;
        let mut all = Self::EMPTY;
        chunks
            .iter()
            .flat_map(|census| census.0.into_iter().enumerate())
            .for_each(|(at, some)| all.add(at, some));
        Ok(all)
    }

    fn add(&mut self, look: usize, (count, first): (usize, usize)) {
        self.0[look] = (self.0[look].0 + count, self.0[look].1.min(first));
    }

    fn count(&self, looks: &[Look]) -> usize {
        looks.iter().map(|&look| self.0[look as usize].0).sum()
    }

    fn only(&self, looks: &[Look]) -> bool {
        self.count(looks) == self.count(ALL)
    }

    fn mostly(&self, looks: &[Look]) -> bool {
        2 * self.count(looks) > self.count(ALL)
    }

    fn first(&self, looks: &[Look]) -> Option<usize> {
        looks.iter().map(|&look| self.0[look as usize].1).min().filter(|&row| row != usize::MAX)
    }
}

/// A cell's place and text.
fn cite(column: &KeyColumn, row: usize) -> String {
    let chunk = column.table.starts.partition_point(|&start| start <= row) - 1;
    let cell = strings(&column.chunks[chunk]).nth(row - column.table.starts[chunk]).flatten();
    format!("{} has {}", column.locate(row), quoted(cell.unwrap_or_default()))
}

pub(super) fn judge(columns: &[KeyColumn; 2], notify: Notify) -> Result<Class> {
    let sides = [Census::take(&columns[0])?, Census::take(&columns[1])?];
    let only = |looks| sides.iter().all(|census| census.only(looks));
    let example = |looks| (0..2).find_map(|side| Some(cite(&columns[side], sides[side].first(looks)?)));
    if sides.iter().any(|census| census.count(ALL) == 0) {
        return Ok(Class::Nothing);
    } else if only(&[Plain]) {
        return Ok(Class::Number);
    } else if only(&[Local]) || only(&[Zoned]) {
        return Ok(Class::Instant(None));
    }
    let mut usual = None;
    for (looks, name, key_type) in [(NUMBERS, "numbers", "number"), (TIMES, "ISO dates", "time")] {
        for side in (0..2).filter(|&side| sides[side].mostly(looks)) {
            let (other, census) = (&columns[1 - side], &sides[1 - side]);
            if let Some(row) =
                census.first(ALL).filter(|_| sides[side].only(looks) && census.count(looks) == 0)
            {
                bail!(
                    "cannot compare {name} with text: {} has {name}, but {}; \
                     check the key columns and --null, or choose with --key-type text or {key_type}",
                    columns[side].describe(),
                    cite(other, row)
                );
            } else if let Some(example) = example(&[Formatted]) {
                bail!(
                    "{example} among {name}, which is ambiguous; \
                     write it like the others, or choose with --key-type text or {key_type}"
                );
            }
            usual = Some((name, key_type));
        }
    }
    let has_values = sides.iter().all(|census| census.count(NUMBERS) + census.count(TIMES) > 0);
    match (if has_values { respelled(columns, &sides)? } else { None }, usual) {
        (Some(clash), Some((_, key_type))) => {
            bail!("{clash}; say --key-type {key_type} if these match, or --key-type text if not")
        }
        (Some(clash), None) => notify(format!("{clash}; the keys are text, so these do not match")),
        (None, _) if only(NUMBERS) => return Ok(Class::Number),
        (None, Some((name, _))) => example(&[Word, Spaced, Decomposed]).into_iter().for_each(|example| {
            notify(format!("{example} among {name}, so keys compare as text; use --null if it means NULL"))
        }),
        (None, None) => {}
    }
    if let Some(example) = example(&[Spaced]) {
        notify(format!("{example}; spaces around a key count unless you say --trim"));
    }
    if let Some(example) = example(&[Decomposed]) {
        notify(format!("{example} with a separate accent, which meets no composed letter; save both as NFC"));
    }
    Ok(Class::Bytes)
}

/// Cites a cell of each side that have the same value but another spelling, if there are such cells.
fn respelled(columns: &[KeyColumn; 2], sides: &[Census; 2]) -> Result<Option<String>> {
    let value = |cell: &str| match Number::parse(cell) {
        Some(number) => (!number.scientific).then(|| number.canonical()),
        None => instant(cell).map(|(nanoseconds, _)| format!("@{nanoseconds}")),
    };
    let smaller = usize::from(sides[1].count(ALL) < sides[0].count(ALL));
    let (known, other) = (&columns[smaller], &columns[1 - smaller]);
    // Two spellings of a value are enough: any cell differs from one of them.
    let mut spellings = HashMap::<_, [(&str, usize); 2], _>::with_hasher(ahash::RandomState::new());
    for (row, cell) in known.chunks.iter().flat_map(strings).enumerate() {
        let Some((cell, value)) = cell.and_then(|cell| Some((cell, value(cell)?))) else { continue };
        let seen = spellings.entry(value).or_insert([(cell, row); 2]);
        if seen[0].0 != cell {
            seen[1] = (cell, row);
        }
    }
    let clashes = other.map(|first, chunk| {
        Ok(strings(chunk).zip(first..).find_map(|(cell, row)| {
            let (_, partner) = spellings.get(&value(cell?)?)?.iter().find(|(seen, _)| Some(*seen) != cell)?;
            Some((*partner, row))
        }))
    })?;
    let clash = clashes.into_iter().flatten().next();
    Ok(clash.map(|(partner, row)| format!("{}, and {}", cite(known, partner), cite(other, row))))
}
