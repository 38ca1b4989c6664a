//! Numbers and times as text spells them, read without rounding.

use std::sync::LazyLock;

use arrow_array::timezone::Tz;

/// A decimal number in a cell. Its value is the digits of `whole` and then of `fraction`, times
/// 10^`exponent`. So `12.50` has the whole `12`, the fraction `5` and the exponent -1.
pub(super) struct Number<'a> {
    negative: bool,
    whole: &'a str,
    fraction: &'a str,
    exponent: i32,
    /// Whether it has leading zeros or a plus sign, as codes and telephone numbers do.
    pub padded: bool,
    /// Whether it is written with an exponent, as `1.2E+11` is.
    pub scientific: bool,
}

impl<'a> Number<'a> {
    pub fn parse(cell: &'a str) -> Option<Self> {
        let cell = cell.trim();
        let unsigned = cell.strip_prefix(['-', '+']).unwrap_or(cell);
        let digits = |text: &'a str| text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
        let (whole, rest) = digits(unsigned);
        let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), digits);
        let power = if rest.is_empty() { 0 } else { rest.strip_prefix(['e', 'E'])?.parse::<i16>().ok()? };
        let significant = fraction.trim_end_matches('0');
        (whole.len() + fraction.len() > 0).then(|| Self {
            negative: cell.starts_with('-'),
            whole,
            fraction: significant,
            exponent: i32::from(power) - significant.len() as i32,
            padded: cell.starts_with('+') || whole.len() > 1 && whole.starts_with('0'),
            scientific: !rest.is_empty(),
        })
    }

    /// The decimal places that it needs.
    pub fn scale(&self) -> i32 {
        (-self.exponent).max(0)
    }

    /// The value times 10^`scale`, if that fits. `scale` is at least the number's own.
    pub fn scaled(&self, scale: i32) -> Option<i128> {
        let mut digits = self.whole.bytes().chain(self.fraction.bytes()).map(|digit| digit - b'0');
        let value = match self.whole.len() + self.fraction.len() {
            ..=19 => digits.fold(0, |value, digit| value * 10 + u64::from(digit)).into(),
            _ => digits.try_fold(0i128, |value, digit| value.checked_mul(10)?.checked_add(digit.into()))?,
        };
        shifted(if self.negative { -value } else { value }, scale + self.exponent)
    }

    /// A spelling that all equal numbers share.
    pub fn canonical(&self) -> String {
        let digits = [self.whole, self.fraction].concat();
        let kept = digits.trim_end_matches('0');
        let exponent = self.exponent + (digits.len() - kept.len()) as i32;
        match kept.trim_start_matches('0') {
            "" => "0".into(),
            kept => format!("{}{kept}e{exponent}", if self.negative { "-" } else { "" }),
        }
    }
}

/// `value` × 10^`places`, if that fits.
pub(super) fn shifted(value: i128, places: i32) -> Option<i128> {
    if places == 0 { Some(value) } else { value.checked_mul(10i128.checked_pow(places as u32)?) }
}

/// An ISO 8601 date or timestamp as nanoseconds since 1970, and whether it names a time zone.
pub(super) fn instant(cell: &str) -> Option<(i128, bool)> {
    static UTC: LazyLock<Tz> = LazyLock::new(|| "+00:00".parse().expect("a valid offset"));
    let cell = cell.trim();
    if cell.len() < 10 || cell.as_bytes()[4] != b'-' {
        return None;
    }
    let clock = cell.get(11..).unwrap_or_default();
    let (clock, zone) =
        clock.split_at(clock.bytes().take_while(|byte| b"0123456789:.".contains(byte)).count());
    // The parser needs seconds, and would drop digits past the nanoseconds.
    let time = match clock.len() {
        5 => arrow_cast::parse::string_to_datetime(&*UTC, &format!("{}:00{zone}", &cell[..16])),
        _ if clock.trim_end_matches('0').len() > 18 => return None,
        _ => arrow_cast::parse::string_to_datetime(&*UTC, cell),
    };
    let time = time.ok()?;
    Some((
        i128::from(time.timestamp()) * 1_000_000_000 + i128::from(time.timestamp_subsec_nanos()),
        !zone.is_empty(),
    ))
}

/// Whether a cell is a number or a time.
pub(crate) fn is_value(cell: &str) -> bool {
    Number::parse(cell).is_some() || instant(cell).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_equal_just_where_their_values_are() {
        let groups: [&[&str]; 5] = [
            &["42", "42.0", " +042.00 ", "4.2e1", "420E-1", "42."],
            &["0", "-0", ".0", "0e5"],
            &["-0.5", "-.50", "-5e-1"],
            &["9007199254740992"],
            &["9007199254740993", "9007199254740993.0"],
        ];
        let cells =
            groups.iter().enumerate().flat_map(|(group, cells)| cells.iter().map(move |cell| (group, cell)));
        for ((group, a), (other, b)) in cells.clone().flat_map(|a| cells.clone().map(move |b| (a, b))) {
            let [a, b] = [a, b].map(|cell| Number::parse(cell).unwrap());
            assert_eq!(a.canonical() == b.canonical(), group == other);
            assert_eq!(a.scaled(3).unwrap() == b.scaled(3).unwrap(), group == other);
        }
        assert!(["", ".", "-", "e1", "1e", "1,5", "1.2.3", "--1", "NaN"].iter().all(|cell| !is_value(cell)));
    }

    #[test]
    fn times_keep_their_nanoseconds_and_zones() {
        const DAY: i128 = 86_400_000_000_000;
        assert_eq!(instant("1970-01-02"), Some((DAY, false)));
        assert_eq!(instant("1970-01-02 00:00"), Some((DAY, false)));
        assert_eq!(instant("1970-01-02T01:00:00.000000001+01:00"), Some((DAY + 1, true)));
        assert_eq!(instant("9999-12-31"), Some((2_932_896 * DAY, false)));
        assert_eq!(instant("1970-01-02T01:00:00.0000000001"), None);
        assert_eq!(instant("01/02/2024"), None);
    }
}
