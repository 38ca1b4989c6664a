//! What the cells of an extension type stand for, which their storage does not tell.
//!
//! pandas stores the month January 2021 as the integer 612, and the first quarter of 2021 as 204 whenever the
//! fiscal year begins. So a key of an extension type compares by its meaning, and is refused if that is unknown.

use std::fmt;
use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_array::cast::AsArray;
use arrow_array::types::Decimal256Type;
use arrow_array::{Array, ArrayRef, Decimal128Array, Decimal256Array, FixedSizeBinaryArray};
use arrow_buffer::i256;
use arrow_schema::{DataType, Field};

use crate::annotation::{extension_metadata, is_uuid, unreadable_type};

/// A plain type that holds all integers of 128 bits, signed or not.
pub(crate) const WIDE_INTEGERS: &DataType = &DataType::Decimal256(39, 0);

#[derive(Clone, PartialEq)]
pub(crate) enum Meaning {
    /// The data type says all.
    Plain,
    Uuid,
    Json,
    /// A byte that is true unless it is 0.
    Boolean,
    /// An integer in 16 little-endian bytes.
    Integer {
        is_signed: bool,
    },
    /// A count of periods since 1970, with their frequency as pandas names it today.
    Period(String),
    /// A struct of two ends, with the word that says which of them belong to it.
    Interval(String),
    /// The name of a type whose values may be equal where their storage is not, or the reverse.
    Unknown(String),
}

impl Meaning {
    pub fn of(field: &Field) -> Self {
        let Some(name) = field.extension_type_name().or(unreadable_type(field)) else { return Self::Plain };
        let parameters = extension_metadata(field);
        let parameter = |key: &str| parameters[key].as_str().unwrap_or_default();
        // DuckDB exports its own types under the name that Arrow keeps for those of any vendor.
        let is_duckdbs = name == "arrow.opaque" && parameter("vendor_name") == "DuckDB";
        match (if is_duckdbs { parameter("type_name") } else { name }, field.data_type()) {
            _ if is_uuid(field) => Self::Uuid,
            ("arrow.json", DataType::Utf8 | DataType::LargeUtf8) => Self::Json,
            ("arrow.bool8", DataType::Int8) => Self::Boolean,
            ("ljcoord.int128" | "hugeint", DataType::FixedSizeBinary(16)) => {
                Self::Integer { is_signed: true }
            }
            ("ljcoord.uint128" | "uhugeint", DataType::FixedSizeBinary(16)) => {
                Self::Integer { is_signed: false }
            }
            ("pandas.period", DataType::Int64) if !parameter("freq").is_empty() => {
                Self::Period(current_name(parameter("freq")))
            }
            ("pandas.interval", DataType::Struct(_)) => Self::Interval(parameter("closed").into()),
            (name, _) => Self::Unknown(name.into()),
        }
    }

    /// A plain type for the values of a column that is stored as `stored`.
    pub fn data_type<'a>(&self, stored: &'a DataType) -> &'a DataType {
        match self {
            Self::Boolean => &DataType::Boolean,
            Self::Integer { .. } => WIDE_INTEGERS,
            _ => stored,
        }
    }

    /// The `stored` cells in [`Self::data_type`], or in a narrower decimal where that holds them.
    pub fn values(&self, stored: ArrayRef) -> ArrayRef {
        match *self {
            Self::Boolean => arrow_cast::cast(&stored, &DataType::Boolean).expect("bytes are true or false"),
            Self::Integer { is_signed } => decimals(stored.as_fixed_size_binary(), is_signed),
            _ => stored,
        }
    }
}

impl fmt::Display for Meaning {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Plain => write!(out, "a plain type"),
            Self::Uuid => write!(out, "UUID"),
            Self::Json => write!(out, "JSON"),
            Self::Boolean => write!(out, "Boolean"),
            Self::Integer { is_signed } => write!(out, "{}Int128", if *is_signed { "" } else { "U" }),
            Self::Period(frequency) => write!(out, "period[{}]", frequency.escape_debug()),
            Self::Interval(closed) => write!(out, "interval[{}]", closed.escape_debug()),
            Self::Unknown(name) => write!(out, "{}", name.escape_debug()),
        }
    }
}

/// pandas 2.2 renamed some frequencies, so that an older file has `A-DEC` for `Y-DEC`.
fn current_name(frequency: &str) -> String {
    const RENAMED: [[&str; 2]; 7] =
        [["A", "Y"], ["H", "h"], ["T", "min"], ["S", "s"], ["L", "ms"], ["U", "us"], ["N", "ns"]];
    let named = frequency.trim_start_matches(|letter: char| letter.is_ascii_digit());
    let unit = named.split('-').next().unwrap_or_default();
    let renamed = RENAMED.iter().find(|[old, _]| *old == unit);
    renamed.map_or(frequency.into(), |[old, new]| frequency.replacen(old, new, 1))
}

/// Decimals of 128 bits are much quicker to compare, but have only 38 digits.
fn decimals(integers: &FixedSizeBinaryArray, is_signed: bool) -> ArrayRef {
    let value = |bytes: &[u8]| {
        let bits = u128::from_le_bytes(bytes.try_into().expect("the type has 16 bytes"));
        if is_signed { i256::from_i128(bits as i128) } else { i256::from_parts(bits, 0) }
    };
    let wide: Decimal256Array = integers.iter().map(|cell| cell.map(value)).collect();
    let is_short = |value: &i256| value.to_i128().is_some_and(|value| value.unsigned_abs() < 10u128.pow(38));
    if !wide.values().iter().all(is_short) {
        return Arc::new(wide.with_data_type(WIDE_INTEGERS.clone()));
    }
    let short: Decimal128Array = wide.unary(i256::as_i128);
    Arc::new(short.with_data_type(DataType::Decimal128(38, 0)))
}

/// Values of the type [`WIDE_INTEGERS`] as a column of [`Meaning::Integer`] stores them.
pub(crate) fn stored_integers(values: &dyn Array, is_signed: bool) -> Result<ArrayRef> {
    let bits = |value: i256| match is_signed {
        true => value.to_i128().map(i128::to_le_bytes),
        false => (value.to_parts().1 == 0).then(|| value.to_parts().0.to_le_bytes()),
    };
    let cells = values.as_primitive::<Decimal256Type>().iter();
    let cells = cells.map(|cell| cell.map(|value| bits(value).context("it is out of range")).transpose());
    let cells = cells.collect::<Result<Vec<_>>>()?;
    Ok(Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(cells.into_iter(), 16)?))
}
