//! Wide integers and decimals, held in as few bytes as their values need until they are written.
//!
//! The first touch of a page costs more than decoding its content, so smaller columns load faster.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Int32Type, Int64Type};
use arrow_array::{ArrayRef, ArrowPrimitiveType, PrimitiveArray};
use arrow_schema::DataType;

/// The array with `cut` applied to each value, or `None` if that would change one.
fn fitted<From: ArrowPrimitiveType, To: ArrowPrimitiveType>(
    array: &PrimitiveArray<From>,
    cut: impl Fn(From::Native) -> To::Native,
) -> Option<ArrayRef>
where
    To::Native: Into<From::Native>,
{
    let fits = array.values().iter().fold(true, |fits, &value| fits & (cut(value).into() == value));
    fits.then(|| Arc::new(array.unary::<_, To>(cut)) as ArrayRef)
}

/// The same values as 32- or 64-bit integers if they fit, and otherwise `array` itself. A decimal is held
/// as its unscaled value, so `1.50` becomes 150. The result is of use only to a [`Source`](crate::Source), so
/// keys have to be taken from the column first.
pub fn compact(array: ArrayRef) -> ArrayRef {
    let narrow = match array.data_type() {
        DataType::Int64 => fitted::<Int64Type, Int32Type>(array.as_primitive(), |value| value as i32),
        DataType::Decimal128(..) => {
            let units = array.as_primitive::<Decimal128Type>();
            fitted::<_, Int32Type>(units, |units| units as i32)
                .or_else(|| fitted::<_, Int64Type>(units, |units| units as i64))
        }
        _ => None,
    };
    narrow.unwrap_or(array)
}

/// Undoes [`compact`]: converts to `data_type`, which is the original type or one on the way to it.
pub(crate) fn widened(array: ArrayRef, data_type: &DataType) -> ArrayRef {
    let decimal = |units: PrimitiveArray<Decimal128Type>| Arc::new(units.with_data_type(data_type.clone()));
    match (array.data_type(), data_type) {
        (DataType::Int32, DataType::Int64) => {
            Arc::new(array.as_primitive::<Int32Type>().unary::<_, Int64Type>(i64::from))
        }
        (DataType::Int32, DataType::Decimal128(..)) => {
            decimal(array.as_primitive::<Int32Type>().unary(i128::from))
        }
        (DataType::Int64, DataType::Decimal128(..)) => {
            decimal(array.as_primitive::<Int64Type>().unary(i128::from))
        }
        _ => array,
    }
}
