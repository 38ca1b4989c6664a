//! The keys of a held table, which the chunks of the other table probe.

use anyhow::Result;
use ljcoord_kernels::sink::Pair;

use super::KeyValues;
use super::first_rows::FirstRows;
use super::groups::{Groups, NO_ROW};

/// The most pairs that [`Lookup::probe`] hands over at once.
const BATCH: usize = 1 << 16;

/// Finds the rows of a table that have some key. Rows are numbered through its chunks from 0.
pub struct Lookup {
    first_rows: FirstRows,
    /// The rows of each key, under the number of the first.
    partners: Groups,
    first_repeat: Option<[u32; 2]>,
}

impl Lookup {
    /// The most rows that a lookup can have.
    pub const MOST_ROWS: usize = NO_ROW as usize - 1;

    /// Builds on the current rayon pool. The lookup keeps no reference to `chunks`.
    pub fn new(chunks: &[KeyValues]) -> Self {
        let (first_rows, own) = FirstRows::new(chunks);
        let repeat = own.iter().zip(0..).find(|&(&first, row)| first != row && first != NO_ROW);
        let first_repeat = repeat.map(|(&first, row)| [first, row]);
        Self { first_rows, partners: Groups::new(&own, own.len()), first_repeat }
    }

    /// Two rows with the same key, of which the second is the earliest that repeats one. `None` if all keys
    /// are unique.
    pub fn first_repeat(&self) -> Option<[u32; 2]> {
        self.first_repeat
    }

    /// Makes `out` the first row that has the key of each row of `values`, or `u32::MAX` if none does.
    pub fn first_partners(&self, values: &KeyValues, out: &mut Vec<u32>) {
        self.first_rows.find(values, out);
    }

    /// All rows with the key of the row `first`, in ascending order. `first` is from [`Self::first_partners`].
    #[inline]
    pub fn partners(&self, first: u32) -> &[u32] {
        self.partners.rows(first)
    }

    /// Calls `found` with the pairs `[row of values, row of the lookup]`, in ascending order, and in batches
    /// of 1 to 65,536.
    pub fn probe(&self, values: &KeyValues, found: &mut dyn FnMut(&[Pair]) -> Result<()>) -> Result<()> {
        let mut firsts = Vec::new();
        self.first_partners(values, &mut firsts);
        if self.first_repeat.is_none() {
            return list_unique(&firsts, found);
        }
        let mut pairs = Vec::with_capacity(firsts.len().min(BATCH));
        for (&first, row) in firsts.iter().zip(0..).filter(|&(&first, _)| first != NO_ROW) {
            for &partner in self.partners(first) {
                if pairs.len() == BATCH {
                    found(&pairs)?;
                    pairs.clear();
                }
                pairs.push([row, partner.into()]);
            }
        }
        if pairs.is_empty() { Ok(()) } else { found(&pairs) }
    }
}

/// Lists the pairs where no row has a second partner, without a branch on whether it has a first.
fn list_unique(firsts: &[u32], found: &mut dyn FnMut(&[Pair]) -> Result<()>) -> Result<()> {
    let mut pairs = vec![[0; 2]; firsts.len().min(BATCH)];
    for (firsts, start) in firsts.chunks(BATCH).zip((0..).step_by(BATCH)) {
        let mut count = 0;
        for (&first, row) in firsts.iter().zip(start..) {
            pairs[count] = [row, first.into()];
            count += usize::from(first != NO_ROW);
        }
        if count > 0 {
            found(&pairs[..count])?;
        }
    }
    Ok(())
}
