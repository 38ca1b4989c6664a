//! Columns that Parquet stores as 32- or 64-bit integers.
//!
//! A group has a dictionary if its values repeat, and is plain otherwise. The delta encoding makes ascending
//! values far smaller, but is used only on request, because fastparquet reads wide differences wrongly.

mod delta;
mod repeats;

use std::ops::{BitOr, BitXor, Range};

use arrow_array::{Array, ArrayRef};
use arrow_buffer::{ArrowNativeType, ToByteSlice};
use arrow_schema::DataType;
use delta::LONGEST_BLOCK;
use parquet::basic::Encoding;
use parquet::file::statistics::{Statistics, ValueStatistics};
pub(super) use repeats::BYTES_OF_A_VALUE;
use repeats::Repeats;

use super::dictionary::encode_ids;
use super::flat::Values;
use crate::arrays::numbers;
use crate::write::ParquetEncoding;

pub(super) trait Integer: ArrowNativeType + Ord + Into<i64> + BitXor<Output = Self> {
    type Unsigned: Copy + Default + Into<u64> + BitOr<Output = Self::Unsigned>;
    const LEAST: Self;
    /// The differences in a block of the delta encoding.
    const BLOCK: usize;

    /// The low bits of `value`.
    fn cut(value: i64) -> Self;
    fn minus(self, other: Self) -> Self;
    fn unsigned(self) -> Self::Unsigned;
    fn statistics(of_values: ValueStatistics<Self>) -> Statistics;
}

macro_rules! integer {
    ($signed:ty, $unsigned:ty, $block:expr) => {
        impl Integer for $signed {
            type Unsigned = $unsigned;
            const LEAST: Self = Self::MIN;
            const BLOCK: usize = $block;

            fn cut(value: i64) -> Self {
                value as Self
            }

            fn minus(self, other: Self) -> Self {
                self.wrapping_sub(other)
            }

            fn unsigned(self) -> $unsigned {
                self as $unsigned
            }

            fn statistics(of_values: ValueStatistics<Self>) -> Statistics {
                of_values.into()
            }
        }
    };
}
integer!(i32, u32, LONGEST_BLOCK / 2);
integer!(i64, u64, LONGEST_BLOCK);

pub(super) struct Integers<T> {
    values: Vec<T>,
    /// Whether the bits stand for unsigned numbers, which changes only their order.
    is_unsigned: bool,
    encoding: ParquetEncoding,
    /// The least value and the greatest, once the group is settled.
    extremes: Option<(T, T)>,
    repeats: Option<Repeats<T>>,
}

impl<T: Integer> Integers<T> {
    pub fn new(is_unsigned: bool, encoding: ParquetEncoding) -> Self {
        Self { values: Vec::new(), is_unsigned, encoding, extremes: None, repeats: None }
    }

    fn find_extremes(&self) -> Option<(T, T)> {
        // Flipping the sign bit turns the order of unsigned numbers into that of signed ones.
        let flip = if self.is_unsigned { T::LEAST } else { T::default() };
        let first = *self.values.first()? ^ flip;
        let widen = |(min, max): (T, T), &value: &T| (min.min(value ^ flip), max.max(value ^ flip));
        let (min, max) = self.values.iter().fold((first, first), widen);
        Some((min ^ flip, max ^ flip))
    }

    fn append_from<S: ArrowNativeType>(
        &mut self,
        array: &dyn Array,
        indexes: &[u32],
        widen: impl Fn(S) -> i64,
    ) {
        let values = numbers::<S>(array);
        let values = &values[..];
        self.values.extend(indexes.iter().map(|&index| T::cut(widen(values[index as usize]))));
    }
}

impl<T: Integer> Values for Integers<T> {
    fn append(&mut self, values: &ArrayRef, indexes: &[u32]) {
        match (values.data_type(), values.data_type().primitive_width()) {
            (DataType::Int8, _) => self.append_from::<i8>(values, indexes, i64::from),
            (DataType::UInt8, _) => self.append_from::<u8>(values, indexes, i64::from),
            (DataType::Int16, _) => self.append_from::<i16>(values, indexes, i64::from),
            (DataType::UInt16, _) => self.append_from::<u16>(values, indexes, i64::from),
            (_, Some(4)) => self.append_from::<i32>(values, indexes, i64::from),
            (_, Some(8)) => self.append_from::<i64>(values, indexes, i64::from),
            _ => self.append_from::<i128>(values, indexes, |units| units as i64),
        }
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.values[..])
    }

    /// A value of one or two bytes is stored in four, in a buffer that grows by doubling.
    fn overhead_bytes(&self, values: usize) -> usize {
        if size_of::<T>() == 4 { 6 * values } else { 0 }
    }

    fn settle(&mut self, page: &mut Vec<u8>) -> (Encoding, Option<usize>) {
        self.extremes = self.find_extremes();
        if self.encoding == ParquetEncoding::Delta {
            return (Encoding::DELTA_BINARY_PACKED, None);
        }
        self.repeats = self.extremes.and_then(|extremes| Repeats::of(&self.values, extremes));
        let Some(Repeats { entries, .. }) = &self.repeats else { return (Encoding::PLAIN, None) };
        page.extend_from_slice(entries.to_byte_slice());
        (Encoding::RLE_DICTIONARY, Some(entries.len()))
    }

    fn encode(&self, range: Range<usize>, page: &mut Vec<u8>) {
        match (&self.repeats, self.encoding) {
            (Some(Repeats { entries, ids }), _) => encode_ids(&ids[range], entries.len(), page),
            (None, ParquetEncoding::Plain) => page.extend_from_slice(self.values[range].to_byte_slice()),
            (None, ParquetEncoding::Delta) => delta::encode(&self.values[range], page),
        }
    }

    fn statistics(&self, nulls: u64) -> Statistics {
        let (min, max) = self.extremes.unzip();
        let statistics = ValueStatistics::new(min, max, None, Some(nulls), false);
        T::statistics(statistics.with_backwards_compatible_min_max(!self.is_unsigned))
    }

    fn clear(&mut self) {
        self.values.clear();
        self.repeats = None;
    }
}
