//! Infers what two untyped columns are compared as, from the pattern of every cell.
//!
//! Columns of plain numbers, or of ISO times, compare by value, and others as text. Where the two readings
//! would give different matches and either could be meant, the user has to choose.
//!
//! ```text
//! R            S            compared as
//! 42, 7        42.0, 8      numbers
//! 007, 012     007, 013     numbers, since no value has two spellings
//! 007, 012     7, 13        an error: 007 meets 7 as a number, but not as text
//! 1, 2, n/a    1, 2, 3      text, with a note about n/a
//! 1, 2, 3      ab, cd       an error: probably the wrong column
//! ```

use std::collections::HashMap;

use anyhow::{Result, bail};
use ljcoord_kernels::{PerSide, Side};

use super::column::{Class, KeyColumn, Zone, strings};
use super::spelling::{Number, instant};
use crate::Notify;
use crate::names::quoted;

/// What the text of a cell appears to be.
#[derive(Clone, Copy)]
enum Pattern {
    /// A number such as `7` or `-1.5`.
    Plain,
    /// A number with leading zeros or a plus sign, such as `007`, which may be meant as a code.
    Padded,
    /// An ISO date or timestamp without a time zone.
    Local,
    /// An ISO timestamp with a time zone.
    Zoned,
    /// `1,234`, `1.2E+11`, `01/02/2024`: a number or date in some convention.
    Formatted,
    /// Any other text.
    Word,
    /// A word with white space around it.
    Spaced,
    /// A word with an accent that is a character of its own, as macOS spells file names.
    Decomposed,
}
use Pattern::*;

const NUMBERS: &[Pattern] = &[Plain, Padded];
const TIMES: &[Pattern] = &[Local, Zoned];
const ALL: &[Pattern] = &[Plain, Padded, Local, Zoned, Formatted, Word, Spaced, Decomposed];

