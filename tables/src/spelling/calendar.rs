//! Dates, times, durations and pandas' periods as text, for every value that their types can hold.

use arrow_array::timezone::Tz;
use arrow_schema::TimeUnit;
use chrono::{DateTime, Offset, TimeZone};

const DAY_SECONDS: i64 = 86_400;

/// Appends `value` in decimal, with zeros in front up to `width` digits.
pub(super) fn padded(value: impl itoa::Integer, width: usize, text: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(value).as_bytes();
    text.resize(text.len() + width.saturating_sub(digits.len()), b'0');
    text.extend_from_slice(digits);
}

fn two_digits(before: u8, value: i64) -> [u8; 3] {
    [before, b'0' + (value / 10) as u8, b'0' + (value % 10) as u8]
}

/// ISO 8601 gives a sign to a year that does not have four digits.
fn year(year: i64, text: &mut Vec<u8>) {
    if !(0..=9999).contains(&year) {
        text.push(if year < 0 { b'-' } else { b'+' });
    }
    padded(year.unsigned_abs(), 4, text);
}

/// The day that is `days` after 1970-01-01 in the proleptic Gregorian calendar.
fn day(days: i64, text: &mut Vec<u8>) {
    // Years are counted from 1 March, so that a leap day is the last of its year. They repeat after 400.
    const ERA_DAYS: i64 = 146_097;
    const DAYS_TO_1970: i64 = 719_468;
    let era = (days + DAYS_TO_1970).div_euclid(ERA_DAYS);
    let in_era = (days + DAYS_TO_1970).rem_euclid(ERA_DAYS);
    let century = (4 * in_era + 3) / ERA_DAYS;
    let in_century = in_era - ERA_DAYS * century / 4;
    let years = (4 * in_century + 3) / 1461;
    let in_year = in_century - 1461 * years / 4;
    let months = (5 * in_year + 2) / 153;
    year(400 * era + 100 * century + years + i64::from(months >= 10), text);
    text.extend_from_slice(&two_digits(b'-', (months + 2) % 12 + 1));
    text.extend_from_slice(&two_digits(b'-', in_year - (153 * months + 2) / 5 + 1));
}

/// DuckDB and PostgreSQL store their infinite dates and timestamps as the extremes of the integer.
fn infinity(value: i64, most: i64) -> Option<&'static [u8]> {
    (value >= most).then_some(&b"infinity"[..]).or((value <= -most).then_some(b"-infinity"))
}

pub(super) fn date(days: i32, text: &mut Vec<u8>) {
    match infinity(days.into(), i32::MAX.into()) {
        Some(word) => text.extend_from_slice(word),
        None => day(days.into(), text),
    }
}

fn per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}

/// A time since midnight, with the fewest of 0, 3, 6 or 9 decimal places. It may be `24:00:00`.
pub(super) fn time(ticks: i64, unit: TimeUnit, text: &mut Vec<u8>) {
    if ticks < 0 {
        text.push(b'-');
    }
    let seconds = (ticks / per_second(unit)).saturating_abs();
    padded(seconds / 3600, 2, text);
    text.extend_from_slice(&two_digits(b':', seconds / 60 % 60));
    text.extend_from_slice(&two_digits(b':', seconds % 60));
    let mut fraction = (ticks % per_second(unit)).abs() * (1_000_000_000 / per_second(unit));
    if fraction > 0 {
        let mut places = 9;
        while fraction % 1000 == 0 {
            fraction /= 1000;
            places -= 3;
        }
        text.push(b'.');
        padded(fraction, places, text);
    }
}

/// The extremes of nanoseconds are ordinary times in 1677 and 2262.
fn infinite_time(ticks: i64, unit: TimeUnit) -> Option<&'static [u8]> {
    infinity(ticks, i64::MAX).filter(|_| unit != TimeUnit::Nanosecond)
}

/// The date and time that a clock shows which is `offset` seconds ahead of UTC.
fn on_clock(ticks: i64, unit: TimeUnit, offset: i64, text: &mut Vec<u8>) {
    let per_day = DAY_SECONDS * per_second(unit);
    let since_midnight = ticks.rem_euclid(per_day) + offset * per_second(unit);
    day(ticks.div_euclid(per_day) + since_midnight.div_euclid(per_day), text);
    text.push(b'T');
    time(since_midnight.rem_euclid(per_day), unit, text);
}

/// `zone` follows a finite timestamp.
pub(super) fn timestamp(ticks: i64, unit: TimeUnit, zone: &str, text: &mut Vec<u8>) {
    if let Some(word) = infinite_time(ticks, unit) {
        return text.extend_from_slice(word);
    }
    on_clock(ticks, unit, 0, text);
    text.extend_from_slice(zone.as_bytes());
}

