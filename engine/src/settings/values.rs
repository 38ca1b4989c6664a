//! The parsers of numbers that several settings share. An error says what values there are.

use std::ops::RangeInclusive;

pub fn within<T>(range: RangeInclusive<T>, text: &str) -> Result<T, String>
where
    T: std::str::FromStr + PartialOrd + std::fmt::Display,
{
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
}

pub fn percentage(text: &str) -> Result<f64, String> {
    within(0.0..=100.0, text.trim_end_matches('%'))
}

/// A share, as 0.25 or 25%.
pub fn share(text: &str) -> Result<f64, String> {
    if text.ends_with('%') {
        percentage(text).map(|percent| percent / 100.0)
    } else {
        within(0.0..=1.0, text)
    }
}

/// A number of rows, as 5000, 5_000 or 1.5M.
pub fn size(text: &str) -> Result<usize, String> {
    let text = text.replace('_', "").to_uppercase().replace('K', "e3").replace('M', "e6").replace('G', "e9");
    let rows = text.parse::<f64>().ok().filter(|rows| (0.0..=1e12).contains(rows) && rows.fract() == 0.0);
    rows.map(|rows| rows as usize)
        .ok_or_else(|| "give a whole number of rows up to 1000G, such as 5000 or 1.5M".into())
}
