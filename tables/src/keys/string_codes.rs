//! Strings as words, where a column's values are short or few. Such a column can be packed with the others of its key.
//!
//! ```text
//! short    "ab" -> 0x01_62_61      the bytes from the lowest on, and then a 1, so that "" and "\0" differ
//! few      "Oslo" -> 17            the place in a list of all values that the column has
//! ```
//!
//! Both are exact. A string that is longer than the survey has seen, or not in its list, gets no word, because the
//! surveyed table cannot have it.

use std::collections::{HashMap, HashSet};

use ahash::RandomState;
use arrow_array::{ArrayRef, UInt64Array};
use arrow_buffer::NullBufferBuilder;
use serde::{Deserialize, Serialize};

use super::values::ByteCells;

/// A list of so many values, such as the symbols of a stock exchange, about fills a core's L2 cache.
const MOST_LISTED: usize = 1 << 14;
const LONGEST_LISTED: usize = 64;
/// The 1 after the bytes takes a part of the eighth.
const LONGEST_SHORT: usize = 7;

/// The word of a string of at most [`LONGEST_SHORT`] bytes. Its pieces may overlap, which spares a call of `memcpy`.
#[inline(always)]
fn short_word(cell: &[u8]) -> u64 {
    let length = cell.len();
    let byte = |at: usize| u64::from(cell[at]) << (8 * at);
    let four = |piece: &[u8; 4]| u64::from(u32::from_le_bytes(*piece));
    1 << (8 * length)
        | match cell.first_chunk().zip(cell.last_chunk()) {
            Some((first, last)) => four(first) | four(last) << (8 * (length - 4)),
            None if length == 0 => 0,
            None => byte(0) | byte(length / 2) | byte(length - 1),
        }
}

/// What is known of a column's strings. The default stands for no strings at all.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct StringSurvey {
    longest: usize,
    /// Whether the values are too many or too long to be listed.
    are_many: bool,
    /// The words of the short values, which are quicker to look up than their bytes.
    short: HashSet<u64, RandomState>,
    long: HashSet<Vec<u8>, RandomState>,
}

impl StringSurvey {
    /// For cells that were not looked at.
    pub fn unknown() -> Self {
        Self::of_many(usize::MAX)
    }

    fn of_many(longest: usize) -> Self {
        Self { longest, are_many: true, ..Self::default() }
    }

    /// Whether the strings are few or short so far. Once they are not, no further cell can change that.
    pub fn allows_a_code(&self) -> bool {
        !self.are_many || self.longest <= LONGEST_SHORT
    }

    pub fn add(&mut self, binary: &ArrayRef) {
        let cells = ByteCells::new(binary);
        for cell in (0..binary.len()).filter_map(|row| cells.get(row)) {
            self.longest = self.longest.max(cell.len());
            match cell.len() {
                _ if self.are_many => {}
                ..=LONGEST_SHORT => _ = self.short.insert(short_word(cell)),
                length if length > LONGEST_LISTED => self.are_many = true,
                _ if self.long.contains(cell) => {}
                _ => _ = self.long.insert(cell.into()),
            }
            self.are_many |= self.short.len() + self.long.len() > MOST_LISTED;
        }
        if self.are_many {
            *self = Self::of_many(self.longest);
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.longest = self.longest.max(other.longest);
        self.short.extend(other.short);
        self.long.extend(other.long);
        if self.are_many || other.are_many || self.short.len() + self.long.len() > MOST_LISTED {
            *self = Self::of_many(self.longest);
        }
    }

    /// The code with the fewest words for these strings, if there is any.
    pub fn code(&self) -> Option<StringCode> {
        fn numbered<T: Clone + Ord + std::hash::Hash>(
            values: &HashSet<T, RandomState>,
            first: usize,
        ) -> HashMap<T, u64, RandomState> {
            let mut sorted = Vec::from_iter(values.iter().cloned());
            sorted.sort_unstable();
            sorted.into_iter().zip(first as u64..).collect()
        }
        match self.are_many {
            true => self.allows_a_code().then_some(StringCode::Short { longest: self.longest }),
            false => Some(StringCode::Listed {
                short: numbered(&self.short, 0),
                long: numbered(&self.long, self.short.len()),
            }),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum StringCode {
    Short { longest: usize },
    Listed { short: HashMap<u64, u64, RandomState>, long: HashMap<Vec<u8>, u64, RandomState> },
}

impl StringCode {
    /// Every word is below this.
    pub fn bound(&self) -> u64 {
        match self {
            Self::Short { longest } => 2 << (8 * longest),
            Self::Listed { short, long } => (short.len() + long.len()) as u64,
        }
    }

    pub fn words(&self, binary: &ArrayRef) -> UInt64Array {
        let cells = ByteCells::new(binary);
        let mut nulls = NullBufferBuilder::new(binary.len());
        let word = |row: usize| {
            let word = cells.get(row).and_then(|cell| match self {
                Self::Short { longest } => (cell.len() <= *longest).then(|| short_word(cell)),
                Self::Listed { short, .. } if cell.len() <= LONGEST_SHORT => {
                    short.get(&short_word(cell)).copied()
                }
                Self::Listed { long, .. } => long.get(cell).copied(),
            });
            nulls.append(word.is_some());
            word.unwrap_or(0)
        };
        let words: Vec<u64> = (0..binary.len()).map(word).collect();
        UInt64Array::new(words.into(), nulls.finish())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::BinaryArray;

    use super::*;

    fn binary(cells: impl IntoIterator<Item: AsRef<[u8]>>) -> ArrayRef {
        Arc::new(BinaryArray::from_iter_values(cells))
    }

    fn survey_of(binary: &ArrayRef) -> StringSurvey {
        let mut survey = StringSurvey::default();
        survey.add(binary);
        survey
    }

    /// The survey of two chunks, each of which alone has few values.
    fn survey_of_many(longest: &str) -> StringSurvey {
        let chunk = |first: usize| binary((first..first + MOST_LISTED).map(|number| number.to_string()));
        let mut survey = survey_of(&binary([longest]));
        [0, 1].into_iter().for_each(|first| survey.merge(survey_of(&chunk(first))));
        survey
    }

    #[test]
    fn many_short_strings_get_words_that_differ_even_by_zeros_and_longer_ones_get_none() {
        let code = survey_of_many("seven b").code().unwrap();
        let cells: [&[u8]; 7] = [b"", b"\0", b"\0\0", b"\x01", b"\x01\0", b"\0\x01", &[255; 7]];
        let words: HashSet<u64> = code.words(&binary(cells)).iter().map(Option::unwrap).collect();
        assert!(words.len() == cells.len() && words.iter().all(|&word| word < code.bound()));
        assert_eq!(code.words(&binary(["eight by"])), UInt64Array::new_null(1));
        assert!(survey_of_many("eight by").code().is_none());
    }
}
