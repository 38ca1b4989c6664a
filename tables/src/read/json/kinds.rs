//! The type of a JSON column, from the kinds of all its values.
//!
//! | the values, besides `null` | the column |
//! |---|---|
//! | `true` and `false` | Boolean |
//! | integers | Int64 |
//! | numbers that a 64-bit float holds | Float64 |
//! | strings | Utf8 |
//! | objects and arrays | Utf8 that is marked as JSON |
//! | any other mixture | untyped text, as in CSV |
//!
//! A key means its digits. So a key column has floats only if each is printed with its own digits again, which
//! `0.10000000000000001` is not. Otherwise it is untyped text too.

use std::ops::BitOrAssign;
use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_array::ArrayRef;
use arrow_array::builder::{BooleanBuilder, Float64Builder, Int64Builder, StringBuilder};
use arrow_schema::{DataType, Field};
use parquet::basic::LogicalType;
use serde::{Deserialize, Serialize};

use crate::annotation::with_logical_type;
use crate::json::string;
use crate::keys::is_shortest_float;
use crate::read::CHANGED;

/// A set of kinds of values.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Kinds(u8);

impl Kinds {
    const BOOLEAN: u8 = 1;
    /// An integer that a float holds too.
    const SMALL_INTEGER: u8 = 2;
    const LARGE_INTEGER: u8 = 4;
    const FLOAT: u8 = 8;
    /// A number with more digits or a greater exponent than either type holds.
    const LONG_NUMBER: u8 = 16;
    const STRING: u8 = 32;
    const NESTED: u8 = 64;
    /// A float that would be printed with other digits.
    const RESPELLED: u8 = 128;

    /// The kind of a valid value. That of `null` is the empty set.
    pub fn of(value: &str, may_be_key: bool) -> Self {
        Self(match value.as_bytes()[0] {
            b'n' => 0,
            b't' | b'f' => Self::BOOLEAN,
            b'"' => Self::STRING,
            b'{' | b'[' => Self::NESTED,
            _ => match value.parse::<i64>() {
                Ok(integer) if integer.unsigned_abs() <= 1 << f64::MANTISSA_DIGITS => Self::SMALL_INTEGER,
                Ok(_) => Self::LARGE_INTEGER,
                Err(_) if !is_float(value) => Self::LONG_NUMBER,
                Err(_) if may_be_key && !is_shortest_float(value) => Self::FLOAT | Self::RESPELLED,
                Err(_) => Self::FLOAT,
            },
        })
    }

    /// The kinds of a column that turns out to be no key.
    pub fn without_digits(self) -> Self {
        Self(self.0 & !Self::RESPELLED)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    fn are_among(self, kinds: u8) -> bool {
        !self.is_empty() && self.0 & !kinds == 0
    }

    fn data_type(self) -> DataType {
        if self.are_among(Self::BOOLEAN) {
            DataType::Boolean
        } else if self.are_among(Self::SMALL_INTEGER | Self::LARGE_INTEGER) {
            DataType::Int64
        } else if self.are_among(Self::SMALL_INTEGER | Self::FLOAT) {
            DataType::Float64
        } else {
            DataType::Utf8
        }
    }

    pub fn is_untyped(self) -> bool {
        self.data_type() == DataType::Utf8 && !self.are_among(Self::STRING) && !self.are_among(Self::NESTED)
    }

    pub fn field(self, name: &str) -> Field {
        let field = Field::new(name, self.data_type(), true);
        with_logical_type(field, self.are_among(Self::NESTED).then_some(&LogicalType::Json))
    }
}

impl BitOrAssign for Kinds {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

/// Whether a number that is no 64-bit integer is spelled as a program would print a 64-bit float.
fn is_float(number: &str) -> bool {
    const MOST_DIGITS: usize = 17;
    if number.ends_with(['N', 'y']) {
        return true;
    }
    let mantissa = number.split(['e', 'E']).next().unwrap_or(number);
    let digits = mantissa.trim_matches(['-', '0', '.']).bytes().filter(u8::is_ascii_digit).count();
    let is_in_range =
        digits == 0 || number.parse::<f64>().is_ok_and(|float| float.is_finite() && float != 0.0);
    number.contains(['.', 'e', 'E']) && digits <= MOST_DIGITS && is_in_range
}

/// One column of a chunk.
pub(super) enum Builder {
    Boolean(BooleanBuilder),
    Integer(Int64Builder),
    Float(Float64Builder),
    Text(StringBuilder),
}

impl Builder {
    pub fn new(kinds: Kinds, rows: usize) -> Self {
        match kinds.data_type() {
            DataType::Boolean => Self::Boolean(BooleanBuilder::with_capacity(rows)),
            DataType::Int64 => Self::Integer(Int64Builder::with_capacity(rows)),
            DataType::Float64 => Self::Float(Float64Builder::with_capacity(rows)),
            _ => Self::Text(StringBuilder::with_capacity(rows, rows)),
        }
    }

    /// `value` is valid JSON, or `None` if the row lacks the member.
    pub fn push(&mut self, value: Option<&str>) -> Result<()> {
        fn parsed<T: std::str::FromStr>(value: Option<&str>) -> Result<Option<T>> {
            value.map(|value| value.parse().ok().context(CHANGED)).transpose()
        }
        let value = value.filter(|&value| value != "null");
        match self {
            Self::Boolean(out) => out.append_option(parsed(value)?),
            Self::Integer(out) => out.append_option(parsed(value)?),
            Self::Float(out) => out.append_option(parsed(value)?),
            Self::Text(out) => match value {
                Some(value) if value.starts_with('"') => out.append_value(string(value)?),
                _ => out.append_option(value),
            },
        }
        Ok(())
    }

    pub fn finish(self) -> ArrayRef {
        match self {
            Self::Boolean(mut out) => Arc::new(out.finish()),
            Self::Integer(mut out) => Arc::new(out.finish()),
            Self::Float(mut out) => Arc::new(out.finish()),
            Self::Text(mut out) => Arc::new(out.finish()),
        }
    }
}
