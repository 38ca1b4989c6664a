//! The two relations of a join, and a value for each of them.

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

/// One of the two relations of a join. In an outer join, R is the left one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    R,
    S,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::R, Self::S];

    pub fn other(self) -> Self {
        match self {
            Self::R => Self::S,
            Self::S => Self::R,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::R => "R",
            Self::S => "S",
        }
    }
}

/// A value for R and a value for S, indexed by [`Side`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PerSide<T> {
    pub r: T,
    pub s: T,
}

impl<T> PerSide<T> {
    pub fn both(value: T) -> Self
    where
        T: Clone,
    {
        Self { r: value.clone(), s: value }
    }

    /// Calls `make` for R and then for S.
    pub fn from_fn(mut make: impl FnMut(Side) -> T) -> Self {
        Self { r: make(Side::R), s: make(Side::S) }
    }

    /// Calls `make` for R and, if that succeeds, for S.
    pub fn try_from_fn<E>(mut make: impl FnMut(Side) -> Result<T, E>) -> Result<Self, E> {
        Ok(Self { r: make(Side::R)?, s: make(Side::S)? })
    }

    pub fn map<U>(self, mut change: impl FnMut(T) -> U) -> PerSide<U> {
        PerSide { r: change(self.r), s: change(self.s) }
    }

    pub fn as_ref(&self) -> PerSide<&T> {
        PerSide { r: &self.r, s: &self.s }
    }

    /// R's value, then S's.
    pub fn iter(&self) -> std::array::IntoIter<&T, 2> {
        self.as_ref().into_iter()
    }
}

impl<T> Index<Side> for PerSide<T> {
    type Output = T;

    fn index(&self, side: Side) -> &T {
        match side {
            Side::R => &self.r,
            Side::S => &self.s,
        }
    }
}

impl<T> IndexMut<Side> for PerSide<T> {
    fn index_mut(&mut self, side: Side) -> &mut T {
        match side {
            Side::R => &mut self.r,
            Side::S => &mut self.s,
        }
    }
}

impl<T> IntoIterator for PerSide<T> {
    type Item = T;
    type IntoIter = std::array::IntoIter<T, 2>;

    fn into_iter(self) -> Self::IntoIter {
        [self.r, self.s].into_iter()
    }
}
