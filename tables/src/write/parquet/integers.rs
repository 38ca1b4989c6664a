//! Columns that Parquet stores as 32- or 64-bit integers, in the encoding `DELTA_BINARY_PACKED`.
//!
//! A page has its first value, then blocks of the differences between neighbours. A block has its least
//! difference, and four miniblocks that each pack what is left of theirs at one width. All arithmetic wraps.

use std::ops::{BitOr, BitXor, Range};

use arrow_array::{Array, ArrayRef};
use arrow_buffer::ArrowNativeType;
use arrow_schema::DataType;
use parquet::basic::Encoding;
use parquet::file::statistics::{Statistics, ValueStatistics};

use super::bits::{self, PACKED, varint, zigzag};
use super::flat::Values;
use crate::write::gather::numbers;

const MINIBLOCKS: usize = 4;
const LONGEST_BLOCK: usize = 256;

pub(super) trait Integer: ArrowNativeType + Ord + Into<i64> + BitXor<Output = Self> {
    type Unsigned: Copy + Default + Into<u64> + BitOr<Output = Self::Unsigned>;
    const LEAST: Self;
    /// The differences in a block.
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
}

impl<T: Integer> Integers<T> {
    pub fn new(is_unsigned: bool) -> Self {
        Self { values: Vec::new(), is_unsigned }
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

    fn settle(&mut self, _: &mut Vec<u8>) -> (Encoding, Option<usize>) {
        (Encoding::DELTA_BINARY_PACKED, None)
    }

    fn encode(&self, range: Range<usize>, page: &mut Vec<u8>) {
        let values = &self.values[range];
        for number in [T::BLOCK, MINIBLOCKS, values.len()] {
            varint(number as u64, page);
        }
        varint(zigzag(values.first().copied().unwrap_or_default().into()), page);
        for first in (1..values.len()).step_by(T::BLOCK) {
            encode_block(&values[first - 1..values.len().min(first + T::BLOCK)], page);
        }
    }

    fn statistics(&self, nulls: u64) -> Statistics {
        // Flipping the sign bit turns the order of unsigned numbers into that of signed ones.
        let flip = if self.is_unsigned { T::LEAST } else { T::default() };
        let extremes = self.values.first().map(|&first| {
            let widen = |(min, max): (T, T), &value: &T| (min.min(value ^ flip), max.max(value ^ flip));
            let (min, max) = self.values.iter().fold((first ^ flip, first ^ flip), widen);
            (min ^ flip, max ^ flip)
        });
        let (min, max) = extremes.unzip();
        let statistics = ValueStatistics::new(min, max, None, Some(nulls), false);
        T::statistics(statistics.with_backwards_compatible_min_max(!self.is_unsigned))
    }

    fn clear(&mut self) {
        self.values.clear();
    }
}

/// Encodes the differences of `values`, which start with the last value of the block before.
fn encode_block<T: Integer>(values: &[T], page: &mut Vec<u8>) {
    let differences = values[1..].iter().zip(values).map(|(&value, &before)| value.minus(before));
    let least = differences.clone().fold(values[1].minus(values[0]), T::min);
    let mut rests = [T::Unsigned::default(); LONGEST_BLOCK];
    let rests = &mut rests[..T::BLOCK];
    rests
        .iter_mut()
        .zip(differences)
        .for_each(|(rest, difference)| *rest = difference.minus(least).unsigned());

    varint(zigzag(least.into()), page);
    let widths_start = page.len();
    page.extend_from_slice(&[0; MINIBLOCKS]);
    // A miniblock past the last value has only zeros, so it gets the width 0 and no bytes.
    for (at, miniblock) in rests.chunks_exact(T::BLOCK / MINIBLOCKS).enumerate() {
        let width =
            bits::width_of(miniblock.iter().fold(T::Unsigned::default(), |all, &rest| all | rest).into());
        page[widths_start + at] = width as u8;
        miniblock.as_chunks::<PACKED>().0.iter().for_each(|rests| bits::pack(rests, width, page));
    }
}
