//! Numbers as people write them.

/// Reads `5000`, `1.5M` or `2G`, as `--size` does.
pub fn parse_rows(text: &str) -> Option<u64> {
    let text = text.replace('_', "").to_uppercase().replace('K', "e3").replace('M', "e6").replace('G', "e9");
    let rows = text.parse::<f64>().ok()?;
    ((0.0..=1e12).contains(&rows) && rows.fract() == 0.0).then_some(rows as u64)
}

/// Writes what [`parse_rows`] reads, exactly.
pub fn rows(count: u64) -> String {
    match count {
        1_000_000.. if count.is_multiple_of(1000) => format!("{}M", count as f64 / 1e6),
        1000.. if count.is_multiple_of(100) => format!("{}K", count as f64 / 1e3),
        _ => count.to_string(),
    }
}

/// Like [`rows`], but to three significant digits where that would be a long number.
pub fn rounded_rows(count: u64) -> String {
    match rows(count) {
        text if text.parse::<u64>().is_err() || count < 10_000 => text,
        _ if count < 1_000_000 => rounded(count as f64 / 1e3) + "K",
        _ => rounded(count as f64 / 1e6) + "M",
    }
}

/// Three significant digits, and every digit before the point.
pub fn rounded(value: f64) -> String {
    if value == 0.0 || !value.is_finite() {
        return value.to_string();
    }
    let decimals = (2.0 - value.abs().log10().floor()).max(0.0) as usize;
    if decimals > 6 { format!("{value:.1e}") } else { format!("{value:.decimals$}") }
}

/// A size in decimal units: "999 B", "1.50 kB", "3.20 GB".
pub fn bytes(count: u64) -> String {
    let mut amount = count as f64;
    let mut text = format!("{count} B");
    for unit in ["kB", "MB", "GB", "TB", "PB", "EB"] {
        if amount < 1000.0 {
            break;
        }
        amount /= 1000.0;
        text = format!("{amount:.2} {unit}");
    }
    text
}

/// "1 point", "2 points".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// "a", "a and b", "a, b and c".
pub fn listed<T: AsRef<str>>(items: &[T]) -> String {
    let items: Vec<_> = items.iter().map(AsRef::as_ref).collect();
    match items.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        _ => items.concat(),
    }
}

/// The least and the most of the values, as "3" or "3 to 5". It is empty if there are no values.
pub fn span(values: impl IntoIterator<Item = u64>, write: impl Fn(u64) -> String) -> String {
    let values: Vec<_> = values.into_iter().collect();
    let ends = values.iter().min().into_iter().chain(values.iter().max());
    distinct(ends.map(|&end| write(end))).join(" to ")
}

/// Text on one line, without the characters that XML forbids or a terminal obeys.
pub fn one_line(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), " ")
}

/// The items in order of first appearance.
pub fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut seen = Vec::new();
    for item in items {
        if !seen.contains(&item) {
            seen.push(item);
        }
    }
    seen
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_written_exactly() {
        for count in [0, 7, 999, 1000, 15_625, 62_500, 1_001_000, 1_234_567, 1_664_000_000] {
            assert_eq!(parse_rows(&rows(count)), Some(count));
        }
        assert_eq!([rows(62_500), rows(8_000_000)], ["62.5K", "8M"]);
        assert_eq!([632, 62_500, 316_123, 5_056_789].map(rounded_rows), ["632", "62.5K", "316K", "5.06M"]);
    }

    #[test]
    fn bytes_have_decimal_units() {
        assert_eq!(
            [0, 999, 1000, 1_500_000, 3_204_000_000, u64::MAX].map(bytes),
            ["0 B", "999 B", "1.00 kB", "1.50 MB", "3.20 GB", "18.45 EB"]
        );
    }

    #[test]
    fn rounding_keeps_three_digits() {
        assert_eq!(
            [0.0, 0.012345, 1.0, 123.4, 12345.6].map(rounded),
            ["0", "0.0123", "1.00", "123", "12346"]
        );
    }
}
