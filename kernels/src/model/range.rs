//! A range of keys.

use serde::{Deserialize, Serialize};

use super::Line;

/// The keys `low..=high`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRange {
    pub low: u64,
    pub high: u64,
}

impl KeyRange {
    pub const ALL: Self = Self { low: 0, high: u64::MAX };
    pub const NONE: Self = Self { low: u64::MAX, high: 0 };

    /// The least range that holds both.
    pub fn and(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }

    /// The same keys as offsets from `base`, without those below it.
    pub fn offset_from(self, base: u64) -> Self {
        Self { low: self.low.saturating_sub(base), high: self.high.saturating_sub(base) }
    }

    /// The keys that are also in `other`. If there are none, it is the nearest key of `other`.
    pub fn within(self, other: Self) -> Self {
        Self { low: self.low.clamp(other.low, other.high), high: self.high.clamp(other.low, other.high) }
    }

    /// Spreads the range over that many slots, or as near to it as a line can.
    pub(crate) fn line(self, slots: usize) -> Line {
        Line::new(self.low, self.high, slots.clamp(1, Line::MOST_SLOTS as usize) as u32)
    }
}
