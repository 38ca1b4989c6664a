//! The range of a column of numbers or times, in the unit that its values need.
//!
//! A value is a count of units of 10^-`scale`, or of seconds times that. Two columns can meet only within
//! both ranges and on the coarser unit, which is what lets most keys fit a word:
//!
//! ```text
//! R   1.25  to  900.50     125..=90050 at scale 2
//! S   250   to  1000       250..=1000  at scale 0        shared: 250..=900 at scale 0
//! ```

use arrow_schema::{DataType, TimeUnit};
use serde::{Deserialize, Serialize};

use crate::infinite::infinity;

/// The scale of times that count whole days.
pub(super) const DAYS: i32 = i32::MIN;
pub(super) const NANOSECONDS: i32 = 9;

/// Bounds on some values. A `least` of `i128::MIN` or a `greatest` of `i128::MAX` means that there is no
/// bound that fits.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Extent {
    pub least: i128,
    pub greatest: i128,
    pub scale: i32,
}

/// How many units of the scale `fine` make one of the scale `coarse`, if that fits.
pub(super) fn ratio(coarse: i32, fine: i32) -> Option<i128> {
    match coarse {
        _ if coarse == fine => Some(1),
        DAYS => ratio(0, fine)?.checked_mul(86_400),
        _ => 10i128.checked_pow(fine.abs_diff(coarse)),
    }
}

/// A function that takes counts from one scale to another, where the result is whole and fits.
pub(super) fn rescaler(from: i32, to: i32) -> impl Fn(i128) -> Option<i128> {
    let ratio = ratio(from.min(to), from.max(to));
    move |count| match ratio {
        Some(1) => Some(count),
        Some(ratio) if from < to => count.checked_mul(ratio),
        Some(ratio) => (count % ratio == 0).then(|| count / ratio),
        None => (count == 0).then_some(0),
    }
}

/// The scale in which a type of integers, decimals or times stores its values.
pub(super) fn scale_of(data_type: &DataType) -> i32 {
    use DataType::*;
    match data_type {
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) | Decimal256(_, scale) => {
            i32::from(*scale)
        }
        Date32 => DAYS,
        Date64 => 3,
        Timestamp(unit, _) | Time32(unit) | Time64(unit) | Duration(unit) => match unit {
            TimeUnit::Second => 0,
            TimeUnit::Millisecond => 3,
            TimeUnit::Microsecond => 6,
            TimeUnit::Nanosecond => NANOSECONDS,
        },
        _ => 0,
    }
}

impl Default for Extent {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl Extent {
    pub const EMPTY: Self = Self::new(1, 0, 0);
    /// Numbers of any size, with any number of decimal places.
    pub const UNBOUNDED: Self = Self::new(i128::MIN, i128::MAX, i32::MAX);
    /// More than any type or spelling of times can hold.
    pub const ALL_TIMES: Self = Self::new(-(1 << 100), 1 << 100, NANOSECONDS);
    /// The times of day, with a leap second.
    pub const ONE_DAY: Self = Self::new(0, 86_401_000_000_000, NANOSECONDS);

    pub const fn new(least: i128, greatest: i128, scale: i32) -> Self {
        Self { least, greatest, scale }
    }

    /// The extent of one number, whose count is `None` if it does not fit.
    pub fn of_number(count: Option<i128>, scale: i32) -> Self {
        Self::new(count.unwrap_or(i128::MIN), count.unwrap_or(i128::MAX), scale)
    }

    /// The extent of one time, in the coarsest unit that holds it.
    pub fn of_time(nanoseconds: i128) -> Self {
        let in_unit = |scale| Some(Self::of_number(Some(rescaler(NANOSECONDS, scale)(nanoseconds)?), scale));
        [DAYS, 0, 3, 6, NANOSECONDS].into_iter().find_map(in_unit).expect("a whole number of nanoseconds")
    }

    /// All finite values of a type, unless it is text or floats. A decimal's precision is not relied on, as
    /// writers do not always keep to it.
    pub fn of_type(data_type: &DataType) -> Option<Self> {
        let scale = scale_of(data_type);
        if let Some(infinity) = infinity(data_type).map(i128::from) {
            return Some(Self::new(1 - infinity, infinity - 1, scale));
        }
        let extent = match (data_type, data_type.primitive_width()) {
            (DataType::Boolean, _) => Self::new(0, 1, 0),
            (DataType::Decimal128(..), _) => Self::new(-10i128.pow(38), 10i128.pow(38), scale),
            (DataType::Decimal256(..), _) => Self { scale, ..Self::UNBOUNDED },
            (DataType::Float16 | DataType::Float32 | DataType::Float64, _) | (_, None) => return None,
            (_, Some(bytes)) if data_type.is_unsigned_integer() => Self::new(0, (1 << (8 * bytes)) - 1, 0),
            (_, Some(bytes)) => Self::new(-1 << (8 * bytes - 1), (1 << (8 * bytes - 1)) - 1, scale),
        };
        Some(extent.with_whole_numbers())
    }

    /// Takes a decimal's negative scale to 0, so that no number has to be divided by a power of ten.
    pub fn with_whole_numbers(self) -> Self {
        if self.scale == DAYS { self } else { self.at(self.scale.max(0)) }
    }

    pub fn is_empty(self) -> bool {
        self.least > self.greatest
    }

    pub fn is_bounded(self) -> bool {
        self.least > i128::MIN && self.greatest < i128::MAX
    }

    pub fn contains(self, count: i128) -> bool {
        (self.least..=self.greatest).contains(&count)
    }

    /// The number of counts within the bounds, saturated.
    pub fn size(self) -> u128 {
        if self.is_empty() { 0 } else { self.greatest.abs_diff(self.least).saturating_add(1) }
    }

    /// Bounds at another scale, which hold all those values that are whole at that scale.
    fn at(self, scale: i32) -> Self {
        if self.is_empty() || scale == self.scale {
            return self;
        }
        let ratio = ratio(scale.min(self.scale), scale.max(self.scale));
        let convert = |count: i128, no_bound: i128| match ratio {
            _ if count == no_bound => no_bound,
            _ if scale > self.scale => rescaler(self.scale, scale)(count).unwrap_or(no_bound),
            // Rounding in either direction loses no whole value.
            Some(ratio) => count / ratio,
            None => 0,
        };
        Self::new(convert(self.least, i128::MIN), convert(self.greatest, i128::MAX), scale)
    }

    /// Holds the values of both.
    pub fn union(self, other: Self) -> Self {
        if self.is_empty() || other.is_empty() {
            return if self.is_empty() { other } else { self };
        }
        let scale = self.scale.max(other.scale);
        let [a, b] = [self, other].map(|extent| extent.at(scale));
        Self::new(a.least.min(b.least), a.greatest.max(b.greatest), scale)
    }

    /// Holds the values that both may have.
    pub fn intersection(self, other: Self) -> Self {
        if self.is_empty() || other.is_empty() {
            return Self::EMPTY;
        }
        let scale = self.scale.min(other.scale);
        let [a, b] = [self, other].map(|extent| extent.at(scale));
        Self::new(a.least.max(b.least), a.greatest.min(b.greatest), scale)
    }
}
