//! The type of a key column that is filled from either table.

use anyhow::{Result, bail};
use arrow_schema::{DataType, Field, TimeUnit};
use ljcoord_errors::Error;
use ljcoord_kernels::PerSide;

use super::columns::Input;
use super::format::Layout;
use crate::names::quoted;

/// A field that holds every key of both tables unchanged.
///
/// Text holds any value, so it serves in text output, and where one side is text already. Inferred types are
/// dropped if they have nothing else in common.
pub(super) fn common_field(
    keys: &mut PerSide<Input>,
    layout: Layout,
    notes: &mut Vec<String>,
) -> Result<Field> {
    let PerSide { r, s } = keys.as_ref().map(Input::typed_field);
    let is_nullable = r.is_nullable() || s.is_nullable();
    let bare = |data_type| Field::new(r.name(), data_type, is_nullable);
    if r.data_type() == s.data_type() && extension(&r) == extension(&s) {
        return Ok(r.with_nullable(is_nullable));
    }
    if layout.is_text() {
        return Ok(bare(DataType::Utf8));
    }
    if let Some(common) = common_type(r.data_type(), s.data_type()) {
        let extended =
            keys.iter().filter_map(|key| Some((&key.description, key.field.extension_type_name()?)));
        notes
            .extend(extended.map(|(key, name)| format!("{key}, loses its type {name} in the coalesced key")));
        return Ok(bare(common));
    }
    keys.r.inferred = None;
    keys.s.inferred = None;
    let Some(text) = keys.iter().find(|key| is_string(key.field.data_type())) else {
        bail!(Error::usage(format!(
            "no type holds both {} ({}) and {} ({}); leave out --coalesce, or write CSV",
            keys.r.description,
            r.data_type(),
            keys.s.description,
            s.data_type()
        )));
    };
    notes.push(format!(
        "the coalesced key {} is written as text, as no other type holds both {} and {}",
        quoted(r.name()),
        r.data_type(),
        s.data_type()
    ));
    Ok(bare(text.field.data_type().clone()))
}

fn extension(field: &Field) -> Option<(&str, &str)> {
    Some((field.extension_type_name()?, field.extension_type_metadata().unwrap_or_default()))
}

pub(super) fn is_string(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Utf8 | DataType::LargeUtf8)
}

fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    if a == b { Some(a.clone()) } else { widened_to_hold(a, b).or_else(|| widened_to_hold(b, a)) }
}

/// The common type of two different types. Each pair of kinds is known in one order only.
fn widened_to_hold(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    let is_binary = |own: &DataType| matches!(own, Binary | LargeBinary | FixedSizeBinary(_));
    let wider = || if a.primitive_width() >= b.primitive_width() { a.clone() } else { b.clone() };
    Some(match (a, b) {
        (_, Null) => a.clone(),
        (Utf8, LargeUtf8) => LargeUtf8,
        (Binary, Utf8 | FixedSizeBinary(_)) => Binary,
        (Binary | LargeBinary, _) if is_binary(b) || is_string(b) => LargeBinary,
        (FixedSizeBinary(_), FixedSizeBinary(_)) => Binary,
        (Date32 | Date64, Date32 | Date64) => Date64,
        (Timestamp(..), Date32 | Date64) => a.clone(),
        (Timestamp(unit, zone), Timestamp(other_unit, other_zone)) => Timestamp(
            *unit.max(other_unit),
            if zone == other_zone { zone.clone() } else { Some("UTC".into()) },
        ),
        (Time32(unit) | Time64(unit), Time32(other) | Time64(other)) => match *unit.max(other) {
            finer @ (TimeUnit::Second | TimeUnit::Millisecond) => Time32(finer),
            finer => Time64(finer),
        },
        (Duration(unit), Duration(other)) => Duration(*unit.max(other)),
        _ if a.is_floating() && b.is_floating() => wider(),
        _ if a.is_floating() && b.is_integer() && b.primitive_width() <= Some(4) => Float64,
        _ if a.is_integer() && b.is_integer() && a.is_signed_integer() == b.is_signed_integer() => wider(),
        _ if a.is_signed_integer() && b.is_unsigned_integer() && *b != UInt64 => Int64,
        _ => common_decimal(digits(a)?, digits(b)?)?,
    })
}

/// How many decimal digits a type needs on each side of the point.
#[derive(Clone, Copy)]
struct Digits {
    whole: i32,
    fraction: i32,
}

fn digits(data_type: &DataType) -> Option<Digits> {
    use DataType::*;
    let whole = match *data_type {
        Decimal32(precision, scale)
        | Decimal64(precision, scale)
        | Decimal128(precision, scale)
        | Decimal256(precision, scale) => {
            let scale = i32::from(scale);
            return Some(Digits { whole: i32::from(precision) - scale, fraction: scale.max(0) });
        }
        Int8 | UInt8 => 3,
        Int16 | UInt16 => 5,
        Int32 | UInt32 => 10,
        Int64 => 19,
        UInt64 => 20,
        _ => return None,
    };
    Some(Digits { whole, fraction: 0 })
}

fn common_decimal(a: Digits, b: Digits) -> Option<DataType> {
    let scale = a.fraction.max(b.fraction);
    match a.whole.max(b.whole) + scale {
        precision @ ..=38 => Some(DataType::Decimal128(precision as u8, scale as i8)),
        precision @ ..=76 => Some(DataType::Decimal256(precision as u8, scale as i8)),
        _ => None,
    }
}
