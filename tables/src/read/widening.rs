//! The type that holds the values of two others, and the conversion to it, which changes no value.

use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, GenericListArray, OffsetSizeTrait, StructArray, new_null_array};
use arrow_schema::DataType::*;
use arrow_schema::{DataType, Field, FieldRef, Fields};

use crate::infinite::{converted, keeping_infinities};
use crate::meaning::Meaning;

/// A field named as `a`, for the values of both. Two different extension types have none, and neither has one
/// that changes the meaning of numbers with a plain type: the month 612 is not the integer 612.
pub(super) fn common_field(a: &Field, b: &Field) -> Option<Field> {
    fn extension(field: &Field) -> Option<(&str, &str)> {
        Some((field.extension_type_name()?, field.extension_type_metadata().unwrap_or_default()))
    }
    let is_recoded = |field| {
        matches!(
            Meaning::of(field),
            Meaning::Period(_) | Meaning::Interval(_) | Meaning::Boolean | Meaning::Integer { .. }
        )
    };
    let has_two_types = !a.data_type().is_null() && !b.data_type().is_null();
    let annotated = match (extension(a), extension(b)) {
        _ if has_two_types && is_recoded(a) != is_recoded(b) => return None,
        _ if is_recoded(a) && Meaning::of(a) == Meaning::of(b) => a,
        (Some(a), Some(b)) if a != b => return None,
        (None, Some(_)) => b,
        _ => a,
    };
    let field = annotated.clone().with_name(a.name()).with_data_type(common(a.data_type(), b.data_type())?);
    Some(field.with_nullable(a.is_nullable() || b.is_nullable()))
}

fn common(a: &DataType, b: &DataType) -> Option<DataType> {
    let item = |a: &FieldRef, b: &FieldRef| common_field(a, b).map(Arc::new);
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Utf8 | LargeUtf8, Utf8 | LargeUtf8) => LargeUtf8,
        (Binary | LargeBinary, Binary | LargeBinary) => LargeBinary,
        (Date32 | Date64, Date32 | Date64) => Date64,
        (Date32, Timestamp(unit, None)) | (Timestamp(unit, None), Date32) => Timestamp(*unit, None),
        (Timestamp(a, a_zone), Timestamp(b, b_zone)) if a_zone.is_some() == b_zone.is_some() => {
            Timestamp(*a.max(b), if a_zone == b_zone { a_zone.clone() } else { Some("UTC".into()) })
        }
        (Time32(a_unit) | Time64(a_unit), Time32(b_unit) | Time64(b_unit)) => {
            if a_unit > b_unit {
                a.clone()
            } else {
                b.clone()
            }
        }
        (Duration(a), Duration(b)) => Duration(*a.max(b)),
        (List(a), List(b)) => List(item(a, b)?),
        (List(a) | LargeList(a), List(b) | LargeList(b)) => LargeList(item(a, b)?),
        (FixedSizeList(a, size), FixedSizeList(b, other)) if size == other => {
            FixedSizeList(item(a, b)?, *size)
        }
        (Struct(a), Struct(b)) => Struct(common_members(a, b)?),
        // Writers disagree on what the entries of a map are called.
        (Map(..), Map(..)) if a.equals_datatype(b) => a.clone(),
        _ => return common_number(a, b),
    })
}

fn common_members(a: &Fields, b: &Fields) -> Option<Fields> {
    let optional = |field: &FieldRef| Some(Field::clone(field).with_nullable(true));
    let merged = |field: &FieldRef| match b.find(field.name()) {
        Some((_, other)) => common_field(field, other),
        None => optional(field),
    };
    let added = b.iter().filter(|field| a.find(field.name()).is_none());
    a.iter().map(merged).chain(added.map(optional)).collect()
}

fn common_number(a: &DataType, b: &DataType) -> Option<DataType> {
    let wider = if a.primitive_width() >= b.primitive_width() { a } else { b };
    let signed_above = |unsigned: &DataType| match unsigned {
        UInt8 => Some(Int16),
        UInt16 => Some(Int32),
        UInt32 => Some(Int64),
        _ => None,
    };
    if a.is_floating() || b.is_floating() {
        // pandas makes floats of the integers in a part with NULLs. Each conversion is checked.
        let both_fit = [a, b].iter().all(|own| own.is_floating() || own.is_integer());
        return both_fit.then(|| if a.is_floating() == b.is_floating() { wider.clone() } else { Float64 });
    }
    if a.is_integer() && b.is_integer() {
        let (signed, unsigned) = if a.is_signed_integer() { (a, b) } else { (b, a) };
        if a.is_signed_integer() == b.is_signed_integer() {
            return Some(wider.clone());
        } else if let Some(above) = signed_above(unsigned) {
            return common(signed, &above);
        }
    }
    let (a_whole, a_scale) = digits(a)?;
    let (b_whole, b_scale) = digits(b)?;
    let scale = a_scale.max(b_scale);
    match u8::try_from(a_whole.max(b_whole) + i16::from(scale)).ok()? {
        precision @ ..=38 => Some(Decimal128(precision, scale)),
        precision @ ..=76 => Some(Decimal256(precision, scale)),
        _ => None,
    }
}

