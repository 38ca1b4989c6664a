//! The two forms that a tuple can have once it is partitioned.
//!
//! A wide tuple is a [`Tuple`]. A packed one is a single word, which takes half the memory, the cache and
//! the interconnect:
//!
//! ```text
//! wide     |              key               |              row               |
//! packed   |  key - base  |       row       |
//!                          \-- row_bits --/
//! ```
//!
//! Kernels are written once, over a [`Format`]. To them, the offset from the base is the key. That keeps
//! order and equality, since all tuples that a kernel sees together have the same base.

mod packing;

use std::fmt::Debug;
use std::hint::select_unpredictable as select;

use bytemuck::{Pod, Zeroable};
pub use packing::{Encoded, Encoding, Packing};
use serde::{Deserialize, Serialize};

use crate::Tuple;

pub trait Format: Copy + Send + Sync + 'static {
    type Tuple: Pod + Debug + Default + Send + Sync;

    /// How the tuples are packed, if they are.
    fn packed(self) -> Option<Packed>;
    fn key(self, tuple: Self::Tuple) -> u64;
    fn row(self, tuple: Self::Tuple) -> u64;

    /// `first` if `condition` holds and otherwise `second`, without a branch.
    fn select(condition: bool, first: Self::Tuple, second: Self::Tuple) -> Self::Tuple;
}

#[derive(Clone, Copy, Debug)]
pub struct Wide;

impl Format for Wide {
    type Tuple = Tuple;

    #[inline(always)]
    fn packed(self) -> Option<Packed> {
        None
    }

    #[inline(always)]
    fn key(self, tuple: Tuple) -> u64 {
        tuple.key
    }

    #[inline(always)]
    fn row(self, tuple: Tuple) -> u64 {
        tuple.payload
    }

    #[inline(always)]
    fn select(condition: bool, first: Tuple, second: Tuple) -> Tuple {
        Tuple {
            key: select(condition, first.key, second.key),
            payload: select(condition, first.payload, second.payload),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packed {
    /// From 1 to 63.
    pub(crate) row_bits: u32,
}

/// A packed tuple.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Word(u64);

impl Packed {
    /// The format for row numbers below `row_bound`.
    pub fn new(row_bound: u64) -> Self {
        Self { row_bits: (64 - row_bound.saturating_sub(1).leading_zeros()).clamp(1, 63) }
    }

    /// The number of key values that have room beside a row number.
    pub fn key_values(self) -> u64 {
        1 << (64 - self.row_bits)
    }

    #[inline(always)]
    pub(crate) fn row_mask(self) -> u64 {
        !(u64::MAX << self.row_bits)
    }
}

impl Format for Packed {
    type Tuple = Word;

    #[inline(always)]
    fn packed(self) -> Option<Packed> {
        Some(self)
    }

    #[inline(always)]
    fn key(self, tuple: Word) -> u64 {
        tuple.0 >> self.row_bits
    }

    #[inline(always)]
    fn row(self, tuple: Word) -> u64 {
        tuple.0 & self.row_mask()
    }

    #[inline(always)]
    fn select(condition: bool, first: Word, second: Word) -> Word {
        select(condition, first, second)
    }
}

/// Evaluates `$body` with `$encoding` as the [`Packing`] that an option refers to, or else as [`Wide`].
#[macro_export]
macro_rules! with_encoding {
    ($packing:expr, |$encoding:ident| $body:expr) => {
        match $packing {
            Some($encoding) => $body,
            None => {
                let $encoding = $crate::format::Wide;
                $body
            }
        }
    };
}
