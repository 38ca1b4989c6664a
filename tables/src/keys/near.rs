//! Notes keys of text that look equal to a person and do not match.

use std::collections::{HashMap, HashSet};

use ahash::RandomState;
use arrow_array::ArrayRef;
use ljcoord_kernels::{PerSide, Side};
use unicode_normalization::UnicodeNormalization;

use super::Typing;
use super::cells::{Cells, cite, printed};
use super::class::Class;
use super::column::KeyColumn;
use super::pattern::{Appearance, Pattern, has_no_width, is_odd_space};
use super::rule::Rule;
use crate::arrays::strings;
use crate::{Chunk, Heading, Notify};

/// How many of a table's first rows are looked at.
const ROWS: usize = 1 << 14;

/// A way in which two spellings can differ.
#[derive(Clone, Copy, PartialEq)]
enum Difference {
    OuterSpaces,
    Invisible,
    UnicodeForm,
    Case,
    InnerSpaces,
}

impl Difference {
    /// In the order in which they are evened out.
    const ALL: [Self; 5] =
        [Self::OuterSpaces, Self::Invisible, Self::UnicodeForm, Self::Case, Self::InnerSpaces];

    fn evened(self, text: &str) -> String {
        let plain = |letter| if is_odd_space(letter) { ' ' } else { letter };
        match self {
            Self::OuterSpaces => text.trim().into(),
            Self::Invisible => text.chars().filter(|&letter| !has_no_width(letter)).map(plain).collect(),
            Self::UnicodeForm => text.nfkc().collect(),
            Self::Case => text.to_uppercase().to_lowercase(),
            Self::InnerSpaces => text.split_whitespace().collect::<Vec<_>>().join(" "),
        }
    }

    /// The last difference that has to be evened out before two near spellings are equal.
    fn between(r: &str, s: &str) -> Option<Self> {
        let mut texts = [r, s].map(String::from);
        Self::ALL.into_iter().find(|difference| {
            texts = [&texts[0], &texts[1]].map(|text| difference.evened(text));
            texts[0] == texts[1]
        })
    }

    fn remark(self) -> &'static str {
        match self {
            Self::OuterSpaces => "the spaces around them; say --trim if they are one key",
            Self::Invisible => "a no-break space or an invisible character; replace it in the file",
            Self::UnicodeForm => "their Unicode form; save both in one form, such as NFKC",
            Self::Case => "case; write both in one case if they are one key",
            Self::InnerSpaces => "the spaces within them; write both alike if they are one key",
        }
    }
}

/// The text with all differences evened out.
fn folded(text: &str) -> String {
    if text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return text.to_ascii_lowercase();
    }
    Difference::ALL.into_iter().fold(text.into(), |text, difference| difference.evened(&text))
}

/// The first row that has some text.
#[derive(Clone, Copy)]
struct Occurrence<'a> {
    text: &'a str,
    chunk: usize,
    row: usize,
}

/// The distinct cells of the first rows of a column.
struct Distinct<'a> {
    in_order: Vec<Occurrence<'a>>,
    texts: HashSet<&'a str, RandomState>,
}

impl<'a> Distinct<'a> {
    fn of(chunks: &'a [ArrayRef]) -> Self {
        let mut distinct = Self { in_order: Vec::new(), texts: HashSet::default() };
        for (chunk, cells) in chunks.iter().enumerate() {
            for (row, cell) in strings(cells).enumerate() {
                let new = cell.filter(|text| distinct.texts.insert(text));
                distinct.in_order.extend(new.map(|text| Occurrence { text, chunk, row }));
            }
        }
        distinct
    }
}

/// Looks through `heads`, the first chunks of both tables, for keys that stay text and nearly match.
pub fn note_near_matches(
    typing: &Typing,
    headings: PerSide<&Heading>,
    heads: PerSide<&[Chunk]>,
    notify: Notify,
) {
    for rule in typing.rules.iter().filter(|rule| rule.class == Class::Bytes) {
        let columns = PerSide::from_fn(|side| rule.column(side, headings[side]));
        let has_text =
            |column: &KeyColumn| column.is_text() || matches!(column.class(), Class::Boolean | Class::Number);
        if columns.iter().all(has_text) && columns.iter().any(|column| column.is_text()) {
            note_column(rule, columns, heads, notify);
        }
    }
}

/// The text of the first [`ROWS`] rows, chunk by chunk.
fn first_cells(column: KeyColumn, chunks: &[Chunk], trim: bool) -> Vec<ArrayRef> {
    let mut left = ROWS;
    let cut = |chunk: &Chunk| {
        let rows = Some(chunk.rows.min(left)).filter(|&rows| rows > 0)?;
        left -= rows;
        let columns = chunk.columns.iter().map(|array| Some(array.as_ref()?.slice(0, rows))).collect();
        let start = Chunk { rows, columns, ..chunk.clone() };
        Some(printed(&Cells::of(column, &start, trim).by_row()))
    };
    chunks.iter().map_while(cut).collect()
}

fn note_column(rule: &Rule, columns: PerSide<KeyColumn>, heads: PerSide<&[Chunk]>, notify: Notify) {
    let cells = PerSide::from_fn(|side| first_cells(columns[side], heads[side], rule.trim));
    let distinct = cells.as_ref().map(|chunks| Distinct::of(chunks));
    let mut noted = Vec::new();
    for side in Side::BOTH {
        let other = side.other();
        let mut unmatched = distinct[side]
            .in_order
            .iter()
            .filter(|cell| !distinct[other].texts.contains(cell.text))
            .peekable();
        if unmatched.peek().is_none() {
            continue;
        }
        let by_fold: HashMap<_, _, RandomState> =
            distinct[other].in_order.iter().rev().map(|cell| (folded(cell.text), cell)).collect();
        for cell in unmatched {
            let Some(partner) = by_fold.get(&folded(cell.text)) else { continue };
            let Some(difference) = Difference::between(cell.text, partner.text) else { continue };
            if noted.contains(&difference)
                || rule.is_inferred && is_noted_by_inference(difference, [cell, partner])
            {
                continue;
            }
            noted.push(difference);
            let cite = |side: Side, cell: &Occurrence| {
                cite(columns[side], &heads[side][cell.chunk], cell.row, cell.text)
            };
            let remark = difference.remark();
            notify(format!(
                "{}, and {}, which do not match as they differ in {remark}",
                cite(side, cell),
                cite(other, partner)
            ));
        }
    }
}

/// Whether the survey of untyped columns, which has seen every cell, has made a note of this kind already.
fn is_noted_by_inference(difference: Difference, cells: [&Occurrence; 2]) -> bool {
    let noted = match difference {
        Difference::OuterSpaces => Pattern::Spaced,
        Difference::Invisible => Pattern::Invisible,
        Difference::UnicodeForm => Pattern::Decomposed,
        Difference::Case | Difference::InnerSpaces => return false,
    };
    cells.iter().any(|cell| Appearance::of(cell.text).pattern == noted)
}
