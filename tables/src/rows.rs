//! From matching pairs to the rows of each kind of join.

use anyhow::Result;
use arrow_buffer::BooleanBufferBuilder;
use ljcoord_kernels::sink::Pair;

use crate::Keys;

/// In place of a row number: the side has no row here.
pub(crate) const ABSENT: u64 = u64::MAX;

/// R is the left side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

    /// Whether rows of R, and of S, are in the result on their own.
    pub(crate) fn has_single(self) -> [bool; 2] {
        [!matches!(self, Self::Inner | Self::Right), matches!(self, Self::Right | Self::Full)]
    }
}

/// Remembers which rows have met a partner, as far as the kind of join needs it.
pub struct Rows {
    kind: Kind,
    matched: [Option<BooleanBufferBuilder>; 2],
}

impl Rows {
    pub fn new(kind: Kind, rows: [usize; 2]) -> Self {
        let matched = [0, 1].map(|side| {
            kind.has_single()[side].then(|| {
                let mut bits = BooleanBufferBuilder::new(rows[side]);
                bits.append_n(rows[side], false);
                bits
            })
        });
        Self { kind, matched }
    }

    pub fn mark(&mut self, pairs: &[Pair]) {
        for (side, bits) in self.matched.iter_mut().enumerate() {
            let Some(bits) = bits else { continue };
            pairs.iter().for_each(|pair| bits.set_bit(pair[side] as usize, true));
        }
    }

    /// Marks what all pairs would, in time that does not depend on their number.
    pub fn mark_by_lookup(&mut self, keys: &[Keys; 2]) {
        for (side, bits) in self.matched.iter_mut().enumerate() {
            let Some(bits) = bits else { continue };
            let partners = keys[1 - side].distinct();
            let found = keys[side].tuples().filter(|tuple| partners.binary_search(&tuple.key).is_ok());
            found.for_each(|tuple| bits.set_bit(tuple.payload as usize, true));
        }
    }

    /// Hands on the result's rows that are no pairs, in the files' order, and returns their number.
    pub fn finish(self, mut deliver: impl FnMut(&[Pair]) -> Result<()>) -> Result<u64> {
        const BATCH: usize = 1 << 14;
        let mut count = 0;
        for (side, bits) in self.matched.into_iter().enumerate() {
            let Some(matched) = bits.map(|mut bits| bits.finish()) else { continue };
            let wanted = if self.kind == Kind::Semi { matched } else { !&matched };
            let alone = |row| if side == 0 { [row as u64, ABSENT] } else { [ABSENT, row as u64] };
            let mut rows = wanted.set_indices().map(alone).peekable();
            while rows.peek().is_some() {
                deliver(&rows.by_ref().take(BATCH).collect::<Vec<_>>())?;
            }
            count += wanted.count_set_bits() as u64;
        }
        Ok(count)
    }
}
