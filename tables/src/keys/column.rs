//! A key column, or a field within one, and the class of its values.
//!
//! The fields of a struct are a composite key. Each is reached by a *path* of names, and is compared with what
//! that path reaches in the other table: a field of a struct, or a member of the JSON objects that text holds.

use arrow_schema::{DataType, Field};
use serde_json::Value;

use super::class::{Class, Zone};
use super::floats::Width;
use crate::Heading;
use crate::arrays::is_text;
use crate::meaning::Meaning;
use crate::names::quoted;

/// The names that lead from a column to a field within it. They are none for the column itself.
pub(super) type Path = Vec<String>;

/// A key column without its cells.
#[derive(Clone, Copy)]
pub(super) struct KeyColumn<'a> {
    pub heading: &'a Heading,
    pub index: usize,
    pub path: &'a [String],
    /// The last field on the path. A column of text or of NULLs stands for all that lies within it.
    pub field: &'a Field,
    /// Whether the path goes on beyond `field`.
    is_member: bool,
}

impl<'a> KeyColumn<'a> {
    pub fn new(heading: &'a Heading, index: usize, path: &'a [String]) -> Self {
        let whole = Self { heading, index, path, field: &heading.columns[index].field, is_member: false };
        path.iter().fold(whole, |outer, name| match outer.fields().find(|field| field.name() == name) {
            Some(field) => Self { field, ..outer },
            None => Self { is_member: true, ..outer },
        })
    }

    /// The fields directly within a struct.
    pub fn fields(self) -> impl Iterator<Item = &'a Field> {
        let fields = if let DataType::Struct(fields) = self.field.data_type() { &fields[..] } else { &[] };
        fields.iter().map(AsRef::as_ref)
    }

    /// Its own path, and then those of all fields within it.
    pub fn paths(self) -> Vec<Path> {
        let within = |field: &Field| {
            let path = [self.path, std::slice::from_ref(field.name())].concat();
            KeyColumn { path: &path, field, ..self }.paths()
        };
        let fields = self.fields().filter(|_| self.class() == Class::Struct);
        [self.path.to_vec()].into_iter().chain(fields.flat_map(within)).collect()
    }

    pub fn meaning(self) -> Meaning {
        match Meaning::of(self.field) {
            _ if self.is_member => Meaning::Plain,
            Meaning::Plain if self.path.is_empty() && is_in_geoparquet(self.heading, self.field) => {
                Meaning::Unknown("geometry".into())
            }
            meaning => meaning,
        }
    }

    /// The type of the values, which may be stored as another.
    pub fn data_type(self) -> &'a DataType {
        Meaning::of(self.field).data_type(self.field.data_type())
    }

    /// Whether the cells come from text. A resident relation may still hold them as integers.
    pub fn is_untyped(self) -> bool {
        self.heading.columns[self.index].untyped || self.is_in_json()
    }

    /// Whether the cells are members of objects that the column holds as text.
    pub fn is_in_json(self) -> bool {
        self.is_member && *self.field.data_type() != DataType::Null
    }

    /// Whether the cells are strings, or stand for strings.
    pub fn is_text(self) -> bool {
        is_text(self.data_type()) || self.is_untyped() && self.data_type().is_integer()
    }

    /// Whether the cells are floats that stand for the digits with which they were written.
    pub fn has_digits(self) -> bool {
        self.data_type().is_floating() && self.heading.floats_are_digits()
    }

    pub fn may_have_nan(self) -> bool {
        self.is_text() || self.data_type().is_floating()
    }

    pub fn class(self) -> Class {
        use DataType::*;
        match (self.meaning(), self.data_type()) {
            _ if self.is_untyped() && self.is_text() => Class::Untyped,
            (_, Null) => Class::Nothing,
            (Meaning::Unknown(_), _) => Class::Other,
            (Meaning::Uuid, _) => Class::Uuid,
            (Meaning::Json, _) => Class::Json,
            (Meaning::Period(_), _) => Class::Period,
            (_, Struct(_)) => Class::Struct,
            (_, Date32 | Date64) => Class::Instant(Zone::Absent),
            (_, Timestamp(_, zone)) => Class::Instant(Zone::of(zone.is_some())),
            (_, Time32(_) | Time64(_)) => Class::TimeOfDay,
            (_, Duration(_)) => Class::Duration,
            (_, Boolean) => Class::Boolean,
            (_, Utf8 | LargeUtf8 | Binary | LargeBinary | FixedSizeBinary(_)) => Class::Bytes,
            (_, Float16) => Class::Float(Width::Half),
            (_, Float32) => Class::Float(Width::Single),
            (_, Float64) => Class::Float(Width::Double),
            (_, other) if other.is_numeric() => Class::Number,
            _ => Class::Other,
        }
    }

    pub fn describe(self) -> String {
        match self.path {
            [] => self.heading.describe(self.index),
            path => format!("{}, field {}", self.heading.describe(self.index), quoted(&path.join("."))),
        }
    }

    /// The column and its type, as a message names them.
    pub fn describe_typed(self) -> String {
        let type_name = match self.meaning() {
            _ if self.class() == Class::Untyped => "text".into(),
            Meaning::Plain if self.is_text() => format!("string, {}", self.data_type()),
            Meaning::Plain => self.data_type().to_string(),
            meaning => meaning.to_string(),
        };
        format!("{} ({type_name})", self.describe())
    }
}

/// Whether GeoParquet's document lists a column as a geometry, which its field need not show.
fn is_in_geoparquet(heading: &Heading, field: &Field) -> bool {
    let document = heading.metadata.get("geo").filter(|_| !field.data_type().is_primitive());
    let document = document.and_then(|text| text.parse::<Value>().ok());
    document.is_some_and(|document| document["columns"][field.name()].is_object())
}
