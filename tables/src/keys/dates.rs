//! Dates, timestamps, times of day and durations as text spells them.

use std::str::FromStr;
use std::sync::LazyLock;

use arrow_array::timezone::Tz;
use arrow_cast::parse::{string_to_datetime, string_to_time_nanoseconds};
use chrono::format::{Item, Parsed, StrftimeItems};
use chrono::{DateTime, NaiveDate, NaiveTime};
use serde::{Deserialize, Serialize};

use super::spelling::Number;

const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;

/// How a table writes the dates that are not ISO 8601.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum DateFormat {
    /// Day first or month first, whichever the cells allow.
    #[default]
    Auto,
    DayFirst,
    MonthFirst,
    /// A pattern of `strftime`.
    Pattern(String),
}

impl FromStr for DateFormat {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "auto" => Ok(Self::Auto),
            "day-first" => Ok(Self::DayFirst),
            "month-first" => Ok(Self::MonthFirst),
            // The name of a zone is skipped by the parser, which would take all zones for one.
            _ if text.contains("%Z") => Err("the name of a zone is ambiguous; use %z for its offset"),
            _ if text.contains('%') && StrftimeItems::new(text).parse().is_ok() => {
                Ok(Self::Pattern(text.into()))
            }
            _ => Err("give `day-first`, `month-first`, `auto` or a pattern such as %d.%m.%y"),
        }
    }
}

/// A point in time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Instant {
    /// Since 1970, in UTC if it has a zone.
    pub nanoseconds: i128,
    pub has_zone: bool,
}

impl Instant {
    fn of<Zone: chrono::TimeZone>(time: DateTime<Zone>, has_zone: bool) -> Self {
        let seconds = i128::from(time.timestamp());
        Self { nanoseconds: seconds * SECOND + i128::from(time.timestamp_subsec_nanos()), has_zone }
    }

    fn later_by(self, nanoseconds: i128) -> Self {
        Self { nanoseconds: self.nanoseconds + nanoseconds, ..self }
    }

    fn of_date(year: u32, month: u32, day: u32) -> Option<Self> {
        let date = NaiveDate::from_ymd_opt(year as i32, month, day)?;
        Some(Self::of(date.and_time(NaiveTime::MIN).and_utc(), false))
    }
}

/// Reads the cells of a column in one format. ISO 8601 is understood under every format.
pub(super) struct DateReader<'a> {
    format: &'a DateFormat,
    pattern: Vec<Item<'a>>,
}

impl<'a> DateReader<'a> {
    pub fn new(format: &'a DateFormat) -> Self {
        let pattern = match format {
            DateFormat::Pattern(pattern) => StrftimeItems::new(pattern).collect(),
            _ => Vec::new(),
        };
        Self { format, pattern }
    }

    pub fn read(&self, cell: &str) -> Option<Instant> {
        match self.format {
            DateFormat::Pattern(_) => self.by_pattern(cell).or_else(|| iso_instant(cell)),
            DateFormat::MonthFirst => iso_instant(cell).or_else(|| Readings::of(cell)?.month_first),
            DateFormat::DayFirst | DateFormat::Auto => {
                iso_instant(cell).or_else(|| Readings::of(cell)?.day_first)
            }
        }
    }

    fn by_pattern(&self, cell: &str) -> Option<Instant> {
        let mut parsed = Parsed::new();
        chrono::format::parse(&mut parsed, cell.trim(), self.pattern.iter()).ok()?;
        // The fields below the finest that the pattern has are at their start.
        if parsed.timestamp().is_none() {
            if parsed.month().is_some() && parsed.day().is_none() {
                parsed.set_day(1).ok()?;
            }
            if parsed.hour_mod_12().is_none() {
                parsed.set_hour(0).ok()?;
            }
            if parsed.minute().is_none() {
                parsed.set_minute(0).ok()?;
            }
        }
        Some(match parsed.offset() {
            Some(_) => Instant::of(parsed.to_datetime().ok()?, true),
            None => Instant::of(parsed.to_naive_datetime_with_offset(0).ok()?.and_utc(), false),
        })
    }
}

/// What a date such as `21/04/2024`, `4-21-2024 9:30 PM` or `2024/04/21` means in either order.
pub(super) struct Readings {
    pub day_first: Option<Instant>,
    pub month_first: Option<Instant>,
}

