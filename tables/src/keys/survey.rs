//! A small summary of a table's key cells, which is made chunk by chunk and merged in any order.

use std::collections::BTreeMap;

use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;
use ljcoord_kernels::Side;
use serde::{Deserialize, Serialize};

use super::cells::{Cells, as_binary, cite, printed};
use super::clash::Layouts;
use super::class::Class;
use super::column::{KeyColumn, Path};
use super::dates::DateReader;
use super::extent::Extent;
use super::pattern::{ALL, Appearance, Pattern};
use super::spelling::is_hex;
use super::string_codes::StringSurvey;
use super::values::ByteCells;
use super::{Comparison, DateFormat, KeyType, floats, integers};
use crate::arrays::{is_text, strings};
use crate::{Chunk, Heading};

/// What [`super::Typing::decide`] needs to know of a table's key cells. The default stands for a table that
/// was not surveyed, or has no rows. Any other must cover all rows.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Survey {
    /// By their position in the key, and their path within that column.
    pub(super) columns: BTreeMap<(usize, Path), ColumnSurvey>,
    /// All order columns together, if they were surveyed.
    pub(super) order: Option<ColumnSurvey>,
}

impl Survey {
    /// Adds the key cells of a chunk.
    pub fn add(
        &mut self,
        side: Side,
        heading: &Heading,
        key_columns: &[usize],
        comparison: &Comparison,
        chunk: &Chunk,
    ) {
        for (at, &index) in key_columns.iter().enumerate() {
            for path in KeyColumn::new(heading, index, &[]).paths() {
                let column = KeyColumn::new(heading, index, &path);
                let more = ColumnSurvey::of(column, chunk, comparison, at, side);
                // Text that spells numbers is compared as those, so listing its strings too would be wasted.
                let are_numbers =
                    more.has(&[Pattern::Plain]) && more.count(&[Pattern::Plain]) == more.count(ALL);
                let has_strings = is_text(column.data_type()) || column.class() == Class::Bytes;
                let all = self.columns.entry((at, path.clone())).or_default();
                all.merge(more);
                if !comparison.packs_strings || !has_strings || are_numbers {
                    all.strings = StringSurvey::unknown();
                } else if all.strings.allows_a_code() {
                    all.strings.add(&as_binary(&Cells::of(column, chunk, comparison.trim).values));
                }
            }
        }
    }

    /// Text is always read for its values here. All instants count as `times`, whether they are text or not.
    pub fn of_order(
        side: Side,
        heading: &Heading,
        columns: &[usize],
        comparison: &Comparison,
        chunk: &Chunk,
    ) -> Self {
        let mut all = ColumnSurvey::default();
        for column in columns.iter().map(|&index| KeyColumn::new(heading, index, &[])) {
            let cells = Cells::of(column, chunk, comparison.trim);
            all.merge(match column.class() {
                _ if column.is_text() => {
                    ColumnSurvey::of_text(column, chunk, &cells, &comparison.date_formats[side], true)
                }
                Class::Float(_) => ColumnSurvey::of_floats(column, &cells.values),
                Class::Instant(_) => ColumnSurvey {
                    times: ColumnSurvey::of_counts(column, &cells.values).numbers,
                    ..Default::default()
                },
                Class::Number | Class::TimeOfDay | Class::Duration => {
                    ColumnSurvey::of_counts(column, &cells.values)
                }
                _ => continue,
            });
        }
        Self { order: Some(all), ..Self::default() }
    }

    pub fn merge(&mut self, other: Self) {
        other.order.into_iter().for_each(|more| self.order.get_or_insert_default().merge(more));
        other
            .columns
            .into_iter()
            .for_each(|(place, more)| self.columns.entry(place).or_default().merge(more));
    }

    /// Whether the table has keys that match nothing here, though they would elsewhere. That gets a note if the
    /// other table has them too, so the other then needs a survey as well.
    pub fn has_loners(&self) -> bool {
        self.columns.values().any(|column| column.has_lone_nan || column.has_lone_null)
    }
}

