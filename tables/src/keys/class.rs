//! The classes of values, and the class that the types of two key columns give them.

use anyhow::{Result, bail};
use arrow_schema::DataType;
use ljcoord_kernels::PerSide;
use serde::{Deserialize, Serialize};

use super::floats::Width;
use super::{Comparison, KeyType};
use crate::Heading;
use crate::annotation::is_uuid;

/// Values of one class can be compared with each other.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Class {
    /// Exact numbers. A float that is compared with an integer or a decimal is one too.
    Number,
    /// Floats, and text that spells them.
    Float(Width),
    /// Floats under `--key-type text`. Narrower floats and decimals count as they are printed, and text
    /// that is no number has no partner.
    PrintedFloat(Width),
    /// Dates and timestamps.
    Instant(Zone),
    TimeOfDay,
    Duration,
    Boolean,
    Uuid,
    Bytes,
    /// Untyped text, which takes the class of the other side. If both sides have it, the cells decide.
    Untyped,
    /// A column that has only NULLs, so that no other value has a partner.
    Nothing,
    /// Lists, structs and other types that cannot be keys.
    Other,
}

/// Whether instants have a time zone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Zone {
    Present,
    Absent,
    /// Both are accepted, and an instant without a zone counts as UTC.
    Either,
}

impl Zone {
    pub fn of(has_zone: bool) -> Self {
        if has_zone { Self::Present } else { Self::Absent }
    }
}

pub(super) fn is_text(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Utf8 | DataType::LargeUtf8)
}

/// A key column without its cells.
#[derive(Clone, Copy)]
pub(super) struct KeyColumn<'a> {
    pub heading: &'a Heading,
    pub index: usize,
}

impl<'a> KeyColumn<'a> {
    pub fn data_type(self) -> &'a DataType {
        self.heading.columns[self.index].field.data_type()
    }

    /// Whether the cells come from text. A resident relation may still hold them as integers.
    pub fn is_untyped(self) -> bool {
        self.heading.columns[self.index].untyped
    }

    /// Whether the cells are strings, or stand for strings.
    pub fn is_text(self) -> bool {
        is_text(self.data_type()) || self.is_untyped() && self.data_type().is_integer()
    }

    pub fn class(self) -> Class {
        use DataType::*;
        match self.data_type() {
            _ if self.is_untyped() && self.is_text() => Class::Untyped,
            _ if is_uuid(&self.heading.columns[self.index].field) => Class::Uuid,
            Date32 | Date64 => Class::Instant(Zone::Absent),
            Timestamp(_, zone) => Class::Instant(Zone::of(zone.is_some())),
            Time32(_) | Time64(_) => Class::TimeOfDay,
            Duration(_) => Class::Duration,
            Boolean => Class::Boolean,
            Utf8 | LargeUtf8 | Binary | LargeBinary | FixedSizeBinary(_) => Class::Bytes,
            Null => Class::Nothing,
            Float16 => Class::Float(Width::Half),
            Float32 => Class::Float(Width::Single),
            Float64 => Class::Float(Width::Double),
            other if other.is_numeric() => Class::Number,
            _ => Class::Other,
        }
    }

    pub fn describe(self) -> String {
        self.heading.describe(self.index)
    }

    /// The column and its type, as a message names them.
    pub fn describe_typed(self) -> String {
        let type_name = match self.class() {
            Class::Untyped => "text".into(),
            Class::Uuid => "UUID".into(),
            _ if self.is_text() => format!("string, {}", self.data_type()),
            _ => self.data_type().to_string(),
        };
        format!("{} ({type_name})", self.describe())
    }
}

/// A key column of R and its counterpart in S.
#[derive(Clone, Copy)]
pub(super) struct ColumnPair<'a> {
    pub columns: PerSide<KeyColumn<'a>>,
    pub comparison: &'a Comparison,
    /// The pair's position in the key.
    pub at: usize,
    /// The number of pairs in the key.
    pub count: usize,
}

