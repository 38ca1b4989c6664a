//! Codes for numbers and times, by exact value.
//!
//! Two integer columns are their own codes. Other values first become 128-bit integers in a unit that both
//! sides share, which [`narrow`] then codes: times in nanoseconds, and numbers in the finest decimal place
//! of either column, so that `1.5` and `1.50` both become 150 beside `0.25`. Numbers that do not fit 128
//! bits are coded as canonical strings, which loses their order.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type, UInt64Type};
use arrow_array::{Array, ArrayRef, StringArray, UInt64Array};
use arrow_cast::cast;
use arrow_schema::{DataType, TimeUnit};
use ljcoord_kernels::PerSide;

use super::codes::{Codes, Wide, narrow};
use super::column::{Class, KeyColumn, Zone, strings};
use super::dictionary;
use super::spelling::{Number, instant, shifted};
use crate::names::quoted;

pub(super) fn code(columns: &PerSide<KeyColumn>, class: Class) -> Result<PerSide<Codes>> {
    if columns.iter().all(|column| column.data_type.is_integer()) {
        let unsigned = columns.iter().any(|column| column.data_type == DataType::UInt64);
        return both(columns, |column, _| integers(column, unsigned));
    }
    if class != Class::Number {
        return Ok(narrow(both(columns, |column, other| {
            column.map(|first, chunk| ticks(column, other, class, first, chunk))
        })?));
    }
    let scales = both(columns, scale)?;
    let wide = both(columns, |column, _| column.map(|_, chunk| scaled(chunk, scales.r.max(scales.s))))?;
    if let PerSide { r: Some(r), s: Some(s) } = wide.map(|chunks| chunks.into_iter().collect()) {
        return Ok(narrow(PerSide { r, s }));
    }
    let spellings = both(columns, |column, _| column.map(|_, chunk| canonical(chunk)))?;
    Ok(dictionary::code(spellings.as_ref().map(Vec::as_slice)))
}

/// Calls `map` with each side's column and its counterpart, which error messages name too.
fn both<T>(
    columns: &PerSide<KeyColumn>,
    map: impl Fn(&KeyColumn, &KeyColumn) -> Result<T>,
) -> Result<PerSide<T>> {
    PerSide::try_from_fn(|side| map(&columns[side], &columns[side.other()]))
}

/// Integers as their own codes. If either side is a `u64` column (`unsigned`), negative values can match
/// nothing and get no code. Otherwise the sign bit is flipped, which puts them first.
fn integers(column: &KeyColumn, unsigned: bool) -> Result<Codes> {
    let chunks = column.map(|_, chunk| {
        if unsigned {
            return Ok(cast(chunk, &DataType::UInt64)?.as_primitive::<UInt64Type>().clone());
        }
        let (_, values, nulls) =
            cast(chunk, &DataType::Int64)?.as_primitive::<Int64Type>().clone().into_parts();
        Ok(UInt64Array::new(values.into_inner().into(), nulls))
    })?;
    Ok(Codes { chunks, flip: if unsigned { 0 } else { 1 << 63 } })
}

/// The error for a cell of text that cannot be read as the type that it is compared as.
fn unfit(column: &KeyColumn, other: &KeyColumn, row: usize, cell: &str, fault: &str) -> anyhow::Error {
    anyhow!(
        "{}: {} {fault}, so it cannot be compared with {} ({}); \
         name it with --null if it means NULL, or choose another --key-type",
        column.locate(row),
        quoted(cell),
        other.describe(),
        other.type_name()
    )
}

/// The decimal places that the column needs. Refuses cells that are no exact numbers.
fn scale(column: &KeyColumn, other: &KeyColumn) -> Result<i32> {
    let exact_below = match column.data_type {
        DataType::Float16 => 2f64.powi(11),
        DataType::Float32 => 2f64.powi(24),
        _ => 2f64.powi(53),
    };
    let scales = column.map(|first, chunk| {
        if column.is_text() {
            let mut cells = strings(chunk).zip(first..).filter_map(|(cell, row)| Some((cell?, row)));
            return cells.try_fold(0, |most, (cell, row)| {
                let number =
                    Number::parse(cell).ok_or_else(|| unfit(column, other, row, cell, "is not a number"))?;
                Ok(number.scale().max(most))
            });
        }
        if column.data_type.is_floating() {
            let floats = cast(chunk, &DataType::Float64)?;
            let mut values = floats.as_primitive::<Float64Type>().iter().zip(first..);
            let inexact = |value: f64| value.fract() != 0.0 || value.abs() >= exact_below;
            if let Some((Some(value), row)) = values.find(|(value, _)| value.is_some_and(inexact)) {
                bail!(
                    "{}: cannot compare the {} {value:?} with {} ({}), as it is no exact integer; \
                     store the key as a decimal, or say --key-type text",
                    column.locate(row),
                    column.type_name(),
                    other.describe(),
                    other.type_name()
                );
            }
        }
        Ok(own_scale(&column.data_type).into())
    })?;
    Ok(scales.into_iter().fold(0, i32::max))
}

