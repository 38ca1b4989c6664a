//! Byte arrays in the encoding `PLAIN`, which both data pages and dictionary pages use.

use std::ops::Range;

use parquet::data_type::ByteArray;
use parquet::file::statistics::{Statistics, ValueStatistics};

use crate::arrays::Strings;
use crate::write::buffer::Appender;

const LENGTH_BYTES: usize = 4;
/// Statistics keep at most this many bytes of a value.
const BOUND_BYTES: usize = 64;

/// A list of values, kept as the bytes of their encoding. Each value follows its length.
pub(super) struct ByteArrays {
    bytes: Appender,
    /// Where each value's length starts in `bytes`, then the end of all.
    starts: Vec<usize>,
}

impl Default for ByteArrays {
    fn default() -> Self {
        Self { bytes: Appender::default(), starts: vec![0] }
    }
}

impl ByteArrays {
    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub fn get(&self, at: u32) -> &[u8] {
        &self.bytes.padded()[self.starts[at as usize] + LENGTH_BYTES..self.starts[at as usize + 1]]
    }

    pub fn push(&mut self, value: &[u8]) {
        let mut cursor = self.bytes.cursor(LENGTH_BYTES + value.len());
        cursor.extend(&(value.len() as u32).to_le_bytes());
        cursor.extend(value);
        self.starts.push(cursor.position());
    }

    pub fn append(&mut self, strings: Strings, indexes: &[u32]) {
        for indexes in indexes.chunks(1 << 10) {
            let bytes = indexes.iter().map(|&index| LENGTH_BYTES + strings.span(index).len()).sum();
            let mut cursor = self.bytes.cursor(bytes);
            self.starts.extend(indexes.iter().map(move |&index| {
                let span = strings.span(index);
                cursor.extend(&(span.len() as u32).to_le_bytes());
                cursor.copy(strings.bytes, span);
                cursor.position()
            }));
        }
    }

    pub fn encoded(&self, range: Range<usize>) -> &[u8] {
        &self.bytes.content()[self.starts[range.start]..self.starts[range.end]]
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.starts.truncate(1);
    }

    /// The statistics of a column that has these values.
    pub fn statistics(&self, nulls: u64) -> Statistics {
        let bounded = |(min, max): (&[u8], &[u8])| {
            let upper = ByteArray::from(upper_bound(max)?);
            let statistics =
                ValueStatistics::new(Some(lower_bound(min).into()), Some(upper), None, Some(nulls), false);
            Some(
                statistics
                    .with_min_is_exact(min.len() <= BOUND_BYTES)
                    .with_max_is_exact(max.len() <= BOUND_BYTES),
            )
        };
        let unbounded = || ValueStatistics::new(None, None, None, Some(nulls), false);
        self.extremes().and_then(bounded).unwrap_or_else(unbounded).into()
    }

    /// The least value and the greatest.
    fn extremes(&self) -> Option<(&[u8], &[u8])> {
        let bytes = self.bytes.padded();
        // The first eight bytes as a number. Most values lie strictly between the extremes by that alone.
        let head = |value: &Range<usize>| {
            let word = u64::from_be_bytes(*bytes[value.start..].first_chunk().expect("padding"));
            word & !u64::MAX.unbounded_shr(8 * value.len().min(8) as u32)
        };
        let mut values = self.starts.windows(2).map(|ends| ends[0] + LENGTH_BYTES..ends[1]);
        let first = values.next()?;
        let mut min = (head(&first), &bytes[first]);
        let mut max = min;
        for value in values {
            let own_head = head(&value);
            if own_head <= min.0 || own_head >= max.0 {
                min = min.min((own_head, &bytes[value.clone()]));
                max = max.max((own_head, &bytes[value]));
            }
        }
        Some((min.1, max.1))
    }
}

/// A prefix of `value` that is short enough, and valid UTF-8 if `value` is.
fn lower_bound(value: &[u8]) -> &[u8] {
    let starts_letter = |&at: &usize| value.get(at).is_none_or(|&byte| byte & 0xc0 != 0x80);
    &value[..(0..=value.len().min(BOUND_BYTES)).rfind(starts_letter).unwrap_or(0)]
}

/// A value that is short enough, not less than `value`, and valid UTF-8 if `value` is.
fn upper_bound(value: &[u8]) -> Option<Vec<u8>> {
    if value.len() <= BOUND_BYTES {
        return Some(value.to_vec());
    }
    let Ok(text) = str::from_utf8(lower_bound(value)).and_then(|text| str::from_utf8(value).map(|_| text))
    else {
        let last = value[..BOUND_BYTES].iter().rposition(|&byte| byte < u8::MAX)?;
        return Some([&value[..last], &[value[last] + 1]].concat());
    };
    let raised = |(at, letter): (usize, char)| {
        Some(format!("{}{}", &text[..at], char::from_u32(u32::from(letter) + 1)?).into_bytes())
    };
    text.char_indices().rev().find_map(raised)
}