/// The digits that an exact number may have before and after its point.
fn digits(data_type: &DataType) -> Option<(i16, i8)> {
    Some(match *data_type {
        Int8 | UInt8 => (3, 0),
        Int16 | UInt16 => (5, 0),
        Int32 | UInt32 => (10, 0),
        Int64 => (19, 0),
        UInt64 => (20, 0),
        Decimal32(precision, scale)
        | Decimal64(precision, scale)
        | Decimal128(precision, scale)
        | Decimal256(precision, scale) => (i16::from(precision) - i16::from(scale), scale),
        _ => return None,
    })
}

pub(super) fn is_text_or_bytes(data_type: &DataType) -> bool {
    matches!(data_type, Utf8 | LargeUtf8 | Binary | LargeBinary)
}

/// `array` as a chunk holds a column of type `wanted`: a small dictionary of strings stays a dictionary.
pub(super) fn conformed(array: &ArrayRef, wanted: &DataType) -> Result<ArrayRef> {
    /// Every chunk that leaves its process takes its whole dictionary along.
    const MOST_VALUES: usize = 1 << 18;
    match array.as_any_dictionary_opt() {
        Some(coded)
            if is_text_or_bytes(wanted)
                && (1..=MOST_VALUES).contains(&coded.values().len())
                && coded.values().null_count() == 0 =>
        {
            let has_type = coded.values().data_type() == wanted;
            let coded =
                if has_type { array.clone() } else { coded.with_values(widened(coded.values(), wanted)?) };
            converted(&coded, &Dictionary(Box::new(Int32), Box::new(wanted.clone())))
        }
        _ => widened(array, wanted),
    }
}

fn widened(array: &ArrayRef, wanted: &DataType) -> Result<ArrayRef> {
    match (array.data_type(), wanted) {
        (own, _) if own == wanted => Ok(array.clone()),
        (Null, _) => Ok(new_null_array(wanted, array.len())),
        (Dictionary(_, values), _) if values.is_primitive() || values.is_nested() => {
            widened(&converted(array, values)?, wanted)
        }
        (Struct(_), Struct(members)) => with_members(array.as_struct(), members),
        (List(_), List(item) | LargeList(item)) => converted(&with_item::<i32>(array, item)?, wanted),
        (LargeList(_), LargeList(item)) => with_item::<i64>(array, item),
        (own, _) if own.is_temporal() || own.is_integer() && wanted.is_floating() => {
            keeping_infinities(array, wanted, |finite| {
                let wide = converted(finite, wanted)?;
                ensure!(converted(&wide, own)?.to_data() == finite.to_data(), "it would be rounded");
                Ok(wide)
            })
        }
        _ => converted(array, wanted),
    }
}

fn with_members(array: &StructArray, members: &Fields) -> Result<ArrayRef> {
    let member = |(at, field): (usize, &FieldRef)| {
        // Members may share a name, so the one in the same place comes first.
        let in_place =
            array.fields().get(at).filter(|own| own.name() == field.name()).map(|_| array.column(at));
        match in_place.or_else(|| array.column_by_name(field.name())) {
            Some(own) => widened(own, field.data_type()),
            None => Ok(new_null_array(field.data_type(), array.len())),
        }
    };
    let arrays = members.iter().enumerate().map(member).collect::<Result<_>>()?;
    Ok(Arc::new(StructArray::try_new_with_length(
        members.clone(),
        arrays,
        array.nulls().cloned(),
        array.len(),
    )?))
}

fn with_item<Offset: OffsetSizeTrait>(array: &ArrayRef, item: &FieldRef) -> Result<ArrayRef> {
    let (_, offsets, values, nulls) = array.as_list::<Offset>().clone().into_parts();
    Ok(Arc::new(GenericListArray::try_new(
        item.clone(),
        offsets,
        widened(&values, item.data_type())?,
        nulls,
    )?))
}
