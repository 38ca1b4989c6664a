//! Infinite dates and timestamps. DuckDB and PostgreSQL store them as the extremes of the integer, whatever
//! unit that counts, so they cannot be scaled from one unit to another as other times are.

use anyhow::Result;
use arrow_array::{Array, ArrayRef, BooleanArray, Int64Array};
use arrow_cast::cast;
use arrow_schema::DataType;
use arrow_select::nullif::nullif;
use arrow_select::zip::zip;

use crate::arrays::numbers;

/// The count that stands for infinity in a type of dates or timestamps. Its negative and the one below that
/// stand for minus infinity.
pub(crate) fn infinity(data_type: &DataType) -> Option<i64> {
    match data_type {
        DataType::Date32 => Some(i32::MAX.into()),
        DataType::Date64 | DataType::Timestamp(..) => Some(i64::MAX),
        _ => None,
    }
}

/// Whether any count is infinite, which may be one that lies under a NULL.
pub(crate) fn has_any(array: &dyn Array) -> bool {
    fn any<T: Copy + Ord>(counts: &[T], [least, most]: [T; 2]) -> bool {
        counts.iter().fold(false, |found, &count| found | (count <= least) | (count >= most))
    }
    match array.data_type() {
        DataType::Date32 => any(&numbers::<i32>(array), [-i32::MAX, i32::MAX]),
        other => infinity(other).is_some_and(|most| any(&numbers::<i64>(array), [-most, most])),
    }
}

/// `array` as `data_type`, where `convert` is given only the finite cells and the others stay infinite.
pub(crate) fn keeping_infinities(
    array: &ArrayRef,
    data_type: &DataType,
    convert: impl Fn(&ArrayRef) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    let limits = infinity(array.data_type()).zip(infinity(data_type));
    let Some((own, wanted)) = limits.filter(|_| array.data_type() != data_type && has_any(array)) else {
        return convert(array);
    };
    let own_counts = Int64Array::from(cast(array, &DataType::Int64)?.to_data());
    let is_infinite = |count: Option<i64>| count.is_some_and(|count| count.unsigned_abs() >= own as u64);
    let infinite = BooleanArray::new(own_counts.iter().map(is_infinite).collect(), None);
    let extremes: Int64Array = own_counts.unary(|count| count.signum() * wanted);
    Ok(zip(&infinite, &cast(&extremes, data_type)?, &convert(&nullif(array, &infinite)?)?)?)
}

/// `array` as `data_type`, or an error where a value would be lost.
pub(crate) fn converted(array: &ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    let options = arrow_cast::CastOptions { safe: false, ..Default::default() };
    keeping_infinities(array, data_type, |finite| {
        Ok(arrow_cast::cast_with_options(finite, data_type, &options)?)
    })
}
