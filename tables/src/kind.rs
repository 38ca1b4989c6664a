//! The kinds of join.
//!
//! The engine only finds matches. Outer, semi and anti joins also return *single* rows, which have cells
//! of one side only.

use ljcoord_kernels::sink::Pair;
use ljcoord_kernels::{PerSide, Side};

/// Takes the place of a row number in a [`Pair`] where the result's row has no cells of that side.
pub const ABSENT: u64 = u64::MAX;

/// The row number that `pair` has for `side`.
pub(crate) fn row_of(&[r, s]: &Pair, side: Side) -> u64 {
    PerSide { r, s }[side]
}

/// The kind of a join. R is the left side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Kind {
    Inner,
    Left,
    Right,
    Full,
    Semi,
    Anti,
}

impl Kind {
    /// Whether each match is a row, with columns of both sides.
    pub fn has_pairs(self) -> bool {
        !matches!(self, Self::Semi | Self::Anti)
    }

    /// Whether the result can have single rows of `side`, which come without a row of the other side.
    pub fn has_single(self, side: Side) -> bool {
        match side {
            Side::R => !matches!(self, Self::Inner | Self::Right),
            Side::S => matches!(self, Self::Right | Self::Full),
        }
    }
}
