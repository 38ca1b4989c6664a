//! Finds a value that R and S spell in two ways, such as `007` and `7`.
//!
//! That takes all key cells of both tables in one place. The [`Layouts`] of a survey spare most tables
//! this: postcodes of five digits cannot clash, and neither can integers without padding.

use std::collections::HashMap;

use anyhow::Result;
use ljcoord_kernels::{PerSide, Side};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::cells::{Cells, cite, printed, string_at};
use super::dates::iso_instant;
use super::pair::ColumnPair;
use super::pattern::Pattern;
use super::spelling::Number;
use crate::Chunk;
use crate::arrays::strings;

/// Reads the key columns of a whole table.
pub(super) type ReadKeys<'a> = &'a dyn Fn(Side) -> Result<Vec<Chunk>>;

/// Whether some cells agree in a feature.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Agreement {
    #[default]
    NoCells,
    On(u64),
    Broken,
}

impl Agreement {
    fn merge(&mut self, other: Self) {
        *self = match (*self, other) {
            (only, Self::NoCells) | (Self::NoCells, only) => only,
            (own, other) if own == other => own,
            _ => Self::Broken,
        };
    }
}

/// Enough of how numbers and ISO times are written to tell that each value has only one spelling.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Layouts {
    /// The length of the numbers that are not in their shortest form. Only runs of digits can agree.
    padded_length: Agreement,
    /// The length of the shortest run of digits.
    shortest_digits: Option<usize>,
    /// The length and the punctuation of the times. Those with an offset from UTC never agree.
    time_layout: Agreement,
}

impl Layouts {
    pub fn add(&mut self, pattern: Pattern, cell: &str) {
        let bytes = cell.as_bytes();
        match pattern {
            Pattern::Plain | Pattern::Padded if bytes.iter().all(u8::is_ascii_digit) => {
                self.shortest_digits = Some(self.shortest_digits.unwrap_or(usize::MAX).min(cell.len()));
                if pattern == Pattern::Padded {
                    self.padded_length.merge(Agreement::On(cell.len() as u64));
                }
            }
            Pattern::Plain if is_shortest(cell) => {}
            Pattern::Plain | Pattern::Padded => self.padded_length = Agreement::Broken,
            Pattern::Local | Pattern::Zoned => self.time_layout.merge(time_layout(pattern, cell)),
            _ => {}
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.padded_length.merge(other.padded_length);
        self.shortest_digits = self.shortest_digits.into_iter().chain(other.shortest_digits).min();
        self.time_layout.merge(other.time_layout);
    }

    /// Whether two of the cells might be one value in two spellings.
    pub fn may_clash(&self) -> bool {
        let numbers_may = match self.padded_length {
            Agreement::NoCells => false,
            Agreement::On(length) => self.shortest_digits.is_some_and(|shortest| (shortest as u64) < length),
            Agreement::Broken => true,
        };
        numbers_may || self.time_layout == Agreement::Broken
    }
}

/// Whether a plain number has no space, zero, point or sign to spare, and a digit before its point.
fn is_shortest(cell: &str) -> bool {
    let unsigned = cell.strip_prefix('-').unwrap_or(cell);
    let last_digits = if unsigned.contains('.') { '1'..='9' } else { '0'..='9' };
    unsigned.starts_with(|letter: char| letter.is_ascii_digit())
        && unsigned.ends_with(|letter| last_digits.contains(&letter))
        && cell != "-0"
}

fn time_layout(pattern: Pattern, cell: &str) -> Agreement {
    let bytes = cell.as_bytes();
    let is_utc = pattern == Pattern::Zoned && cell.ends_with('Z') && !cell.ends_with(" Z");
    let is_leap_second = cell.get(17..19) == Some("60");
    let is_regular = cell.len() == 10 || bytes.get(13) == Some(&b':');
    if pattern == Pattern::Zoned && !is_utc || is_leap_second || !is_regular || cell.trim().len() < cell.len()
    {
        return Agreement::Broken;
    }
    let separator = bytes.get(10).copied().unwrap_or(0);
    Agreement::On((cell.len() as u64) << 16 | u64::from(separator) << 8 | u64::from(is_utc))
}

/// One way in which a column writes some value, and a place that has it.
#[derive(Clone, Copy)]
struct Spelling<'a> {
    text: &'a str,
    chunk: usize,
    row: usize,
}

/// Cites a cell of each side that have the same value but another spelling, if there are such cells. The
/// values of the side `smaller` are held in a hash table. A cell such as `12e3` is a number only
/// `with_exponents`, since among words it is a code.
pub(super) fn find(
    pair: &ColumnPair,
    smaller: Side,
    with_exponents: bool,
    read_keys: ReadKeys,
) -> Result<Option<String>> {
    let value = |cell: &str| match Number::parse(cell) {
        Some(number) => (with_exponents || !number.scientific).then(|| number.canonical()),
        None => iso_instant(cell).map(|instant| format!("@{}", instant.nanoseconds)),
    };
    let chunks = PerSide::try_from_fn(read_keys)?;
    let text =
        |side: Side, chunk| printed(&Cells::of(pair.columns[side], chunk, pair.comparison.trim).by_row());
    let known: Vec<_> = chunks[smaller].iter().map(|chunk| text(smaller, chunk)).collect();

    // Two spellings of a value are enough: any cell differs from one of them.
    let mut spellings = HashMap::<_, [Spelling; 2], _>::with_hasher(ahash::RandomState::new());
    for (chunk, cells) in known.iter().enumerate() {
        for (row, cell) in strings(cells).enumerate() {
            let Some((text, value)) = cell.and_then(|cell| Some((cell, value(cell)?))) else { continue };
            let spelling = Spelling { text, chunk, row };
            let [first, second] = spellings.entry(value).or_insert([spelling; 2]);
            if first.text != text {
                *second = spelling;
            }
        }
    }

    let larger = smaller.other();
    Ok(chunks[larger].par_iter().find_map_first(|chunk| {
        let cells = text(larger, chunk);
        let (row, partner) = strings(&cells).enumerate().find_map(|(row, cell)| {
            Some((row, spellings.get(&value(cell?)?)?.iter().find(|seen| Some(seen.text) != cell)?))
        })?;
        let first = cite(pair.columns[smaller], &chunks[smaller][partner.chunk], partner.row, partner.text);
        Some(format!("{first}, and {}", cite(pair.columns[larger], chunk, row, string_at(&cells, row))))
    }))
}
