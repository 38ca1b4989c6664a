//! A column of strings that has a dictionary for as long as its values repeat enough, and is plain otherwise.
//!
//! Cells arrive as indexes into an array of values, which is the same for many batches if it is an input's
//! dictionary or a small table's column. So each value of that array is looked up only once in a group:
//!
//! ```text
//! values    "b" "a" "c" "a"      indexes   1 3 1 0
//! known      1   0   -   0       ids       0 0 0 1      entries  "a" "b"
//! ```
//!
//! A column chunk is wholly of one encoding, and its dictionary has only values that it uses.

use std::ops::Range;
use std::sync::{Arc, Weak};

use ahash::RandomState;
use arrow_array::{Array, ArrayRef};
use hashbrown::HashTable;
use parquet::basic::Encoding;
use parquet::file::statistics::Statistics;

use super::bits;
use super::plain::ByteArrays;
use crate::arrays::Strings;

/// The dictionary's worth is judged after each so many cells.
pub(super) const STEP: usize = 1 << 12;
const MOST_ENTRIES: usize = 48 << 10;
pub(super) const MOST_BYTES: usize = 8 << 20;
/// The bytes from which a value counts as long.
const LONG: usize = 32;
const UNKNOWN: u32 = u32::MAX;
const HASHER: RandomState = RandomState::with_seeds(1, 2, 3, 4);

/// Whether a dictionary with so many entries for so many cells may yet pay. Of the first 4,096 cells, about
/// one in twenty-five repeats an earlier one if they are drawn from `MOST_ENTRIES` values.
pub(super) fn repeats_enough(entries: usize, cells: usize) -> bool {
    cells > 0 && entries * 25 <= cells * 24
}

/// The cells of a column of the open group that are not NULL.
pub(super) struct Adaptive {
    dictionary: Dictionary,
    /// The cells, once the dictionary has been given up.
    plain: ByteArrays,
    is_plain: bool,
}

#[derive(Default)]
struct Dictionary {
    entries: ByteArrays,
    /// The ids of the entries, by the hashes of their values.
    table: HashTable<u32>,
    /// For each cell, the id of its entry.
    ids: Vec<u32>,
    /// The array that the latest cells came from.
    array: Option<Weak<dyn Array>>,
    /// For each value of that array, its id or [`UNKNOWN`]. Empty if it has more than `most_known` values.
    known: Vec<u32>,
    most_known: usize,
    /// The length of the longest entry.
    longest: usize,
    /// The bytes of the cells since an entry has been longer than [`LONG`].
    long_bytes: usize,
}

impl Dictionary {
    fn append(&mut self, array: &ArrayRef, indexes: &[u32]) {
        // A weak pointer keeps the address from being reused, but not the array's buffers from being freed.
        let weak = Arc::downgrade(array);
        if !self.array.as_ref().is_some_and(|latest| latest.ptr_eq(&weak)) {
            self.array = Some(weak);
            self.known.clear();
            let count = if array.len() <= self.most_known { array.len() } else { 0 };
            self.known.reserve_exact(count);
            self.known.resize(count, UNKNOWN);
        }
        let strings = Strings::of(array);
        let entries_before = self.entries.len();
        let cells_before = self.ids.len();
        let Self { entries, table, ids, known, .. } = self;
        let known = &mut known[..];
        ids.extend(indexes.iter().map(|&index| {
            let Some(id) = known.get_mut(index as usize) else {
                return intern(entries, table, strings.get(index));
            };
            if *id == UNKNOWN {
                *id = intern(entries, table, strings.get(index));
            }
            *id
        }));
        let length = |id: usize| self.entries.encoded(id..id + 1).len();
        self.longest = (entries_before..self.entries.len()).map(length).fold(self.longest, usize::max);
        if self.longest > LONG {
            self.long_bytes += self.ids[cells_before..].iter().map(|&id| length(id as usize)).sum::<usize>();
        }
    }

