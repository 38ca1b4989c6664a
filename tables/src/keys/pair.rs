//! The class that the types of two key columns give their values.

use anyhow::{Result, bail};
use ljcoord_kernels::PerSide;

use super::class::{Class, Zone};
use super::column::KeyColumn;
use super::floats::Width;
use super::{Comparison, KeyType};
use crate::meaning::Meaning;
use crate::spelling::has_spelling;

/// A key column of R and its counterpart in S.
#[derive(Clone, Copy)]
pub(super) struct ColumnPair<'a> {
    pub columns: PerSide<KeyColumn<'a>>,
    pub comparison: &'a Comparison,
    /// The position of the columns in the key.
    pub at: usize,
    /// The number of columns in the key.
    pub count: usize,
}

impl ColumnPair<'_> {
    /// The flag that gives this pair the type `wanted`.
    pub fn flag(&self, wanted: KeyType) -> String {
        self.comparison.flag(self.at, self.count, wanted)
    }

    /// The class that the columns' types and `--key-type` give, or an error if there is none. It is
    /// [`Class::Untyped`] or [`Class::Hex`] if only the cells can tell.
    pub fn declared_class(&self) -> Result<Class> {
        use Class::*;
        let PerSide { r, s } = self.columns.map(KeyColumn::class);
        let both_integers = self.columns.iter().all(|column| column.data_type().is_integer());
        let both_text = self.columns.iter().all(|column| column.is_text());
        Ok(match (self.comparison.type_of(self.at), r, s) {
            (_, Struct, Struct) => return self.class_of_structs(),
            (_, Struct, Nothing | Untyped | Json) | (_, Nothing | Untyped | Json, Struct) => Struct,
            (_, Nothing, _) | (_, _, Nothing) => Nothing,
            (_, Other | Struct, _) | (_, _, Other | Struct) => {
                return self.refuse("choose other key columns, or cast these to plain types");
            }
            (_, Period, _) | (_, _, Period) => return self.class_of_periods(),
            (KeyType::Text, ..) => self.class_as_text(),
            (KeyType::Number, ..) if self.can_be_numbers() => self.class_as_numbers(),
            (KeyType::Time, ..) if self.can_be_instants() => Instant(Zone::Either),
            (KeyType::Number | KeyType::Time, ..) => return self.refuse(&self.conversions()),
            _ if both_integers => Number,
            (_, Number | Float(_), Number | Float(_)) => self.class_as_numbers(),
            (_, Untyped, Float(_)) | (_, Float(_), Untyped) => self.class_as_numbers(),
            (_, Untyped, Bytes) | (_, Bytes, Untyped) if !both_text => Hex,
            (_, Untyped, typed) | (_, typed, Untyped) => typed,
            (_, Uuid, Bytes) | (_, Bytes, Uuid) if self.is_all_text_or(|class| class == Uuid) => Uuid,
            _ if r == s => r,
            (_, Instant(_), Instant(_)) => {
                let flag = self.flag(KeyType::Time);
                return self.refuse(&format!("{flag} takes the one without a time zone as UTC"));
            }
            _ => return self.refuse(&self.conversions()),
        })
    }

    /// The sorted names of the fields on each side.
    pub fn field_names(&self) -> PerSide<Vec<String>> {
        self.columns.map(|column| {
            let mut names: Vec<_> = column.fields().map(|field| field.name().clone()).collect();
            names.sort();
            names
        })
    }

    fn class_of_structs(&self) -> Result<Class> {
        let PerSide { r, s } = self.field_names();
        if self.columns.r.meaning() != self.columns.s.meaning() {
            self.refuse("give both intervals that are closed on the same side")
        } else if r != s || r.windows(2).any(|names| names[0] == names[1]) {
            self.refuse("fields meet by name, so give both the same fields, each with a name of its own")
        } else {
            Ok(Class::Struct)
        }
    }

    /// Text meets a period by the spelling that pandas and our CSV give it, such as `2021Q1`.
    fn class_of_periods(&self) -> Result<Class> {
        let key_type = self.comparison.type_of(self.at);
        let is_spelled = |column: &KeyColumn| match column.meaning() {
            Meaning::Period(_) => has_spelling(column.field),
            _ => column.is_text(),
        };
        let has_text =
            self.columns.iter().any(|column| column.is_text()) && self.columns.iter().all(is_spelled);
        let is_untyped = self.columns.iter().any(|column| column.is_untyped());
        if self.columns.r.meaning() == self.columns.s.meaning() {
            Ok(Class::Period)
        } else if has_text && (key_type == KeyType::Text || key_type == KeyType::Auto && is_untyped) {
            Ok(Class::Bytes)
        } else if has_text {
            self.refuse(&format!("{} compares them as text", self.flag(KeyType::Text)))
        } else {
            self.refuse("convert both to periods of one frequency, or to timestamps")
        }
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

    fn widest_float(&self, counts: impl Fn(KeyColumn) -> bool) -> Option<Width> {
        let width = |&column: &KeyColumn| match column.class() {
            Class::Float(width) if counts(column) => Some(width),
            _ => None,
        };
        self.columns.iter().filter_map(width).max()
    }

    /// Floats that stand for their digits count as text does. Two columns of them have equal digits just where
    /// they have equal floats, which are quicker to compare.
    fn class_as_numbers(&self) -> Class {
        let has_exact = self.columns.iter().any(|column| column.class() == Class::Number);
        let both_digits = self.columns.iter().all(|column| column.has_digits());
        let width = self.widest_float(|column| both_digits || !column.has_digits());
        width.filter(|_| !has_exact).map_or(Class::Number, Class::Float)
    }

    /// Floats and UUIDs have no one spelling, so even as text they meet each of theirs.
    fn class_as_text(&self) -> Class {
        let any = |fits: fn(&KeyColumn) -> bool| self.columns.iter().any(fits);
        match self.widest_float(|_| true).filter(|_| self.can_be_numbers()) {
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