impl Readings {
    /// `None` unless the cell has three numbers, of which the first or the last is a year of four digits.
    pub fn of(cell: &str) -> Option<Self> {
        let cell = cell.trim();
        let (date, time) = match cell.split_once([' ', 'T']) {
            Some((date, time)) => (date, time_of_day(time)?),
            None => (cell, 0),
        };
        let separator =
            date.chars().find(|letter| !letter.is_ascii_digit()).filter(|&c| "/.-".contains(c))?;
        let (first, rest) = date.split_once(separator)?;
        let (second, third) = rest.split_once(separator)?;
        let read = |year, month, day| {
            let date = Instant::of_date(decimal(year)?, decimal(month)?, decimal(day)?)?;
            Some(date.later_by(time))
        };
        match [first, second, third].map(str::len) {
            [4, 1 | 2, 1 | 2] => {
                let only = read(first, second, third);
                Some(Self { day_first: only, month_first: only })
            }
            [1 | 2, 1 | 2, 4] => {
                Some(Self { day_first: read(third, second, first), month_first: read(third, first, second) })
            }
            _ => None,
        }
    }
}

/// The value of at most four digits.
fn decimal(digits: &str) -> Option<u32> {
    digits.chars().try_fold(0, |value, digit| Some(value * 10 + digit.to_digit(10)?))
}

/// Whether a time has more decimal places than nanoseconds do. The parsers would drop those.
fn is_too_fine(time: &str) -> bool {
    let places = time.split_once('.').map_or("", |(_, places)| places);
    places.bytes().take_while(u8::is_ascii_digit).skip(9).any(|digit| digit != b'0')
}

/// A time such as `9:30`, `09:30:00.5` or `9:30 PM`, in nanoseconds since midnight.
pub(super) fn time_of_day(cell: &str) -> Option<i128> {
    let cell = cell.trim();
    if !cell.bytes().take(3).any(|byte| byte == b':') || is_too_fine(cell) {
        return None;
    }
    // DuckDB and PostgreSQL have the end of the day as a time of its own.
    let is_end =
        || cell.strip_prefix("24:00").is_some_and(|rest| rest.bytes().all(|byte| b":.0".contains(&byte)));
    string_to_time_nanoseconds(cell).ok().map(i128::from).or_else(|| is_end().then_some(DAY))
}

/// An ISO 8601 duration of fixed length, such as `PT90.5S` or `-P1DT2H`, in nanoseconds.
pub(super) fn duration(cell: &str) -> Option<i128> {
    let sum = |text: &str, units: &[(char, i128)]| {
        let mut rest = text;
        let mut sum = 0i128;
        for &(letter, length) in units {
            let Some((count, after)) = rest.split_once(letter) else { continue };
            sum = sum.checked_add(Number::parse(count)?.scaled(9)?.checked_mul(length / SECOND)?)?;
            rest = after;
        }
        rest.is_empty().then_some(sum)
    };
    let cell = cell.trim();
    let (sign, unsigned) = cell.strip_prefix('-').map_or((1, cell), |rest| (-1, rest));
    let body = unsigned.strip_prefix('P').filter(|body| body.ends_with(['W', 'D', 'H', 'M', 'S']))?;
    let (days, clock) = body.split_once('T').unwrap_or((body, ""));
    let clock = sum(clock, &[('H', 3600 * SECOND), ('M', 60 * SECOND), ('S', SECOND)])?;
    sum(days, &[('W', 7 * DAY), ('D', DAY)])?.checked_add(clock)?.checked_mul(sign)
}

/// An ISO 8601 date or timestamp whose year has a sign, such as `+12345-01-31` or `-0044-03-15`.
fn far_instant(cell: &str) -> Option<Instant> {
    /// The calendar repeats after 400 years, so a year that the parser knows can stand in.
    const ERA: i128 = 146_097 * DAY;
    let digits = cell[1..].find('-').filter(|digits| (4..=12).contains(digits))?;
    let (year, rest) = cell.split_at(1 + digits);
    let since_2000 = year.parse::<i128>().ok()? - 2000;
    let near = iso_instant(&format!("{}{rest}", 2000 + since_2000.rem_euclid(400)))?;
    Some(near.later_by(since_2000.div_euclid(400) * ERA))
}

