//! The keys of a table as records, which a [`KeyIndex`](super::KeyIndex) points to.
//!
//! A record has a key's value beside its row, so that one cache miss brings both. Records lie end to end in blocks:
//!
//! ```text
//! | row - the block's first row: 2 bytes | length: 1 byte | value |
//! | row - the block's first row: 2 bytes | 255 | length: 8 bytes | value of 255 bytes or more |
//! ```

use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_buffer::Buffer;

use super::KeyValues;
use super::values::{ByteCells, LONG, push_with_length};

/// Every record starts within the first 2^this bytes of its block.
pub(super) const OFFSET_BITS: u32 = 22;
/// What a record takes besides a short value.
pub(super) const HEAD_BYTES: usize = 3;

/// At least one record, in the order of their rows.
pub struct Block {
    pub first_row: u64,
    pub bytes: Buffer,
}

#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub row: u64,
    pub value: &'a [u8],
    /// Where the next record starts.
    end: usize,
}

impl Block {
    #[inline(always)]
    pub(super) fn record(&self, offset: usize) -> Record<'_> {
        let ([low, high, length], rest) = self.bytes[offset..].split_first_chunk().expect("a whole record");
        let value = if *length < LONG {
            &rest[..usize::from(*length)]
        } else {
            let (length, rest) = rest.split_first_chunk().expect("a whole record");
            &rest[..u64::from_le_bytes(*length) as usize]
        };
        let end = offset + HEAD_BYTES + if *length < LONG { 0 } else { 8 } + value.len();
        Record { row: self.first_row + u64::from(u16::from_le_bytes([*low, *high])), value, end }
    }

    /// Each record after its offset.
    pub(super) fn records(&self) -> impl Iterator<Item = (usize, Record<'_>)> {
        let at = |offset: usize| (offset < self.bytes.len()).then(|| (offset, self.record(offset)));
        std::iter::successors(at(0), move |(_, record)| at(record.end))
    }

    pub fn rows(&self) -> impl Iterator<Item = u64> {
        self.records().map(|(_, record)| record.row)
    }
}

/// The records of one chunk's keys.
#[derive(Default)]
pub struct Records {
    pub blocks: Vec<Block>,
    pub count: u64,
    /// An entry of a dictionary gets a record only for its first row. This is the first row that was so left out.
    pub first_repeat: Option<u64>,
}

impl Records {
    /// A row without a value gets no record.
    pub fn of(values: &KeyValues, first_row: u64) -> Self {
        let cells = ByteCells::of(values);
        let dictionary = match values {
            KeyValues::Bytes(bytes) => bytes.as_dictionary_opt::<Int32Type>(),
            KeyValues::Words(_) => None,
        };
        let mut is_used = vec![false; dictionary.map_or(0, |dictionary| dictionary.values().len())];
        let mut records = Self::default();
        let mut bytes = Vec::new();
        let mut start = 0;
        for row in 0..values.rows() {
            let Some(value) = cells.get(row) else { continue };
            if let Some(dictionary) = dictionary
                && std::mem::replace(&mut is_used[dictionary.keys().value(row) as usize], true)
            {
                records.first_repeat.get_or_insert(first_row + row as u64);
                continue;
            }
            if bytes.len() >> OFFSET_BITS > 0 || row - start > usize::from(u16::MAX) {
                records.close(first_row + start as u64, &mut bytes);
            }
            if bytes.is_empty() {
                start = row;
                // The other values are likely to be about as long, and a quarter more spares most reallocations.
                let likely = (values.rows() - row).saturating_mul(HEAD_BYTES + value.len() * 5 / 4);
                bytes.reserve(likely.min(1 << OFFSET_BITS));
            }
            bytes.extend_from_slice(&((row - start) as u16).to_le_bytes());
            push_with_length(&mut bytes, value);
            records.count += 1;
        }
        records.close(first_row + start as u64, &mut bytes);
        records
    }

    fn close(&mut self, first_row: u64, bytes: &mut Vec<u8>) {
        if !bytes.is_empty() {
            bytes.shrink_to_fit();
            self.blocks.push(Block { first_row, bytes: Buffer::from_vec(std::mem::take(bytes)) });
        }
    }
}
