//! Types for untyped columns, where every cell keeps its value and no two cells that differ become alike
//! in a way that could matter.
//!
//! ```text
//! 7  -12                      Int64, or a decimal if they are too long
//! 1.5  2  3.0  1e-07  NaN     Float64, if each is the shortest spelling of a float
//! 1.50  2.25                  a decimal, if all have the same number of places
//! true  False                 Boolean
//! 2024-01-31                  Date32
//! 2024-01-31 10:00:00.5       a timestamp, if all have no zone or all are in UTC
//! 007   +7   1.10 beside 1.1  text
//! ```

use arrow_array::types::Date32Type;
use arrow_cast::parse::{Parser, string_to_datetime};
use arrow_schema::{DataType, TimeUnit};
use serde::{Deserialize, Serialize};

use super::gather::{Cells, NULL};
use crate::arrays::Strings;
use crate::{Chunk, Heading};

/// What the cells of a table's untyped columns look like. Surveys of chunks merge in any order.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TypeSurvey {
    /// An entry for each column of the table, or none before the first chunk.
    columns: Vec<Shape>,
}

/// What some cells have in common.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Shape {
    /// There are no cells, or only NULLs.
    #[default]
    Nothing,
    Boolean,
    Number(Numbers),
    Date,
    Timestamp(Timestamps),
    Text,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Numbers {
    are_integers: bool,
    are_floats: bool,
    /// Whether any is not `NaN` or infinite. Those words alone make no column of numbers.
    has_digits: bool,
    /// The decimal places, if all have the same number and none has an exponent.
    places: Option<u8>,
    /// The most digits before the point.
    whole_digits: u8,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Timestamps {
    are_utc: bool,
    need_nanoseconds: bool,
    fit_nanoseconds: bool,
}

impl TypeSurvey {
    /// Looks at those of `columns` that are untyped.
    pub fn of(heading: &Heading, columns: &[usize], chunk: &Chunk) -> Self {
        let mut shapes = vec![Shape::Nothing; heading.columns.len()];
        for &column in columns.iter().filter(|&&column| heading.columns[column].untyped) {
            let array = chunk.columns[column].clone().expect("a surveyed column was read");
            let cells = Cells::whole(array).without_spellings(&heading.nulls);
            let strings = Strings::of(&cells.values);
            let shape = &mut shapes[column];
            let mut latest = NULL;
            for &index in cells.indexes.iter().filter(|&&index| index != NULL) {
                if *shape == Shape::Text {
                    break;
                }
                // The column of a partition folder has one value, at one index.
                if std::mem::replace(&mut latest, index) != index {
                    *shape = shape.and(Shape::of(strings.get(index)));
                }
            }
        }
        Self { columns: shapes }
    }

    /// The type of `column`, unless it stays text.
    pub(super) fn data_type(&self, column: usize) -> Option<DataType> {
        match *self.columns.get(column)? {
            Shape::Nothing | Shape::Text => None,
            Shape::Boolean => Some(DataType::Boolean),
            Shape::Number(numbers) => numbers.data_type(),
            Shape::Date => Some(DataType::Date32),
            Shape::Timestamp(Timestamps { are_utc, need_nanoseconds, fit_nanoseconds }) => {
                let unit = if need_nanoseconds { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
                (fit_nanoseconds || !need_nanoseconds)
                    .then(|| DataType::Timestamp(unit, are_utc.then(|| "UTC".into())))
            }
        }
    }
}

impl FromIterator<Self> for TypeSurvey {
    fn from_iter<I: IntoIterator<Item = Self>>(surveys: I) -> Self {
        let mut columns = Vec::new();
        for survey in surveys {
            columns.resize(columns.len().max(survey.columns.len()), Shape::Nothing);
            columns.iter_mut().zip(survey.columns).for_each(|(shape, other)| *shape = shape.and(other));
        }
        Self { columns }
    }
}

impl Shape {
    fn of(cell: &[u8]) -> Self {
        let Ok(cell) = str::from_utf8(cell) else { return Self::Text };
        match cell {
            "true" | "True" | "TRUE" | "false" | "False" | "FALSE" => Self::Boolean,
            _ if fits(cell, "0000-00-00") && Date32Type::parse(cell).is_some() => Self::Date,
            _ => Numbers::of(cell)
                .map(Self::Number)
                .or_else(|| Timestamps::of(cell).map(Self::Timestamp))
                .unwrap_or(Self::Text),
        }
    }

    fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nothing, only) | (only, Self::Nothing) => only,
            (Self::Number(a), Self::Number(b)) => Self::Number(Numbers {
                are_integers: a.are_integers && b.are_integers,
                are_floats: a.are_floats && b.are_floats,
                has_digits: a.has_digits || b.has_digits,
                places: a.places.filter(|_| a.places == b.places),
                whole_digits: a.whole_digits.max(b.whole_digits),
            }),
            (Self::Timestamp(a), Self::Timestamp(b)) if a.are_utc == b.are_utc => {
                Self::Timestamp(Timestamps {
                    are_utc: a.are_utc,
                    need_nanoseconds: a.need_nanoseconds || b.need_nanoseconds,
                    fit_nanoseconds: a.fit_nanoseconds && b.fit_nanoseconds,
                })
            }
            (a, b) if a == b => a,
            _ => Self::Text,
        }
    }
}

