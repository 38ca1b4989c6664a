//! A small summary of a table's key cells, which is made chunk by chunk and merged in any order.

use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;
use ljcoord_kernels::Side;
use serde::{Deserialize, Serialize};

use super::cells::{Cells, cite, printed, strings};
use super::clash::Layouts;
use super::class::{Class, KeyColumn};
use super::dates::DateReader;
use super::extent::Extent;
use super::pattern::{ALL, Appearance, Pattern};
use super::{Comparison, DateFormat, KeyType, floats, integers};
use crate::{Chunk, Heading};

/// What [`super::Typing::decide`] needs to know of a table's key cells. The default stands for a table that
/// was not surveyed, or has no rows. Any other must cover all rows.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Survey {
    pub(super) columns: Vec<ColumnSurvey>,
}

impl Survey {
    pub fn of(
        side: Side,
        heading: &Heading,
        key_columns: &[usize],
        comparison: &Comparison,
        chunk: &Chunk,
    ) -> Self {
        let survey = |(at, &index): (usize, &usize)| {
            let column = KeyColumn { heading, index };
            let is_parsed = match comparison.type_of(at) {
                KeyType::Auto => column.is_untyped(),
                KeyType::Text => false,
                KeyType::Number | KeyType::Time => true,
            };
            let cells = || Cells::of(column, chunk, comparison.trim);
            match column.class() {
                _ if column.is_text() && is_parsed => {
                    ColumnSurvey::of_text(column, chunk, &cells(), &comparison.date_formats[side])
                }
                Class::Number | Class::Float(_) | Class::Instant(_) | Class::TimeOfDay | Class::Duration => {
                    ColumnSurvey { numbers: typed_extent(&cells().by_row()), ..ColumnSurvey::default() }
                }
                _ => ColumnSurvey::default(),
            }
        };
        Self { columns: key_columns.iter().enumerate().map(survey).collect() }
    }

    pub fn merge(&mut self, other: Self) {
        self.columns.resize_with(self.columns.len().max(other.columns.len()), ColumnSurvey::default);
        self.columns.iter_mut().zip(other.columns).for_each(|(column, other)| column.merge(other));
    }
}

fn typed_extent(values: &ArrayRef) -> Extent {
    match values.data_type() {
        DataType::Decimal256(..) => {
            let text = printed(values);
            strings(&text)
                .flatten()
                .map(|cell| Appearance::of(cell).number)
                .fold(Extent::EMPTY, Extent::union)
        }
        float if float.is_floating() => {
            floats::widened(values).iter().flatten().map(floats::extent).fold(Extent::EMPTY, Extent::union)
        }
        _ => integers::extent(values),
    }
}

/// The first cell that has some pattern.
#[derive(Clone, Serialize, Deserialize)]
struct Example {
    row: u64,
    /// Its place and text.
    citation: String,
}

/// How many cells have some pattern, and the first that does.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Occurrences {
    count: u64,
    first: Option<Example>,
}

/// The cells of one column that are not NULL. Of a typed column, only `numbers` is known.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct ColumnSurvey {
    patterns: [Occurrences; ALL.len()],
    /// Bounds on the cells that are numbers, or on those of a typed column.
    pub numbers: Extent,
    /// Bounds on the text that spells dates, in whichever order it is read.
    pub times: Extent,
    pub layouts: Layouts,
    /// How many cells are dates under the user's `--date-format`.
    pub in_date_format: u64,
    /// Whether any of those has a time zone.
    pub date_format_has_zone: bool,
}

/// The rows of a chunk that have one value.
#[derive(Clone, Copy, Default)]
struct Uses {
    count: u64,
    first_row: usize,
}