impl ColumnPair<'_> {
    /// The flag that gives this pair the type `wanted`.
    pub fn flag(&self, wanted: KeyType) -> String {
        self.comparison.flag(self.at, self.count, wanted)
    }

    /// The class that the columns' types and `--key-type` give, or an error if there is none. It is
    /// [`Class::Untyped`] if only the cells can tell.
    pub fn declared_class(&self) -> Result<Class> {
        use Class::*;
        let PerSide { r, s } = self.columns.map(KeyColumn::class);
        let both_integers = self.columns.iter().all(|column| column.data_type().is_integer());
        Ok(match (self.comparison.type_of(self.at), r, s) {
            (_, Nothing, _) | (_, _, Nothing) => Nothing,
            (_, Other, _) | (_, _, Other) => return self.refuse("choose other key columns"),
            (KeyType::Text, ..) => self.class_as_text(),
            (KeyType::Number, ..) if self.can_be_numbers() => self.class_as_numbers(),
            (KeyType::Time, ..) if self.can_be_instants() => Instant(Zone::Either),
            (KeyType::Number | KeyType::Time, ..) => return self.refuse(&self.conversions()),
            _ if both_integers => Number,
            (_, Number | Float(_), Number | Float(_)) => self.class_as_numbers(),
            (_, Untyped, typed) | (_, typed, Untyped) if typed != Duration => typed,
            (_, Uuid, Bytes) | (_, Bytes, Uuid) => self.class_as_text(),
            _ if r == s => r,
            (_, Instant(_), Instant(_)) => {
                let flag = self.flag(KeyType::Time);
                return self.refuse(&format!("{flag} takes the one without a time zone as UTC"));
            }
            _ => return self.refuse(&self.conversions()),
        })
    }

    fn is_all_text_or(&self, fits: fn(Class) -> bool) -> bool {
        self.columns.iter().all(|column| column.is_text() || fits(column.class()))
    }

    fn can_be_numbers(&self) -> bool {
        self.is_all_text_or(|class| matches!(class, Class::Number | Class::Float(_)))
    }

    fn can_be_instants(&self) -> bool {
        self.is_all_text_or(|class| matches!(class, Class::Instant(_)))
    }

    fn widest_float(&self) -> Option<Width> {
        let width = |column: &KeyColumn| match column.class() {
            Class::Float(width) => Some(width),
            _ => None,
        };
        self.columns.iter().filter_map(width).max()
    }

    fn class_as_numbers(&self) -> Class {
        let has_exact = self.columns.iter().any(|column| column.class() == Class::Number);
        self.widest_float().filter(|_| !has_exact).map_or(Class::Number, Class::Float)
    }

    /// Floats and UUIDs have no one spelling, so even as text they meet each of theirs.
    fn class_as_text(&self) -> Class {
        let any = |fits: fn(&KeyColumn) -> bool| self.columns.iter().any(fits);
        match self.widest_float().filter(|_| self.can_be_numbers()) {
            Some(_) if any(|column| column.class() == Class::Number && column.data_type().is_integer()) => {
                Class::Number
            }
            Some(width) => Class::PrintedFloat(width),
            None if any(|column| column.class() == Class::Uuid) && any(|column| column.is_text()) => {
                Class::Uuid
            }
            None => Class::Bytes,
        }
    }

    /// The values of `--key-type` that the columns' types allow.
    fn conversions(&self) -> String {
        let as_text = format!("{} compares them as text", self.flag(KeyType::Text));
        if self.can_be_numbers() {
            format!("{as_text}, and {} as numbers", self.flag(KeyType::Number))
        } else if self.can_be_instants() {
            format!("{as_text}, and {} as times", self.flag(KeyType::Time))
        } else {
            format!("check the key columns, or else {as_text}")
        }
    }

    fn refuse(&self, remedy: &str) -> Result<Class> {
        let PerSide { r, s } = self.columns.map(KeyColumn::describe_typed);
        bail!("cannot compare {r} with {s}; {remedy}")
    }
}