/// Whether `text` is `pattern` with any digit for each `0`.
fn fits(text: &str, pattern: &str) -> bool {
    let matches =
        |(byte, wanted): (u8, u8)| if wanted == b'0' { byte.is_ascii_digit() } else { byte == wanted };
    text.len() == pattern.len() && text.bytes().zip(pattern.bytes()).all(matches)
}

/// The digits at the start of `text`, and the rest.
fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

/// The digits after a point at the start of `text`, and the rest. `None` for a point without digits.
fn split_fraction(text: &str) -> Option<(&str, &str)> {
    match text.strip_prefix('.') {
        Some(rest) => Some(split_digits(rest)).filter(|(digits, _)| !digits.is_empty()),
        None => Some(("", text)),
    }
}

impl Numbers {
    fn of(cell: &str) -> Option<Self> {
        /// A float keeps any number of this many digits.
        const FLOAT_DIGITS: usize = 15;
        let unsigned = cell.strip_prefix('-').unwrap_or(cell);
        if cell == "NaN" || unsigned == "inf" || unsigned == "Infinity" {
            return Some(Self {
                are_integers: false,
                are_floats: true,
                has_digits: false,
                places: None,
                whole_digits: 0,
            });
        }
        let (whole, rest) = split_digits(unsigned);
        let (fraction, exponent) = split_fraction(rest)?;
        if whole.is_empty() || whole.len() > 1 && whole.starts_with('0') || cell == "-0" {
            return None;
        }
        if !exponent.is_empty() {
            // Codes such as 12E3 and 1E5 have neither a point nor a sign in their exponent.
            let power = exponent.strip_prefix(['e', 'E'])?;
            power.parse::<i16>().ok()?;
            if whole.len() > 1 || fraction.is_empty() && !power.starts_with(['+', '-']) {
                return None;
            }
        }
        let has_spare_zero = fraction.len() > 1 && fraction.ends_with('0');
        let is_short = exponent.is_empty() && whole.len() + fraction.len() <= FLOAT_DIGITS;
        Some(Self {
            are_integers: rest.is_empty() && (is_short || cell.parse::<i64>().is_ok()),
            are_floats: !has_spare_zero && (is_short || is_shortest_float(unsigned, whole, fraction)),
            has_digits: true,
            places: u8::try_from(fraction.len()).ok().filter(|_| exponent.is_empty()),
            whole_digits: u8::try_from(whole.len()).unwrap_or(u8::MAX),
        })
    }

    fn data_type(self) -> Option<DataType> {
        if self.are_integers {
            return Some(DataType::Int64);
        }
        if self.are_floats && self.places != Some(0) {
            return self.has_digits.then_some(DataType::Float64);
        }
        let places = self.places?;
        let precision =
            [18, 38].into_iter().find(|&most| self.whole_digits.saturating_add(places) <= most)?;
        Some(DataType::Decimal128(precision, places as i8))
    }
}

/// Whether the float nearest to `number` is printed with the digits of `whole` and `fraction` again.
fn is_shortest_float(number: &str, whole: &str, fraction: &str) -> bool {
    let Ok(float) = number.parse::<f64>() else { return false };
    let printed = format!("{float:e}").replace('.', "");
    float.is_finite()
        && split_digits(&printed).0.trim_matches('0') == [whole, fraction].concat().trim_matches('0')
}

impl Timestamps {
    fn of(cell: &str) -> Option<Self> {
        let (seconds, rest) = cell.split_at_checked(19)?;
        let (fraction, zone) = split_fraction(rest)?;
        let is_regular = fits(seconds, "0000-00-00T00:00:00") || fits(seconds, "0000-00-00 00:00:00");
        // No type has leap seconds, or keeps the offset of each cell.
        if !is_regular
            || seconds.ends_with("60")
            || fraction.len() > 9
            || !["", "Z", "+00", "+00:00"].contains(&zone)
        {
            return None;
        }
        let time = string_to_datetime(&chrono::Utc, cell).ok()?;
        Some(Self {
            are_utc: !zone.is_empty(),
            need_nanoseconds: time.timestamp_subsec_nanos() % 1000 != 0,
            fit_nanoseconds: time.timestamp_nanos_opt().is_some(),
        })
    }
}
