//! Reads numbers, times and Booleans as counts of the unit that both sides share.

use arrow_array::builder::LargeBinaryBuilder;
use arrow_array::cast::AsArray;
use arrow_array::types::Time64NanosecondType;
use arrow_array::{Array, ArrayRef, LargeBinaryArray, UInt64Array};
use arrow_buffer::NullBufferBuilder;
use arrow_cast::parse::Parser;

use super::DateFormat;
use super::cells::{printed, strings};
use super::class::{Class, Zone};
use super::dates::{DateReader, time_of_day};
use super::extent::{Extent, NANOSECONDS, rescaler, scale_of};
use super::floats::{self, Width};
use super::integers::{self, has_counts, with_counts};
use super::spelling::{Number, boolean};

/// Why a cell of text cannot be read as its column's class.
#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    OtherType,
    /// It has a time zone and the other side has none, or the reverse.
    OtherZone,
}

/// A cell that cannot be read.
#[derive(Debug)]
pub(super) struct Misfit {
    pub row: usize,
    pub fault: Fault,
}

/// Reads the cells of one side. A cell outside `extent`, or between two of its units, has no count.
pub(super) struct Scalars<'a> {
    pub class: Class,
    pub extent: Extent,
    pub date_format: &'a DateFormat,
}

impl Scalars<'_> {
    /// Each count as its distance from the start of the extent, which has at most 2^64 counts.
    pub fn words(&self, values: &ArrayRef) -> Result<UInt64Array, Misfit> {
        let is_float = matches!(self.class, Class::Float(_) | Class::PrintedFloat(_));
        if !is_float && self.is_stored_as_counts(values) && scale_of(values.data_type()) == self.extent.scale
        {
            return Ok(integers::distances(values, self.extent));
        }
        let are_integers = self.class == Class::Number && self.extent.scale == 0;
        if let Some(parsed) = are_integers.then(|| integers::parse(values)).flatten() {
            return Ok(integers::distances(&parsed.integers, self.extent));
        }
        let mut words = Vec::with_capacity(values.len());
        let mut nulls = NullBufferBuilder::new(values.len());
        self.each(values, |count| {
            words.push(count.map_or(0, |count| count.wrapping_sub(self.extent.least) as u64));
            nulls.append(count.is_some());
        })?;
        Ok(UInt64Array::new(words.into(), nulls.finish()))
    }

    /// Each count as 16 bytes, which sort as the counts do.
    pub fn wide(&self, values: &ArrayRef) -> Result<LargeBinaryArray, Misfit> {
        let mut bytes = LargeBinaryBuilder::with_capacity(values.len(), 16 * values.len());
        self.each(values, |count| bytes.append_option(count.map(|count| (count ^ i128::MIN).to_be_bytes())))?;
        Ok(bytes.finish())
    }

    /// Integers that stand for untyped text are counts only as numbers.
    fn is_stored_as_counts(&self, values: &ArrayRef) -> bool {
        has_counts(values.data_type()) && (self.class == Class::Number || !values.data_type().is_numeric())
    }

    /// Calls `put` with the count of each cell.
    fn each(&self, values: &ArrayRef, mut put: impl FnMut(Option<i128>)) -> Result<(), Misfit> {
        let mut put = |count: Option<i128>| put(count.filter(|&count| self.extent.contains(count)));
        let data_type = values.data_type();
        if self.is_stored_as_counts(values) {
            let rescale = rescaler(scale_of(data_type), self.extent.scale);
            with_counts!(values.as_ref(), |counts| for (row, &count) in counts.iter().enumerate() {
                put(values.is_valid(row).then(|| rescale(Into::into(count))).flatten());
            });
        } else if let Some(booleans) = values.as_boolean_opt() {
            booleans.iter().for_each(|cell| put(cell.map(i128::from)));
        } else if data_type.is_floating() && self.class == Class::Number {
            let count = |value| floats::scaled(value, self.extent.scale);
            floats::widened(values).iter().for_each(|cell| put(cell.and_then(count)));
        } else if is_read_as_float(values, self.class) {
            floats::widened(values).iter().for_each(|cell| put(cell.and_then(floats::position)));
        } else {
            let parse = self.parser();
            for (row, cell) in strings(&printed(values)).enumerate() {
                put(cell.map_or(Ok(None), &parse).map_err(|fault| Misfit { row, fault })?);
            }
        }
        Ok(())
    }

    /// A function from a cell of text to its count.
    fn parser(&self) -> impl Fn(&str) -> Result<Option<i128>, Fault> {
        let dates = DateReader::new(self.date_format);
        let from_nanoseconds = rescaler(NANOSECONDS, self.extent.scale);
        move |cell| {
            let count = match self.class {
                Class::Number => Number::parse(cell).map(|number| number.scaled(self.extent.scale)),
                Class::Float(width) => width.read(cell).map(floats::position),
                Class::PrintedFloat(width) => Some(printed_float(width, cell).and_then(floats::position)),
                Class::Boolean => boolean(cell).map(|truth| Some(truth.into())),
                Class::TimeOfDay => {
                    // A bare integer counts nanoseconds, as it does when Arrow casts it.
                    let bare = || Time64NanosecondType::parse(cell).filter(|_| !cell.contains(':'));
                    time_of_day(cell).or_else(|| bare().map(i128::from)).map(&from_nanoseconds)
                }
                Class::Instant(zone) => match dates.read(cell) {
                    Some(instant) if zone != Zone::Either && zone != Zone::of(instant.has_zone) => {
                        return Err(Fault::OtherZone);
                    }
                    instant => instant.map(|instant| from_nanoseconds(instant.nanoseconds)),
                },
                _ => None,
            };
            count.ok_or(Fault::OtherType)
        }
    }
}

/// Whether the values are floats that count by their bits, and not as they are printed.
fn is_read_as_float(values: &ArrayRef, class: Class) -> bool {
    match class {
        Class::PrintedFloat(width) => *values.data_type() == width.data_type(),
        _ => values.data_type().is_floating(),
    }
}

/// The float that a cell spells under `--key-type text`, where `007` is no spelling of 7.
fn printed_float(width: Width, cell: &str) -> Option<f64> {
    let is_code = cell.trim().len() < cell.len() || Number::parse(cell).is_some_and(|number| number.padded);
    width.read(cell).filter(|_| !is_code)
}

/// For numbers that no extent holds: spellings that are equal just where the values are.
pub(super) fn canonical(values: &ArrayRef, class: Class) -> Result<LargeBinaryArray, Misfit> {
    if is_read_as_float(values, class) {
        return Ok(floats::widened(values).iter().map(|cell| floats::canonical(cell?)).collect());
    }
    let spell = |cell: &str| {
        let float = match class {
            Class::Float(width) => width.read(cell),
            Class::PrintedFloat(width) => printed_float(width, cell),
            _ => None,
        };
        match (float, Number::parse(cell)) {
            (Some(value), number) if number.is_none() || !value.is_nan() => Ok(floats::canonical(value)),
            // The mark keeps text that spells no float apart from all that does.
            (None, _) if matches!(class, Class::PrintedFloat(_)) => Ok(Some(format!("'{cell}"))),
            (_, Some(number)) => Ok(Some(number.canonical())),
            (_, None) => Err(Fault::OtherType),
        }
    };
    let text = printed(values);
    let cells = strings(&text).enumerate();
    cells.map(|(row, cell)| cell.map_or(Ok(None), spell).map_err(|fault| Misfit { row, fault })).collect()
}