/// An ISO 8601 date or timestamp.
pub(super) fn iso_instant(cell: &str) -> Option<Instant> {
    static UTC: LazyLock<Tz> = LazyLock::new(|| "+00:00".parse().expect("a valid offset"));
    let cell = cell.trim();
    if cell.starts_with(['+', '-']) {
        return far_instant(cell);
    } else if cell.len() < 10 || cell.as_bytes()[4] != b'-' || is_too_fine(cell) {
        return None;
    }
    let clock = cell.get(11..).unwrap_or_default();
    let (clock, zone) =
        clock.split_at(clock.bytes().take_while(|byte| b"0123456789:.".contains(byte)).count());
    // Before standard time, an offset had seconds, such as the +00:09:21 of Paris. The parser knows none.
    if let &[sign @ (b'+' | b'-'), _, _, b':', _, _, b':', b'0'..=b'5', _] = zone.as_bytes() {
        let seconds = i128::from(decimal(&zone[7..])?) * if sign == b'+' { -SECOND } else { SECOND };
        return Some(iso_instant(&cell[..cell.len() - 3])?.later_by(seconds));
    }
    let time = match clock.len() {
        // The parser needs seconds.
        5 => string_to_datetime(&*UTC, &format!("{}:00{zone}", &cell[..16])),
        _ => string_to_datetime(&*UTC, cell),
    };
    Some(Instant::of(time.ok()?, !zone.is_empty()))
}

/// Whether a cell is a number or an ISO time.
pub(crate) fn is_value(cell: &str) -> bool {
    Number::parse(cell).is_some() || iso_instant(cell).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i128 = 3600 * SECOND;

    fn read(format: &str, cell: &str) -> Option<(i128, bool)> {
        let instant = DateReader::new(&format.parse().unwrap()).read(cell)?;
        Some((instant.nanoseconds, instant.has_zone))
    }

    #[test]
    fn times_keep_their_nanoseconds_and_zones() {
        let instant = |cell| iso_instant(cell).map(|instant| (instant.nanoseconds, instant.has_zone));
        assert_eq!(instant("1970-01-02"), Some((DAY, false)));
        assert_eq!(instant("1970-01-02 00:00"), Some((DAY, false)));
        assert_eq!(instant("1970-01-02T01:00:00.000000001+01:00"), Some((DAY + 1, true)));
        assert_eq!(instant("9999-12-31"), Some((2_932_896 * DAY, false)));
        assert_eq!(instant("1970-01-02T01:00:00.0000000001"), None);
        assert_eq!(instant("01/02/2024"), None);
        assert_eq!(instant("+10000-01-01"), Some((2_932_897 * DAY, false)));
        assert_eq!(instant("-0001-12-31T00:00:00Z"), Some((-719_529 * DAY, true)));
        assert_eq!(instant("1970-01-01T00:09:21+00:09:21"), Some((0, true)));
    }

    #[test]
    fn durations_have_only_units_of_a_fixed_length() {
        assert_eq!(duration("P0D"), Some(0));
        assert_eq!(duration("-P1DT2H0.000000001S"), Some(-DAY - 2 * HOUR - 1));
        assert_eq!(["P1M", "P1Y", "P", "PT", "90", "PT1S2H"].map(duration), [None; 6]);
    }

    #[test]
    fn a_format_says_which_number_is_the_day() {
        assert_eq!(read("day-first", "3/2/1970"), Some((33 * DAY, false)));
        assert_eq!(read("month-first", "03.02.1970 1:00 PM"), Some((60 * DAY + 13 * HOUR, false)));
        assert_eq!(read("month-first", "1970/2/3"), Some((33 * DAY, false)));
        assert_eq!(read("month-first", "21/04/1970"), None);
        assert_eq!(read("day-first", "3/2-1970"), None);
        assert_eq!(read("%d %b %y", "3 Feb 70"), Some((33 * DAY, false)));
        assert_eq!(read("%d %b %y", "1970-02-03"), Some((33 * DAY, false)));
        assert_eq!(read("%m/%Y", "02/1970"), Some((31 * DAY, false)));
        assert_eq!(read("%Y%m%d %H%z", "19700102 03+0100"), Some((DAY + 2 * HOUR, true)));
    }
}