/// The decimal places that a type declares.
fn own_scale(data_type: &DataType) -> i8 {
    use DataType::*;
    match data_type {
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) | Decimal256(_, scale) => *scale,
        _ => 0,
    }
}

/// Casts floats, which [`scale`] has found to be whole, to integers. Other types stay as they are.
fn exact(chunk: &ArrayRef) -> Result<ArrayRef> {
    Ok(if chunk.data_type().is_floating() { cast(chunk, &DataType::Int64)? } else { chunk.clone() })
}

/// The values times 10^`scale`, if all of them fit.
fn scaled(chunk: &ArrayRef, scale: i32) -> Result<Option<Wide>> {
    let own = own_scale(chunk.data_type());
    let wide: Wide = match chunk.data_type() {
        DataType::Utf8 | DataType::LargeUtf8 => {
            strings(chunk).map(|cell| Number::parse(cell?)?.scaled(scale)).collect()
        }
        _ if own > 38 => return Ok(None),
        _ => {
            let units: Wide = cast(&exact(chunk)?, &DataType::Decimal128(38, own))?.as_primitive().clone();
            units.unary_opt(|units| shifted(units, scale - i32::from(own)))
        }
    };
    Ok((wide.null_count() == chunk.null_count()).then_some(wide))
}

/// For numbers beyond 128 bits: spellings that are equal just where the values are.
fn canonical(chunk: &ArrayRef) -> Result<ArrayRef> {
    let text = cast(&exact(chunk)?, &DataType::LargeUtf8)?;
    let spell =
        |cell: &str| Number::parse(cell).map(|number| number.canonical()).context("a key is no number");
    Ok(Arc::new(strings(&text).map(|cell| cell.map(spell).transpose()).collect::<Result<StringArray>>()?))
}

/// A chunk's times in nanoseconds, or its Booleans as 0 and 1. Text is parsed as `class`. `first` is the
/// number of the chunk's first row.
fn ticks(
    column: &KeyColumn,
    other: &KeyColumn,
    class: Class,
    first: usize,
    chunk: &ArrayRef,
) -> Result<Wide> {
    if !column.is_text() {
        return typed_ticks(chunk);
    }
    let cells = strings(chunk).zip(first..);
    let Class::Instant(zone) = class else {
        let parsed = typed_ticks(&match class {
            Class::Boolean => cast(chunk, &DataType::Boolean)?,
            _ => cast(chunk, &DataType::Time64(TimeUnit::Nanosecond))?,
        })?;
        return match cells
            .filter(|(_, row)| parsed.is_null(row - first))
            .find_map(|(cell, row)| Some((cell?, row)))
        {
            Some((cell, row)) => Err(unfit(column, other, row, cell, "is of another type")),
            None => Ok(parsed),
        };
    };
    let parse = |cell: &str, row| match instant(cell) {
        Some((nanoseconds, has_zone)) if zone == Zone::Either || zone == Zone::of(has_zone) => {
            Ok(nanoseconds)
        }
        Some(_) => bail!(
            "{}: of {} and {} ({}) only one has a time zone; --key-type time takes the other as UTC",
            column.locate(row),
            quoted(cell),
            other.describe(),
            other.type_name()
        ),
        None => Err(unfit(column, other, row, cell, "is not a date or time like 2024-01-31 09:30:00")),
    };
    cells.map(|(cell, row)| cell.map(|cell| parse(cell, row)).transpose()).collect()
}

/// As [`ticks`], for a chunk that is not text.
fn typed_ticks(chunk: &ArrayRef) -> Result<Wide> {
    use DataType::*;
    let nanoseconds: i128 = match chunk.data_type() {
        Date32 => 86_400_000_000_000,
        Date64 => 1_000_000,
        Timestamp(unit, _) | Time32(unit) | Time64(unit) | Duration(unit) => match unit {
            TimeUnit::Second => 1_000_000_000,
            TimeUnit::Millisecond => 1_000_000,
            TimeUnit::Microsecond => 1_000,
            TimeUnit::Nanosecond => 1,
        },
        _ => 1,
    };
    let narrow = matches!(chunk.data_type(), Date32 | Time32(_));
    let counts = cast(&cast(chunk, if narrow { &Int32 } else { &Int64 })?, &Int64)?;
    Ok(counts.as_primitive::<Int64Type>().unary(|count| i128::from(count) * nanoseconds))
}