impl ColumnSurvey {
    fn of_text(column: KeyColumn, chunk: &Chunk, cells: &Cells, format: &DateFormat) -> Self {
        // A pattern such as %Y%m%d makes dates of integers.
        let may_be_integers = cells.indexes.is_none() && !matches!(format, DateFormat::Pattern(_));
        if may_be_integers && cells.values.data_type().is_integer() {
            return Self::of_integers(column, chunk, &cells.values);
        }
        let parsed = may_be_integers.then(|| integers::parse(&cells.values)).flatten();
        if let Some(parsed) = parsed.filter(|parsed| parsed.is_canonical) {
            return Self::of_integers(column, chunk, &parsed.integers);
        }

        let mut survey = Self::default();
        let dates = (*format != DateFormat::Auto).then(|| DateReader::new(format));
        let entry_uses = uses_of_entries(cells);
        for (at, cell) in strings(&printed(&cells.values)).enumerate() {
            let uses = entry_uses.as_ref().map_or(Uses { count: 1, first_row: at }, |uses| uses[at]);
            let Some(cell) = cell.filter(|_| uses.count > 0) else { continue };
            let Appearance { pattern, number, time } = Appearance::of(cell);
            let row = chunk.first_row + uses.first_row as u64;
            survey.patterns[pattern as usize]
                .add(uses.count, row, || cite(column, chunk, uses.first_row, cell));
            survey.layouts.add(pattern, cell);
            if !number.is_empty() {
                survey.numbers = survey.numbers.union(number);
            } else if !time.is_empty() {
                survey.times = survey.times.union(time);
            }
            if let Some(instant) = dates.as_ref().and_then(|dates| dates.read(cell)) {
                survey.times = survey.times.union(Extent::of_time(instant.nanoseconds));
                survey.in_date_format += uses.count;
                survey.date_format_has_zone |= instant.has_zone;
            }
        }
        survey
    }

    /// The survey of text whose cells are just as these integers are printed.
    fn of_integers(column: KeyColumn, chunk: &Chunk, values: &dyn Array) -> Self {
        let mut survey = Self::default();
        let Some(row) = (0..values.len()).find(|&row| values.is_valid(row)) else { return survey };
        let count = (values.len() - values.null_count()) as u64;
        let citation =
            || cite(column, chunk, row, super::cells::string_at(&printed(&values.slice(row, 1)), 0));
        survey.patterns[Pattern::Plain as usize].add(count, chunk.first_row + row as u64, citation);
        survey.numbers = integers::extent(values);
        survey.layouts.add(Pattern::Plain, &survey.numbers.least.max(0).to_string());
        survey
    }

    fn merge(&mut self, other: Self) {
        for (occurrences, more) in self.patterns.iter_mut().zip(other.patterns) {
            if let Some(Example { row, citation }) = more.first {
                occurrences.add(more.count, row, || citation);
            }
        }
        self.numbers = self.numbers.union(other.numbers);
        self.times = self.times.union(other.times);
        self.layouts.merge(&other.layouts);
        self.in_date_format += other.in_date_format;
        self.date_format_has_zone |= other.date_format_has_zone;
    }

    pub fn count(&self, patterns: &[Pattern]) -> u64 {
        patterns.iter().map(|&pattern| self.patterns[pattern as usize].count).sum()
    }

    pub fn has(&self, patterns: &[Pattern]) -> bool {
        self.count(patterns) > 0
    }

    pub fn only(&self, patterns: &[Pattern]) -> bool {
        self.count(patterns) == self.count(ALL)
    }

    pub fn mostly(&self, patterns: &[Pattern]) -> bool {
        2 * self.count(patterns) > self.count(ALL)
    }

    /// Cites the first cell that has one of `patterns`.
    pub fn example(&self, patterns: &[Pattern]) -> Option<&str> {
        let firsts = patterns.iter().filter_map(|&pattern| self.patterns[pattern as usize].first.as_ref());
        firsts.min_by_key(|example| example.row).map(|example| example.citation.as_str())
    }
}

impl Occurrences {
    /// Counts `count` more cells, of which the first is in `row`.
    fn add(&mut self, count: u64, row: u64, citation: impl FnOnce() -> String) {
        self.count += count;
        if self.first.as_ref().is_none_or(|first| row < first.row) {
            self.first = Some(Example { row, citation: citation() });
        }
    }
}

/// The uses of each entry, if the cells are a dictionary.
fn uses_of_entries(cells: &Cells) -> Option<Vec<Uses>> {
    let indexes = cells.indexes.as_ref()?;
    let mut uses = vec![Uses::default(); cells.values.len()];
    for (row, index) in indexes.iter().enumerate().rev() {
        if let Some(index) = index {
            uses[index as usize].count += 1;
            uses[index as usize].first_row = row;
        }
    }
    Some(uses)
}
