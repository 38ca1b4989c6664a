//! What the text of one cell appears to be.

use super::dates::{Instant, Readings, iso_instant, time_of_day};
use super::extent::Extent;
use super::spelling::{Number, boolean, named_float, uuid};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Pattern {
    /// A number such as `7` or `-1.5`.
    Plain,
    /// A number with leading zeros or a plus sign, such as `007`, which may be meant as a code.
    Padded,
    /// A number with an exponent, such as `1e-7`.
    Scientific,
    /// A number such as `1.2E+11`, which is how a spreadsheet rounds a long identifier.
    Shortened,
    /// `inf` or `-infinity`, which is a number among numbers and a date among dates.
    Infinite,
    /// `NaN`.
    NotANumber,
    /// An ISO date or timestamp without a time zone.
    Local,
    /// An ISO timestamp with a time zone.
    Zoned,
    /// A date such as `21/04/2024`.
    DayFirst,
    /// A date such as `04/21/2024`.
    MonthFirst,
    /// `01/02/2024`, which is another date in each order.
    TwoDates,
    /// `01/01/2024` or `2024/01/02`, which is the same date in each order.
    OneDate,
    /// A time of day.
    Clock,
    /// `1,234` or `01/02/24`: a number or date in some other convention.
    Formatted,
    /// `true` or `false`, in any case.
    Truth,
    /// Another word for a Boolean, such as `t` or `No`.
    Flag,
    /// A UUID with its hyphens.
    Uuid,
    /// Any other text.
    Word,
    /// A word with white space around it.
    Spaced,
    /// A word with an accent that is a character of its own, as macOS spells file names.
    Decomposed,
    /// A word with a no-break space or a character of no width in it.
    Invisible,
}
use Pattern::*;

pub(super) const ALL: &[Pattern] = &[
    Plain, Padded, Scientific, Shortened, Infinite, NotANumber, Local, Zoned, DayFirst, MonthFirst, TwoDates,
    OneDate, Clock, Formatted, Truth, Flag, Uuid, Word, Spaced, Decomposed, Invisible,
];
pub(super) const NUMBERS: &[Pattern] = &[Plain, Padded, Scientific, Shortened];
/// All that can be read as a number, though some of it may as well be a word.
pub(super) const NUMERIC: &[Pattern] = &[Plain, Padded, Scientific, Shortened, Infinite, NotANumber];
pub(super) const ISO_TIMES: &[Pattern] = &[Local, Zoned];
/// Dates that are not ISO 8601, but can be read without a pattern.
pub(super) const OTHER_DATES: &[Pattern] = &[DayFirst, MonthFirst, TwoDates, OneDate];
/// What may be meant as a number or a date, where it stands among those.
pub(super) const FORMATTED: &[Pattern] = &[DayFirst, MonthFirst, TwoDates, OneDate, Clock, Formatted];

/// A cell's pattern, and the bounds on its value as a number or as a time.
pub(super) struct Appearance {
    pub pattern: Pattern,
    pub number: Extent,
    pub time: Extent,
}

impl Appearance {
    pub fn of(cell: &str) -> Self {
        let without_value = |pattern| Self { pattern, number: Extent::EMPTY, time: Extent::EMPTY };
        if cell.len() == 36 && uuid(cell).is_some() {
            return without_value(Uuid);
        }
        // Most text is told by its first and last byte, which spares the slower checks.
        if let [first, .., last] = cell.as_bytes()
            && first.is_ascii_alphabetic()
            && last.is_ascii_graphic()
            && cell.len() > "infinity".len()
            && cell.is_ascii()
        {
            return without_value(Word);
        }
        match named_float(cell) {
            Some(float) if float.is_infinite() => {
                return Self { number: Extent::of_number(None, 0), ..without_value(Infinite) };
            }
            // No program writes `Nan`, but people and rivers have that name.
            Some(_) if cell != "Nan" => return without_value(NotANumber),
            _ => {}
        }
        if cell.as_bytes().first().is_some_and(u8::is_ascii_alphabetic) {
            return without_value(word(cell));
        }
        if let Some(number) = Number::parse(cell) {
            let pattern = match number {
                Number { scientific: true, .. } if cell.contains("E+") => Shortened,
                Number { scientific: true, .. } => Scientific,
                Number { padded: true, .. } => Padded,
                _ => Plain,
            };
            let extent = Extent::of_number(number.scaled(number.scale()), number.scale());
            return Self { number: extent, ..without_value(pattern) };
        }
        let extent =
            |time: Option<Instant>| time.map_or(Extent::EMPTY, |time| Extent::of_time(time.nanoseconds));
        if let Some(instant) = iso_instant(cell) {
            let pattern = if instant.has_zone { Zoned } else { Local };
            return Self { time: extent(Some(instant)), ..without_value(pattern) };
        }
        if let Some(Readings { day_first, month_first }) = Readings::of(cell) {
            let pattern = match (day_first, month_first) {
                (None, None) => Formatted,
                (Some(_), None) => DayFirst,
                (None, Some(_)) => MonthFirst,
                _ if day_first == month_first => OneDate,
                _ => TwoDates,
            };
            return Self { time: extent(day_first).union(extent(month_first)), ..without_value(pattern) };
        }
        without_value(match word(cell) {
            Uuid => Uuid,
            _ if time_of_day(cell).is_some() => Clock,
            _ if is_formatted(cell) => Formatted,
            word => word,
        })
    }
}

fn is_formatted(cell: &str) -> bool {
    let formats =
        |letter: char| letter.is_ascii_digit() || letter.is_whitespace() || ",.'’/:-−()$€£%".contains(letter);
    cell.chars().all(formats) && cell.contains(|letter: char| letter.is_ascii_digit())
}

fn word(cell: &str) -> Pattern {
    match cell.len() {
        _ if cell.trim().len() < cell.len() => Spaced,
        38 if uuid(cell).is_some() => Uuid,
        ..=5 if cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false") => Truth,
        ..=3 if boolean(cell).is_some() => Flag,
        _ if cell.is_ascii() => Word,
        _ if cell.contains(|letter| ('\u{300}'..'\u{370}').contains(&letter)) => Decomposed,
        _ if cell.contains(|letter| is_odd_space(letter) || has_no_width(letter)) => Invisible,
        _ => Word,
    }
}

/// Whether a character looks like a space and is another, such as the no-break space.
pub(super) fn is_odd_space(letter: char) -> bool {
    matches!(letter, '\u{a0}' | '\u{2000}'..='\u{200a}' | '\u{202f}' | '\u{205f}')
}

/// The soft hyphen, the zero-width space, the marks of direction, the word joiner and the byte-order mark.
pub(super) fn has_no_width(letter: char) -> bool {
    matches!(letter, '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2060}' | '\u{feff}')
}