fn pattern(cell: &str) -> Pattern {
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

/// How many cells have some pattern, and the first row that does.
#[derive(Clone, Copy)]
struct Occurrences {
    count: usize,
    /// `usize::MAX` while there is none.
    first_row: usize,
}

impl Occurrences {
    fn add(&mut self, more: Self) {
        self.count += more.count;
        self.first_row = self.first_row.min(more.first_row);
    }
}

/// The occurrences of each [`Pattern`] among the cells of a column that are not NULL.
struct Histogram([Occurrences; ALL.len()]);

impl Histogram {
    const EMPTY: Self = Self([Occurrences { count: 0, first_row: usize::MAX }; ALL.len()]);

    fn of(column: &KeyColumn) -> Result<Self> {
        let chunks = column.map(|first, chunk| {
            let mut histogram = Self::EMPTY;
            for (cell, row) in strings(chunk).zip(first..) {
                let Some(cell) = cell else { continue };
                histogram.0[pattern(cell) as usize].add(Occurrences { count: 1, first_row: row });
            }
            Ok(histogram)
        })?;
        let mut all = Self::EMPTY;
        for chunk in chunks {
            all.0.iter_mut().zip(chunk.0).for_each(|(total, more)| total.add(more));
        }
        Ok(all)
    }

    fn count(&self, patterns: &[Pattern]) -> usize {
        patterns.iter().map(|&pattern| self.0[pattern as usize].count).sum()
    }

    fn only(&self, patterns: &[Pattern]) -> bool {
        self.count(patterns) == self.count(ALL)
    }

    fn mostly(&self, patterns: &[Pattern]) -> bool {
        2 * self.count(patterns) > self.count(ALL)
    }

    fn first_row(&self, patterns: &[Pattern]) -> Option<usize> {
        let rows = patterns.iter().map(|&pattern| self.0[pattern as usize].first_row);
        rows.min().filter(|&row| row != usize::MAX)
    }
}

/// A type that untyped cells can be compared as, other than text.
struct ValueType {
    patterns: &'static [Pattern],
    /// What messages call such cells.
    name: &'static str,
    /// The argument of `--key-type` that chooses it.
    key_type: &'static str,
}

const VALUE_TYPES: [ValueType; 2] = [
    ValueType { patterns: NUMBERS, name: "numbers", key_type: "number" },
    ValueType { patterns: TIMES, name: "ISO dates", key_type: "time" },
];

/// A cell's place and text.
fn cite(column: &KeyColumn, row: usize) -> String {
    let chunk = column.table.starts.partition_point(|&start| start <= row) - 1;
    let cell = strings(&column.chunks[chunk]).nth(row - column.table.starts[chunk]).flatten();
    format!("{} has {}", column.locate(row), quoted(cell.unwrap_or_default()))
}

/// The class that two untyped columns are compared as, or an error if the user has to choose.
pub(super) fn infer(columns: &PerSide<KeyColumn>, notify: Notify) -> Result<Class> {
    let histograms = PerSide::try_from_fn(|side| Histogram::of(&columns[side]))?;
    let only = |patterns| histograms.iter().all(|histogram| histogram.only(patterns));
    let example = |patterns| cite_first(columns, &histograms, patterns);
    if histograms.iter().any(|histogram| histogram.count(ALL) == 0) {
        return Ok(Class::Nothing);
    } else if only(&[Plain]) {
        return Ok(Class::Number);
    } else if only(&[Local]) || only(&[Zoned]) {
        return Ok(Class::Instant(Zone::Either));
    }
    let majority = majority_type(columns, &histograms)?;
    let has_values = histograms.iter().all(|histogram| histogram.count(NUMBERS) + histogram.count(TIMES) > 0);
    let clash = if has_values { spelling_clash(columns, &histograms)? } else { None };
    match (clash, majority) {
        (Some(clash), Some(ValueType { key_type, .. })) => {
            bail!("{clash}; say --key-type {key_type} if these match, or --key-type text if not")
        }
        (Some(clash), None) => notify(format!("{clash}; the keys are text, so these do not match")),
        (None, _) if only(NUMBERS) => return Ok(Class::Number),
        (None, Some(ValueType { name, .. })) => {
            if let Some(example) = example(&[Word, Spaced, Decomposed]) {
                notify(format!(
                    "{example} among {name}, so keys compare as text; use --null if it means NULL"
                ));
            }
        }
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

/// Cites the first cell that has one of `patterns`, in R or else in S.
fn cite_first(
    columns: &PerSide<KeyColumn>,
    histograms: &PerSide<Histogram>,
    patterns: &[Pattern],
) -> Option<String> {
    Side::BOTH.into_iter().find_map(|side| Some(cite(&columns[side], histograms[side].first_row(patterns)?)))
}

/// The type that most cells of either column have, if there is one. Fails if one column has only that type
/// and the other none of it, or if any cell is [`Formatted`] and so may be meant as such a value.
fn majority_type(
    columns: &PerSide<KeyColumn>,
    histograms: &PerSide<Histogram>,
) -> Result<Option<&'static ValueType>> {
    let mut majority = None;
    for value_type @ &ValueType { patterns, name, key_type } in &VALUE_TYPES {
        for side in Side::BOTH.into_iter().filter(|&side| histograms[side].mostly(patterns)) {
            let other = side.other();
            let disjoint = histograms[side].only(patterns) && histograms[other].count(patterns) == 0;
            if let Some(row) = histograms[other].first_row(ALL).filter(|_| disjoint) {
                bail!(
                    "cannot compare {name} with text: {} has {name}, but {}; \
                     check the key columns and --null, or choose with --key-type text or {key_type}",
                    columns[side].describe(),
                    cite(&columns[other], row)
                );
            } else if let Some(example) = cite_first(columns, histograms, &[Formatted]) {
                bail!(
                    "{example} among {name}, which is ambiguous; \
                     write it like the others, or choose with --key-type text or {key_type}"
                );
            }
            majority = Some(value_type);
        }
    }
    Ok(majority)
}

/// One way in which a column writes some value, and a row that has it.
#[derive(Clone, Copy)]
struct Spelling<'a> {
    text: &'a str,
    row: usize,
}

/// Cites a cell of each side that have the same value but another spelling, if there are such cells.
fn spelling_clash(columns: &PerSide<KeyColumn>, histograms: &PerSide<Histogram>) -> Result<Option<String>> {
    let value = |cell: &str| match Number::parse(cell) {
        Some(number) => (!number.scientific).then(|| number.canonical()),
        None => instant(cell).map(|(nanoseconds, _)| format!("@{nanoseconds}")),
    };
    let smaller = if histograms.s.count(ALL) < histograms.r.count(ALL) { Side::S } else { Side::R };
    let known = &columns[smaller];
    let other = &columns[smaller.other()];
    // Two spellings of a value are enough: any cell differs from one of them.
    let mut spellings = HashMap::<_, [Spelling; 2], _>::with_hasher(ahash::RandomState::new());
    for (row, cell) in known.chunks.iter().flat_map(strings).enumerate() {
        let Some((text, value)) = cell.and_then(|cell| Some((cell, value(cell)?))) else { continue };
        let [first, second] = spellings.entry(value).or_insert([Spelling { text, row }; 2]);
        if first.text != text {
            *second = Spelling { text, row };
        }
    }
    let clashes = other.map(|first, chunk| {
        Ok(strings(chunk).zip(first..).find_map(|(cell, row)| {
            let partner = spellings.get(&value(cell?)?)?.iter().find(|seen| Some(seen.text) != cell)?;
            Some((partner.row, row))
        }))
    })?;
    let clash = clashes.into_iter().flatten().next();
    Ok(clash.map(|(partner, row)| format!("{}, and {}", cite(known, partner), cite(other, row))))
}
