//! Floats and byte arrays in the encoding `PLAIN`, which both data pages and dictionary pages use.

use std::hash::Hash;
use std::ops::Range;

use arrow_array::Array;
use arrow_buffer::{ArrowNativeType, ToByteSlice};
use parquet::data_type::ByteArray;
use parquet::file::statistics::{Statistics, ValueStatistics};

use crate::arrays::{Strings, numbers};
use crate::write::buffer::Appender;

/// A list of values, kept as the bytes of their encoding.
pub(super) trait Plain: Default + Send {
    /// A value in a form that equals another only if their bytes do.
    type Value<'a>: Copy + Hash;

    /// Reads the values of `array` by their indexes.
    fn reader<'a>(array: &'a dyn Array) -> impl Fn(u32) -> Self::Value<'a>;
    fn len(&self) -> usize;
    fn get(&self, at: u32) -> Self::Value<'_>;
    fn has_at(&self, at: u32, value: Self::Value<'_>) -> bool;
    fn push(&mut self, value: Self::Value<'_>);
    fn append(&mut self, array: &dyn Array, indexes: &[u32]);
    fn encoded(&self, range: Range<usize>) -> &[u8];
    fn clear(&mut self);
    /// The statistics of a column that has these values.
    fn statistics(&self, nulls: u64) -> Statistics;
}

pub(super) trait Float: ArrowNativeType {
    type Bits: Copy + Eq + Hash;

    fn bits(self) -> Self::Bits;
    fn of_bits(bits: Self::Bits) -> Self;
    fn is_nan(self) -> bool;
    /// A number with the total order of IEEE 754, in which -0 is less than 0.
    fn rank(self) -> i64;
    fn of_rank(rank: i64) -> Self;
    fn statistics(of_values: ValueStatistics<Self>) -> Statistics;
}

macro_rules! float {
    ($float:ty, $bits:ty, $signed:ty) => {
        impl Float for $float {
            type Bits = $bits;

            fn bits(self) -> $bits {
                self.to_bits()
            }

            fn of_bits(bits: $bits) -> Self {
                Self::from_bits(bits)
            }

            fn is_nan(self) -> bool {
                self.is_nan()
            }

            fn rank(self) -> i64 {
                let bits = self.to_bits() as $signed;
                (if bits < 0 { bits ^ <$signed>::MAX } else { bits }).into()
            }

            fn of_rank(rank: i64) -> Self {
                let rank = rank as $signed;
                Self::from_bits((if rank < 0 { rank ^ <$signed>::MAX } else { rank }) as $bits)
            }

            fn statistics(of_values: ValueStatistics<Self>) -> Statistics {
                of_values.into()
            }
        }
    };
}
float!(f32, u32, i32);
float!(f64, u64, i64);

#[derive(Default)]
pub(super) struct Floats<T>(Vec<T>);

impl<T: Float> Plain for Floats<T> {
    type Value<'a> = T::Bits;

    fn reader<'a>(array: &'a dyn Array) -> impl Fn(u32) -> Self::Value<'a> {
        let values = numbers::<T>(array);
        move |index| values[index as usize].bits()
    }

    fn len(&self) -> usize {
        self.0.len()
    }

    fn get(&self, at: u32) -> T::Bits {
        self.0[at as usize].bits()
    }

    fn has_at(&self, at: u32, value: T::Bits) -> bool {
        self.get(at) == value
    }

    fn push(&mut self, value: T::Bits) {
        self.0.push(T::of_bits(value));
    }

    fn append(&mut self, array: &dyn Array, indexes: &[u32]) {
        let values = numbers::<T>(array);
        let values = &values[..];
        self.0.extend(indexes.iter().map(|&index| values[index as usize]));
    }

    fn encoded(&self, range: Range<usize>) -> &[u8] {
        self.0[range].to_byte_slice()
    }

    fn clear(&mut self) {
        self.0.clear();
    }

    /// NaNs are not counted, so their number is given only if it is 0.
    fn statistics(&self, nulls: u64) -> Statistics {
        let ranks = self.0.iter().map(|value| value.rank());
        let (min, max) = ranks.fold((i64::MAX, i64::MIN), |(min, max), rank| (min.min(rank), max.max(rank)));
        let (min, max) = (min <= max).then(|| (T::of_rank(min), T::of_rank(max))).unzip();
        // NaN lies beyond all numbers in the total order, so the bounds show whether there is any.
        let nans = (!min.into_iter().chain(max).any(T::is_nan)).then_some(0);
        T::statistics(ValueStatistics::new(min, max, None, Some(nulls), false).with_nan_count(nans))
    }
}

const LENGTH_BYTES: usize = 4;
/// Statistics keep at most this many bytes of a value.
const BOUND_BYTES: usize = 64;

/// Each value follows its length.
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

impl Plain for ByteArrays {
    type Value<'a> = &'a [u8];

    fn reader<'a>(array: &'a dyn Array) -> impl Fn(u32) -> Self::Value<'a> {
        let strings = Strings::of(array);
        move |index| strings.get(index)
    }

    fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    fn get(&self, at: u32) -> &[u8] {
        &self.bytes.padded()[self.starts[at as usize] + LENGTH_BYTES..self.starts[at as usize + 1]]
    }

    #[inline]
    fn has_at(&self, at: u32, value: &[u8]) -> bool {
        self.get(at) == value
    }

    fn push(&mut self, value: &[u8]) {
        let mut cursor = self.bytes.cursor(LENGTH_BYTES + value.len());
        cursor.extend(&(value.len() as u32).to_le_bytes());
        cursor.extend(value);
        self.starts.push(cursor.position());
    }

    fn append(&mut self, array: &dyn Array, indexes: &[u32]) {
        let strings = Strings::of(array);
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

    fn encoded(&self, range: Range<usize>) -> &[u8] {
        &self.bytes.content()[self.starts[range.start]..self.starts[range.end]]
    }

    fn clear(&mut self) {
        self.bytes.clear();
        self.starts.truncate(1);
    }

    fn statistics(&self, nulls: u64) -> Statistics {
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
}
