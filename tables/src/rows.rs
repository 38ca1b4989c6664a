//! From matching pairs to the rows of each kind of join.
//!
//! The engine only finds matches. Outer, semi and anti joins also return *single* rows, which have cells
//! of one side only. [`Rows`] keeps a bit for each row that has matched, and lists the single rows at the
//! end.

use anyhow::Result;
use arrow_buffer::BooleanBufferBuilder;
use ljcoord_kernels::sink::Pair;
use ljcoord_kernels::{PerSide, Side};

use crate::Keys;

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

/// Remembers which rows have met a partner, as far as the kind of join needs it.
pub struct Rows {
    kind: Kind,
    /// A bit for each row, or `None` for a side that gives no single rows.
    matched: PerSide<Option<BooleanBufferBuilder>>,
}

impl Rows {
    /// `rows` counts all rows of each table, also those whose key is NULL.
    pub fn new(kind: Kind, rows: PerSide<usize>) -> Self {
        let matched = PerSide::from_fn(|side| {
            kind.has_single(side).then(|| {
                let mut bits = BooleanBufferBuilder::new(rows[side]);
                bits.append_n(rows[side], false);
                bits
            })
        });
        Self { kind, matched }
    }

    /// Records that the rows of `pairs` have a partner.
    pub fn mark(&mut self, pairs: &[Pair]) {
        for side in Side::BOTH {
            let Some(bits) = &mut self.matched[side] else { continue };
            pairs.iter().for_each(|pair| bits.set_bit(row_of(pair, side) as usize, true));
        }
    }

    /// Marks the same rows as [`Self::mark`] would for all pairs of the join, but by a binary search for
    /// each key. Its time thus does not depend on the number of pairs.
    pub fn mark_by_lookup(&mut self, keys: &PerSide<Keys>) {
        for side in Side::BOTH {
            let Some(bits) = &mut self.matched[side] else { continue };
            let partners = keys[side.other()].distinct();
            let found = keys[side].tuples().filter(|tuple| partners.binary_search(&tuple.key).is_ok());
            found.for_each(|tuple| bits.set_bit(tuple.payload as usize, true));
        }
    }

    /// Delivers the single rows in batches, R's and then S's in the files' order, and returns their number.
    /// They are the rows with a partner in a semi join, and those without one otherwise.
    pub fn finish(self, mut deliver: impl FnMut(&[Pair]) -> Result<()>) -> Result<u64> {
        const BATCH: usize = 1 << 14;
        let mut count = 0;
        for (side, bits) in Side::BOTH.into_iter().zip(self.matched) {
            let Some(matched) = bits.map(|mut bits| bits.finish()) else { continue };
            let wanted = if self.kind == Kind::Semi { matched } else { !&matched };
            let alone = |row| match side {
                Side::R => [row as u64, ABSENT],
                Side::S => [ABSENT, row as u64],
            };
            let mut rows = wanted.set_indices().map(alone).peekable();
            while rows.peek().is_some() {
                deliver(&rows.by_ref().take(BATCH).collect::<Vec<_>>())?;
            }
            count += wanted.count_set_bits() as u64;
        }
        Ok(count)
    }
}
