//! Arrow's types of time that Parquet lacks. Other readers would see them as bare integers, so they are
//! written as the nearest type that it has, also inside lists, structs and maps.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::types::{Date32Type, Date64Type};
use arrow_array::{Array, ArrayRef, make_array};
use arrow_schema::DataType;
use arrow_schema::TimeUnit::{Millisecond, Second};

use crate::annotation::{inner_fields, with_inner};
use crate::infinite::{converted, keeping_infinities};

/// The type in which a column of the type `own` is written.
pub(super) fn written_type(own: &DataType) -> DataType {
    use DataType::*;
    match own {
        Timestamp(Second, zone) => Timestamp(Millisecond, zone.clone()),
        Time32(Second) => Time32(Millisecond),
        Date64 => Date32,
        _ => with_inner(own, |field| field.clone().with_data_type(written_type(field.data_type()))),
    }
}

/// `array` as its [`written_type`], which is `written`. Infinite values stay infinite.
pub(super) fn rewritten(array: &ArrayRef, written: &DataType) -> Result<ArrayRef> {
    Ok(match array.data_type() {
        own if own == written => array.clone(),
        DataType::Date64 => keeping_infinities(array, written, days)?,
        DataType::Timestamp(..) | DataType::Time32(_) => converted(array, written)?,
        _ => {
            let data = array.to_data();
            let children = data.child_data().iter().zip(inner_fields(written)).map(|(child, field)| {
                Ok(rewritten(&make_array(child.clone()), field.data_type())?.into_data())
            });
            let children = children.collect::<Result<_>>()?;
            make_array(data.into_builder().data_type(written.clone()).child_data(children).build()?)
        }
    })
}

/// The day in which each date lies. Arrow's own cast would round one before 1970 up to the next day.
fn days(dates: &ArrayRef) -> Result<ArrayRef> {
    let day = |milliseconds: i64| i32::try_from(milliseconds.div_euclid(86_400_000));
    Ok(Arc::new(dates.as_primitive::<Date64Type>().try_unary::<_, Date32Type, _>(day)?))
}
