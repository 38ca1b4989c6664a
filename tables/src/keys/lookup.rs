//! The keys of a held table, which the chunks of the other table probe.

use super::KeyValues;
use super::first_rows::FirstRows;
use super::groups::{Groups, NO_ROW};

/// Finds the rows of a table that have some key. Rows are numbered through its chunks from 0.
pub struct Lookup {
    first_rows: FirstRows,
    /// The rows of each key, under the number of the first.
    partners: Groups,
    first_repeat: Option<[u32; 2]>,
}

impl Lookup {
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
}