/// The extent of a column of numbers that are read as they are printed.
fn printed_extent(values: &ArrayRef) -> Extent {
    let text = printed(values);
    strings(&text).flatten().map(|cell| Appearance::of(cell).number).fold(Extent::EMPTY, Extent::union)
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

/// The cells of one column. Only text has patterns.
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
    /// Whether it has a NaN, and those are not equal.
    pub has_lone_nan: bool,
    /// Whether it is a field that is NULL in a struct that is not, and NULLs are not equal.
    pub has_lone_null: bool,
    /// Whether some text is surely not hexadecimal.
    pub has_other_than_hex: bool,
    /// Whether some binary value is not UTF-8.
    pub has_raw_bytes: bool,
    pub strings: StringSurvey,
}

/// The rows of a chunk that have one value.
#[derive(Clone, Copy, Default)]
struct Uses {
    count: u64,
    first_row: usize,
}

impl ColumnSurvey {
    /// All but the `strings`. `at` is the column's position in the key.
    fn of(column: KeyColumn, chunk: &Chunk, comparison: &Comparison, at: usize, side: Side) -> Self {
        let is_parsed = match comparison.type_of(at) {
            KeyType::Auto => column.is_untyped(),
            KeyType::Text => false,
            KeyType::Number | KeyType::Time => true,
        };
        let cells = || Cells::of(column, chunk, comparison.trim);
        let mut survey = match column.class() {
            _ if column.is_text() && is_parsed => {
                Self::of_text(column, chunk, &cells(), &comparison.date_formats[side], false)
            }
            Class::Float(_) => Self::of_floats(column, &cells().values),
            Class::Number | Class::Instant(_) | Class::TimeOfDay | Class::Duration | Class::Period => {
                Self::of_counts(column, &cells().values)
            }
            Class::Bytes if !column.is_text() => {
                let values = as_binary(&cells().values);
                let has_raw_bytes = ByteCells::values(&values).any(|cell| str::from_utf8(cell).is_err());
                Self { has_raw_bytes, ..Self::default() }
            }
            _ => Self::default(),
        };
        survey.has_lone_nan =
            (survey.has_lone_nan || survey.has(&[Pattern::NotANumber])) && !comparison.nans_equal;
        if !column.path.is_empty() && !comparison.nulls_equal {
            let null_structs = chunk.columns[column.index].as_ref().map_or(0, |structs| structs.null_count());
            survey.has_lone_null = cells().values.logical_null_count() > null_structs;
        }
        survey
    }

    fn of_floats(column: KeyColumn, values: &ArrayRef) -> Self {
        let wide = floats::widened(values);
        let numbers = match column.has_digits() {
            true => printed_extent(values),
            false => floats::extent(wide.iter().flatten()),
        };
        Self { numbers, has_lone_nan: wide.iter().flatten().any(f64::is_nan), ..Self::default() }
    }

    fn of_counts(column: KeyColumn, values: &ArrayRef) -> Self {
        let numbers = match (values.data_type(), column.class()) {
            (DataType::Decimal256(..), _) => printed_extent(values),
            (own, Class::Instant(_)) => {
                integers::extent(values).intersection(Extent::of_type(own).expect("times are counts"))
            }
            _ => integers::extent(values),
        };
        Self { numbers, ..Self::default() }
    }

    /// `inf` makes the numbers unbounded, unless only the `finite` ones count.
    fn of_text(column: KeyColumn, chunk: &Chunk, cells: &Cells, format: &DateFormat, finite: bool) -> Self {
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
            survey.has_other_than_hex = survey.has_other_than_hex || !is_hex(cell.as_bytes());
            let is_left_out = finite && pattern == Pattern::Infinite;
            if !number.is_empty() && !is_left_out {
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
        let ends = [survey.numbers.least, survey.numbers.greatest];
        survey.has_other_than_hex = ends.iter().any(|end| !is_hex(end.to_string().as_bytes()));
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
        self.has_lone_nan |= other.has_lone_nan;
        self.has_lone_null |= other.has_lone_null;
        self.has_other_than_hex |= other.has_other_than_hex;
        self.has_raw_bytes |= other.has_raw_bytes;
        self.strings.merge(other.strings);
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
