//! Values as text. Common types, and those that Arrow cannot always spell, are done here. Nested ones are
//! [`json`]. Arrow's formatter does the rest.

mod calendar;
mod json;

use std::fmt;
use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_array::builder::StringBuilder;
use arrow_array::cast::AsArray;
use arrow_array::timezone::Tz;
use arrow_array::{Array, ArrayRef, new_empty_array};
use arrow_buffer::ArrowNativeType;
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::{ArrowError, DataType, Field, TimeUnit};
use calendar::Period;
pub(crate) use json::{json_speller, member_name};

use crate::annotation::is_uuid;
use crate::arrays::{Strings, numbers};
use crate::meaning::Meaning;
use crate::names::quoted;

/// Appends the value at an index, which is not NULL, to a text.
pub(crate) type Speller<'a> = Box<dyn Fn(usize, &mut Vec<u8>) -> Result<(), ArrowError> + 'a>;

const OPTIONS: FormatOptions = FormatOptions::new().with_display_error(false);

/// Fails, and names the column, if its type has no spelling.
pub(crate) fn check_spelled(field: &Field) -> Result<()> {
    speller(&new_empty_array(field.data_type()), field).map(drop).ok().with_context(|| {
        format!(
            "column {} has the type {}, which cannot be written as text; leave it out with --select",
            quoted(field.name()),
            field.data_type()
        )
    })
}

/// The cells of `field` as they are written in CSV, without quotes.
pub fn spelled(array: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    let speller = speller(array, field)?;
    let nulls = array.logical_nulls();
    let mut strings = StringBuilder::new();
    let mut text = Vec::new();
    for row in 0..array.len() {
        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            strings.append_null();
        } else {
            text.clear();
            speller(row, &mut text)?;
            strings.append_value(str::from_utf8(&text)?);
        }
    }
    Ok(Arc::new(strings.finish()))
}

/// Whether text shows the values of a field's extension type as what they stand for.
pub fn has_spelling(field: &Field) -> bool {
    is_uuid(field) || period(field).is_some() || is_json(field) || is_literal(field)
}

/// Whether a field's extension type stands for integers or Booleans.
fn is_literal(field: &Field) -> bool {
    matches!(Meaning::of(field), Meaning::Boolean | Meaning::Integer { .. })
}

fn is_json(field: &Field) -> bool {
    field.extension_type_name() == Some("arrow.json")
}

/// The kind of pandas period that a column holds, if it is one that can be spelled.
fn period(field: &Field) -> Option<Period> {
    let Meaning::Period(frequency) = Meaning::of(field) else { return None };
    Period::of(&frequency)
}

fn arrow_speller(array: &dyn Array) -> Result<Speller<'_>, ArrowError> {
    struct Text<'a>(&'a mut Vec<u8>);
    impl fmt::Write for Text<'_> {
        fn write_str(&mut self, piece: &str) -> fmt::Result {
            self.0.extend_from_slice(piece.as_bytes());
            Ok(())
        }
    }
    let formatter = ArrayFormatter::try_new(array, &OPTIONS)?;
    Ok(Box::new(move |index, text| formatter.value(index).write(&mut Text(text))))
}

fn each<'a, T: ArrowNativeType>(array: &dyn Array, spell: impl Fn(T, &mut Vec<u8>) + 'a) -> Speller<'a> {
    let values = numbers::<T>(array);
    Box::new(move |index, text| {
        spell(values[index], text);
        Ok(())
    })
}

/// For signed integers of 32 or 64 bits.
fn each_integer<'a>(array: &dyn Array, spell: impl Fn(i64, &mut Vec<u8>) + 'a) -> Speller<'a> {
    match array.data_type().primitive_width() {
        Some(4) => each(array, move |value: i32, text| spell(value.into(), text)),
        _ => each(array, spell),
    }
}