    fn entry_bytes(&self) -> usize {
        self.entries.encoded(0..self.entries.len()).len()
    }

    fn is_promising(&self) -> bool {
        let (entries, cells) = (self.entries.len(), self.ids.len());
        (cells < STEP || repeats_enough(entries, cells))
            && entries <= MOST_ENTRIES
            && self.entry_bytes() <= MOST_BYTES
    }

    fn clear(&mut self) {
        self.entries.clear();
        self.table.clear();
        self.ids.clear();
        self.array = None;
        self.longest = 0;
        self.long_bytes = 0;
    }
}

#[inline]
fn intern(entries: &mut ByteArrays, table: &mut HashTable<u32>, value: &[u8]) -> u32 {
    let hash = HASHER.hash_one(value);
    if let Some(&id) = table.find(hash, |&id| entries.get(id) == value) {
        return id;
    }
    let id = entries.len() as u32;
    entries.push(value);
    table.insert_unique(hash, id, |&id| HASHER.hash_one(entries.get(id)));
    id
}

impl Adaptive {
    pub fn new(most_known: usize) -> Self {
        let dictionary = Dictionary { most_known, ..Dictionary::default() };
        Self { dictionary, plain: ByteArrays::default(), is_plain: false }
    }

    fn give_up_dictionary(&mut self) {
        self.dictionary.ids.iter().for_each(|&id| self.plain.push(self.dictionary.entries.get(id)));
        self.dictionary.clear();
        self.is_plain = true;
    }

    pub fn append(&mut self, values: &ArrayRef, mut indexes: &[u32]) {
        while !self.is_plain && !indexes.is_empty() {
            let (step, rest) = indexes.split_at(indexes.len().min(STEP));
            self.dictionary.append(values, step);
            indexes = rest;
            if !self.dictionary.is_promising() {
                self.give_up_dictionary();
            }
        }
        self.plain.append(Strings::of(values), indexes);
    }

    /// The memory of the cells. They count as if they had no dictionary, which bounds what giving it up takes.
    pub fn bytes(&self) -> usize {
        let Dictionary { ids, longest, long_bytes, .. } = &self.dictionary;
        self.plain.encoded(0..self.plain.len()).len()
            + self.dictionary.entry_bytes()
            + ids.len() * LONG.min(*longest)
            + long_bytes
    }

    /// The most memory that so many values take besides. A cell has an id and an offset, and an entry has an offset
    /// and a slot in the table. All grow by doubling.
    pub fn overhead_bytes(&self, values: usize) -> usize {
        24 * values + 32 * values.min(MOST_ENTRIES + STEP) + 4 * self.dictionary.most_known
    }

    /// Decides on the encoding of the data pages. If that needs a dictionary, appends its content to `page`,
    /// and also returns the number of its entries.
    pub fn settle(&mut self, page: &mut Vec<u8>) -> (Encoding, Option<usize>) {
        let entries = self.dictionary.entries.len();
        if !self.is_plain && 4 * entries >= 3 * self.dictionary.ids.len() {
            self.give_up_dictionary();
        }
        if self.is_plain {
            return (Encoding::PLAIN, None);
        }
        page.extend_from_slice(self.dictionary.entries.encoded(0..entries));
        (Encoding::RLE_DICTIONARY, Some(entries))
    }

    /// Appends the values `range` to a data page.
    pub fn encode(&self, range: Range<usize>, page: &mut Vec<u8>) {
        if self.is_plain {
            return page.extend_from_slice(self.plain.encoded(range));
        }
        let width = bits::width_of(self.dictionary.entries.len() as u64 - 1).max(1);
        page.push(width as u8);
        bits::hybrid(&self.dictionary.ids[range], width, page);
    }

    pub fn statistics(&self, nulls: u64) -> Statistics {
        if self.is_plain { &self.plain } else { &self.dictionary.entries }.statistics(nulls)
    }

    pub fn clear(&mut self) {
        self.dictionary.clear();
        self.plain.clear();
        self.is_plain = false;
    }
}
