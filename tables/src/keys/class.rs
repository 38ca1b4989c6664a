//! The classes of values.

use serde::{Deserialize, Serialize};

use super::floats::Width;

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
    /// pandas' periods of one frequency.
    Period,
    /// Text that holds a JSON value.
    Json,
    Bytes,
    /// Binary values, and untyped text that may spell them in hexadecimal.
    Hex,
    /// Structs, of which only NULL is told from the others. Their fields have classes of their own.
    Struct,
    /// Untyped text, which takes the class of the other side. If both sides have it, the cells decide.
    Untyped,
    /// A column that has only NULLs, so that no other value has a partner.
    Nothing,
    /// Lists, unknown extension types and other types that cannot be keys.
    Other,
}

impl Class {
    pub fn is_numeric(self) -> bool {
        matches!(self, Self::Number | Self::Float(_) | Self::PrintedFloat(_))
    }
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