/// A timestamp in its time zone. It is given in UTC if it is too far away for the zone's rules, or if its
/// offset has seconds, as that of Paris had until 1911. ISO 8601 would round those, and so move the instant.
pub(super) fn zoned(ticks: i64, unit: TimeUnit, zone: Tz, text: &mut Vec<u8>) {
    let instant = DateTime::from_timestamp(ticks.div_euclid(per_second(unit)), 0);
    let offset =
        instant.map_or(0, |utc| zone.offset_from_utc_datetime(&utc.naive_utc()).fix().local_minus_utc());
    if offset == 0 || offset % 60 != 0 || infinite_time(ticks, unit).is_some() {
        return timestamp(ticks, unit, "Z", text);
    }
    on_clock(ticks, unit, offset.into(), text);
    let minutes = i64::from(offset.abs() / 60);
    text.extend_from_slice(&two_digits(if offset < 0 { b'-' } else { b'+' }, minutes / 60));
    text.extend_from_slice(&two_digits(b':', minutes % 60));
}

/// A duration as ISO 8601 has it, in seconds: `PT90S`, `-PT0.5S`, or `P0D` for none.
pub(super) fn duration(ticks: i64, unit: TimeUnit, text: &mut Vec<u8>) {
    if ticks == 0 {
        return text.extend_from_slice(b"P0D");
    }
    text.extend_from_slice(if ticks < 0 { b"-PT" } else { b"PT" });
    padded((ticks / per_second(unit)).unsigned_abs(), 0, text);
    let fraction = (ticks % per_second(unit)).abs();
    if fraction > 0 {
        text.push(b'.');
        padded(fraction, per_second(unit).ilog10() as usize, text);
        while text.pop_if(|digit| *digit == b'0').is_some() {}
    }
    text.push(b'S');
}

/// The length of a pandas period, which is stored as a count of such lengths since 1970.
#[derive(Clone, Copy)]
pub(super) enum Period {
    Year,
    Quarter,
    Month,
    /// A week that ends so many days after Sunday.
    Week(i64),
    BusinessDay,
    Day,
    Hour,
    Minute,
    /// A second, or a part of one.
    Tick(TimeUnit),
}

impl Period {
    /// `frequency` is as pandas names it today, such as `M`, `15min` or `Q-DEC`.
    pub fn of(frequency: &str) -> Option<Self> {
        const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];
        let mut words = frequency.trim_start_matches(|letter: char| letter.is_ascii_digit()).split('-');
        Some(match words.next()? {
            "Y" => Self::Year,
            "Q" => Self::Quarter,
            "M" => Self::Month,
            "W" => {
                let last_day = words.next().unwrap_or("SUN");
                Self::Week(WEEKDAYS.iter().position(|&name| name == last_day)? as i64)
            }
            "B" => Self::BusinessDay,
            "D" => Self::Day,
            "h" => Self::Hour,
            "min" => Self::Minute,
            "s" => Self::Tick(TimeUnit::Second),
            "ms" => Self::Tick(TimeUnit::Millisecond),
            "us" => Self::Tick(TimeUnit::Microsecond),
            "ns" => Self::Tick(TimeUnit::Nanosecond),
            _ => return None,
        })
    }

    /// Spells a period as pandas does.
    pub fn spell(self, ticks: i64, text: &mut Vec<u8>) {
        // No valid period of a minute or more is near these limits, which keep the arithmetic from overflowing.
        let count = ticks.clamp(-1 << 48, 1 << 48);
        let clock = |seconds: i64, text: &mut Vec<u8>| {
            day(seconds.div_euclid(DAY_SECONDS), text);
            text.extend_from_slice(&two_digits(b' ', seconds.rem_euclid(DAY_SECONDS) / 3600));
            text.extend_from_slice(&two_digits(b':', seconds.rem_euclid(3600) / 60));
        };
        match self {
            Self::Year => year(1970 + count, text),
            Self::Quarter => {
                year(1970 + count.div_euclid(4), text);
                text.extend_from_slice(&[b'Q', b'1' + count.rem_euclid(4) as u8]);
            }
            Self::Month => {
                year(1970 + count.div_euclid(12), text);
                text.extend_from_slice(&two_digits(b'-', count.rem_euclid(12) + 1));
            }
            Self::Week(after_sunday) => {
                // 1970 began on a Thursday, and the week that ended four days before has the count 0.
                let last_day = 7 * count - 4 + after_sunday;
                day(last_day - 6, text);
                text.push(b'/');
                day(last_day, text);
            }
            Self::BusinessDay => {
                let since_monday = count + 3;
                day(7 * since_monday.div_euclid(5) + since_monday.rem_euclid(5) - 3, text);
            }
            Self::Day => day(count, text),
            Self::Hour => clock(count * 3600, text),
            Self::Minute => clock(count * 60, text),
            Self::Tick(unit) => {
                let seconds = ticks.div_euclid(per_second(unit));
                clock(seconds, text);
                text.extend_from_slice(&two_digits(b':', seconds.rem_euclid(60)));
                if unit != TimeUnit::Second {
                    text.push(b'.');
                    padded(ticks.rem_euclid(per_second(unit)), per_second(unit).ilog10() as usize, text);
                }
            }
        }
    }
}
