//! The type of a key column that is filled from either table.
//!
//! Most pairs of types have a third that holds all values of both. Others, such as 64-bit integers and floats,
//! have only *candidates*, among which [`values`] chooses.

mod values;

use anyhow::{Result, bail};
use arrow_schema::{DataType, Field, FieldRef, Fields, TimeUnit};
use ljcoord_errors::Error;
use ljcoord_kernels::PerSide;
pub(super) use values::{needs_recast, recast};

use super::content::Input;
use super::format::Layout;
use crate::arrays::is_text;
use crate::meaning::Meaning;
use crate::names::quoted;

/// A field that holds every key of both tables unchanged. It is `settled` if the keys had to be read for that.
///
/// Text holds any value, so it serves in text output, and where one side is text already. Inferred types are
/// dropped if they have nothing else in common.
pub(super) fn common_field(
    keys: &mut PerSide<Input>,
    settled: Option<&Field>,
    layout: Layout,
    notes: &mut Vec<String>,
) -> Result<Field> {
    let PerSide { r, s } = keys.as_ref().map(Input::typed_field);
    let is_nullable = r.is_nullable() || s.is_nullable();
    let bare = |data_type| Field::new(r.name(), data_type, is_nullable);
    if have_one_type(&r, &s) {
        return Ok(r.with_nullable(is_nullable));
    }
    if layout.is_text() {
        return Ok(bare(DataType::Utf8));
    }
    let only = <[Field; 1]>::try_from(candidates(&r, &s)).ok().map(|[only]| only);
    if let Some(common) = settled.cloned().or(only) {
        for key in keys.iter().filter(|key| key.field.extension_type_name() != common.extension_type_name()) {
            let lost = key.field.extension_type_name();
            notes.extend(
                lost.map(|name| format!("{}, loses its type {name} in the coalesced key", key.description)),
            );
        }
        return Ok(common.with_name(r.name()).with_nullable(is_nullable));
    }
    keys.r.inferred = None;
    keys.s.inferred = None;
    let Some(text) = keys.iter().find(|key| is_text(key.field.data_type())) else {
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

fn have_one_type(a: &Field, b: &Field) -> bool {
    a.data_type() == b.data_type() && Meaning::of(a) == Meaning::of(b)
}

/// The fields that may hold the keys of both columns, the best first. If there is just one, it surely does.
fn candidates(r: &Field, s: &Field) -> Vec<Field> {
    if have_one_type(r, s) || s.data_type().is_null() {
        return vec![r.clone()];
    } else if r.data_type().is_null() {
        return vec![s.clone()];
    }
    let meanings = [r, s].map(Meaning::of);
    let a = meanings[0].data_type(r.data_type());
    let b = meanings[1].data_type(s.data_type());
    let bare = |data_type| Field::new(r.name(), data_type, true);
    let common = common_type(a, b).map(bare);
    let own = [r, s].map(Field::clone).into_iter();
    let is_wide = |field: &Field| matches!(Meaning::of(field), Meaning::Integer { .. });
    match (a, b) {
        _ if meanings.iter().any(|meaning| matches!(meaning, Meaning::Period(_))) => Vec::new(),
        (DataType::Struct(a), DataType::Struct(b)) => {
            let common = common_fields(a, b).map(|fields| bare(DataType::Struct(fields)));
            common.map_or(Vec::new(), |common| own.chain([common]).collect())
        }
        _ if !a.is_numeric() || !b.is_numeric() => {
            // The finer of two units has the shorter range: nanoseconds end in 2262.
            let may_overflow =
                common.is_some() && a.is_temporal() && has_zone(a) == has_zone(b) && !have_one_unit(a, b);
            common.into_iter().chain(own.filter(|_| may_overflow)).collect()
        }
        // pandas makes floats of a column of integers as soon as it lacks one value, and merges the two as floats.
        _ if common.is_none() && a.is_floating() != b.is_floating() => {
            let exact = own.filter(|field| !field.data_type().is_floating());
            let mut both: Vec<_> = [bare(DataType::Float64)].into_iter().chain(exact).collect();
            both.sort_by_key(|field| !field.data_type().is_decimal());
            both
        }
        _ => own.filter(is_wide).chain(common).collect(),
    }
}

/// The fields of a struct for both, if they have the same names and each has a candidate.
fn common_fields(a: &Fields, b: &Fields) -> Option<Fields> {
    let common = |field: &FieldRef| {
        let best = candidates(field, b.find(field.name())?.1).into_iter().next()?;
        Some(best.with_name(field.name()).with_nullable(true))
    };
    a.iter().map(common).collect::<Option<_>>().filter(|_| a.len() == b.len())
}

fn has_zone(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(_, Some(_)))
}

fn have_one_unit(a: &DataType, b: &DataType) -> bool {
    matches!((a, b), (DataType::Timestamp(a, _), DataType::Timestamp(b, _)) if a == b)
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
        (Utf8, LargeUtf8) => LargeUtf8,
        (Binary, Utf8 | FixedSizeBinary(_)) => Binary,
        (Binary | LargeBinary, _) if is_binary(b) || is_text(b) => LargeBinary,
        (FixedSizeBinary(_), FixedSizeBinary(_)) => Binary,
        (Date32 | Date64, Date32 | Date64) => Date64,
        // A date counts as midnight in UTC, where a cast would take that of the zone.
        (Timestamp(unit, zone), Date32) => Timestamp(*unit, zone.as_ref().map(|_| "UTC".into())),
        (Timestamp(..), Date64) => return common_type(a, &Timestamp(TimeUnit::Millisecond, None)),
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