/// `array` holds cells of `field`. Its numbers may be narrowed, and its strings may be binary.
pub(crate) fn speller<'a>(array: &'a dyn Array, field: &Field) -> Result<Speller<'a>, ArrowError> {
    use DataType::*;
    if let Some(period) = period(field) {
        return Ok(each_integer(array, move |count, text| period.spell(count, text)));
    }
    Ok(match *field.data_type() {
        Utf8 | LargeUtf8 => {
            let strings = Strings::of(array);
            Box::new(move |index, text| {
                text.extend_from_slice(strings.get(index as u32));
                Ok(())
            })
        }
        Int32 | Int64 => each_integer(array, |value, text| calendar::padded(value, 0, text)),
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) => match array.data_type() {
            Decimal128(..) => each(array, move |units: i128, text| decimal(units, scale, text)),
            _ => each_integer(array, move |units, text| decimal(units.into(), scale, text)),
        },
        Date32 => each(array, calendar::date),
        Date64 => each(array, |ticks, text| calendar::timestamp(ticks, TimeUnit::Millisecond, "", text)),
        Time32(unit) | Time64(unit) => {
            each_integer(array, move |ticks, text| calendar::time(ticks, unit, text))
        }
        Timestamp(unit, None) => each(array, move |ticks, text| calendar::timestamp(ticks, unit, "", text)),
        Timestamp(unit, Some(ref zone)) if ["UTC", "+00:00"].contains(&&**zone) => {
            each(array, move |ticks, text| calendar::timestamp(ticks, unit, "Z", text))
        }
        Timestamp(unit, Some(ref zone)) => {
            let zone: Tz = zone.parse()?;
            each(array, move |ticks, text| calendar::zoned(ticks, unit, zone, text))
        }
        Duration(unit) => each(array, move |ticks, text| calendar::duration(ticks, unit, text)),
        Int8 if is_literal(field) => {
            each(array, |byte: i8, text| text.extend_from_slice(if byte == 0 { b"false" } else { b"true" }))
        }
        FixedSizeBinary(_) if is_literal(field) => wide_integers(array, field),
        FixedSizeBinary(_) if is_uuid(field) => Box::new(move |index, text| {
            uuid(array.as_fixed_size_binary().value(index), text);
            Ok(())
        }),
        ref nested if nested.is_nested() => json_speller(array, field)?,
        _ => arrow_speller(array)?,
    })
}

/// Integers of 128 bits, which Arrow has only as their little-endian bytes.
fn wide_integers<'a>(array: &'a dyn Array, field: &Field) -> Speller<'a> {
    let is_signed = Meaning::of(field) == Meaning::Integer { is_signed: true };
    Box::new(move |index, text| {
        let bits: u128 = bytemuck::pod_read_unaligned(array.as_fixed_size_binary().value(index));
        if is_signed {
            calendar::padded(bits as i128, 0, text)
        } else {
            calendar::padded(bits, 0, text)
        }
        Ok(())
    })
}

/// `units` times 10 to the power of minus `scale`, with all its decimal places.
fn decimal(units: i128, scale: i8, text: &mut Vec<u8>) {
    if units < 0 {
        text.push(b'-');
    }
    let places = scale.max(0) as usize;
    match u64::try_from(units.unsigned_abs()) {
        Ok(short) => calendar::padded(short, places + 1, text),
        Err(_) => calendar::padded(units.unsigned_abs(), places + 1, text),
    }
    if places > 0 {
        text.insert(text.len() - places, b'.');
    } else if units != 0 {
        text.resize(text.len() + usize::from(scale.unsigned_abs()), b'0');
    }
}

/// In lower case, with hyphens.
fn uuid(bytes: &[u8], text: &mut Vec<u8>) {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    for (at, &byte) in bytes.iter().enumerate() {
        if matches!(at, 4 | 6 | 8 | 10) {
            text.push(b'-');
        }
        text.extend_from_slice(&[DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]]);
    }
}
