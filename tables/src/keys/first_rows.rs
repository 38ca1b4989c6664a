//! One node's own index from each key value of a small table to the first row that has it.
//!
//! Words that lie close together index an array directly. Other values go into hash tables, which are split
//! by hash into shards, so that each is built by one thread and within its cache. A value of up to eight
//! bytes lies in its entry, and a longer one is compared byte for byte, so a collision never makes a match.

use std::hash::BuildHasher;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use hashbrown::HashTable;
use rayon::prelude::*;

use super::KeyValues;
use super::groups::{Groups, NO_ROW};
use super::values::ByteCells;

pub(super) enum FirstRows {
    /// The first row of each word from `least` on.
    Direct { least: u64, rows: Vec<u32> },
    /// A power of two of shards.
    Hashed(Vec<Shard>),
}

struct Seeds {
    of_bytes: foldhash::fast::FixedState,
    of_words: u64,
}

/// They are new in each process, so no fixed input can make its keys collide.
static SEEDS: LazyLock<Seeds> = LazyLock::new(|| {
    let random = std::hash::RandomState::new();
    Seeds {
        of_bytes: foldhash::fast::FixedState::with_seed(random.hash_one(0)),
        of_words: random.hash_one(1),
    }
});

/// A value, ready to be looked up.
#[derive(Clone, Copy)]
struct Key<'a> {
    hash: u64,
    /// With the length, the whole of a short value. For a long one, its hash.
    word: u64,
    length: u32,
    /// A value of over eight bytes, or else nothing.
    long: &'a [u8],
}

impl<'a> Key<'a> {
    #[inline(always)]
    fn of_word(word: u64) -> Self {
        Self { hash: mixed(word), word, length: 8, long: &[] }
    }

    #[inline(always)]
    fn of_bytes(bytes: &'a [u8]) -> Self {
        let length = bytes.len();
        // Two pieces that may overlap cover every byte, and need no loop.
        let word = match (bytes.first_chunk(), bytes.last_chunk()) {
            _ if length > 8 => SEEDS.of_bytes.hash_one(bytes),
            (Some(&first), Some(&last)) => {
                u64::from(u32::from_le_bytes(first)) | u64::from(u32::from_le_bytes(last)) << 32
            }
            _ if length == 0 => 0,
            _ => u64::from(u32::from_le_bytes([bytes[0], bytes[length / 2], bytes[length - 1], 0])),
        };
        Self {
            hash: mixed(word),
            word,
            length: length.min(9) as u32,
            long: if length > 8 { bytes } else { &[] },
        }
    }

    /// The hash table takes a hash's lowest and highest bits, so shards go by those in the middle.
    #[inline(always)]
    fn shard(&self, shards: usize) -> usize {
        (self.hash >> 40) as usize & (shards - 1)
    }
}

#[inline(always)]
fn mixed(word: u64) -> u64 {
    let folded = |value: u64, factor: u64| {
        let product = u128::from(value) * u128::from(factor);
        product as u64 ^ (product >> 64) as u64
    };
    folded(folded(word ^ SEEDS.of_words, 0x9e37_79b9_7f4a_7c15), 0xd131_0ba6_98df_b5ad)
}

struct Entry {
    word: u64,
    first_row: u32,
    /// The length of a short value. For a long one, 9 plus its number among the shard's long values.
    tag: u32,
}

pub(super) struct Shard {
    entries: HashTable<Entry>,
    /// The long values, end to end.
    long_bytes: Vec<u8>,
    /// Where each long value starts, and then where the last ends.
    long_starts: Vec<usize>,
}

impl Shard {
    #[inline(always)]
    fn find(&self, key: Key) -> Option<u32> {
        let is_key = |entry: &Entry| {
            entry.word == key.word
                && match (entry.tag as usize).checked_sub(9) {
                    Some(at) => self.long_bytes[self.long_starts[at]..self.long_starts[at + 1]] == *key.long,
                    None => entry.tag == key.length,
                }
        };
        self.entries.find(key.hash, is_key).map(|entry| entry.first_row)
    }

    /// The first row of `key`, which is `row` if the key is new.
    fn enter(&mut self, key: Key, row: u32) -> u32 {
        if let Some(first_row) = self.find(key) {
            return first_row;
        }
        let mut tag = key.length;
        if !key.long.is_empty() {
            tag += self.long_starts.len() as u32 - 1;
            self.long_bytes.extend_from_slice(key.long);
            self.long_starts.push(self.long_bytes.len());
        }
        self.entries.insert_unique(key.hash, Entry { word: key.word, first_row: row, tag }, |entry| {
            mixed(entry.word)
        });
        row
    }
}

/// The rows of some chunks, to be taken shard by shard, and a number that is found for each.
struct ByShard<'a> {
    chunks: &'a [KeyValues],
    /// For each chunk, its rows that have a value, grouped by their shard.
    groups: Vec<Groups>,
    found: Vec<AtomicU32>,
}

impl<'a> ByShard<'a> {
    fn new(chunks: &'a [KeyValues], shards: usize) -> Self {
        let grouped = |chunk: &KeyValues| {
            let mut numbers = Vec::new();
            let number = |key: Key| key.shard(shards) as u32;
            chunk.map_into(
                &mut numbers,
                |word| number(Key::of_word(word)),
                |bytes| number(Key::of_bytes(bytes)),
            );
            Groups::new(&numbers, shards)
        };
        let rows: usize = chunks.iter().map(KeyValues::rows).sum();
        let found = (0..rows).into_par_iter().map(|_| AtomicU32::new(NO_ROW)).collect();
        Self { chunks, groups: chunks.par_iter().map(grouped).collect(), found }
    }

    /// Keeps what `find` gives for each key of a shard. It is told the key's row, in ascending order.
    #[inline(always)]
    fn visit(&self, shard: usize, mut find: impl FnMut(Key, usize) -> u32) {
        let mut first_of_chunk = 0;
        for (chunk, groups) in self.chunks.iter().zip(&self.groups) {
            let rows = groups.rows(shard as u32).iter().map(|&row| row as usize);
            let mut visit = |row: usize, key: Key| {
                let row = first_of_chunk + row;
                self.found[row].store(find(key, row), Relaxed);
            };
            match chunk {
                KeyValues::Words(words) => rows.for_each(|row| visit(row, Key::of_word(words.value(row)))),
                KeyValues::Bytes(bytes) => {
                    let cells = ByteCells::new(bytes);
                    rows.for_each(|row| visit(row, Key::of_bytes(cells.get(row).unwrap_or_default())));
                }
            }
            first_of_chunk += chunk.rows();
        }
    }

    fn into_found(self) -> Vec<u32> {
        self.found.into_iter().map(AtomicU32::into_inner).collect()
    }
}

impl FirstRows {
    /// The index of `chunks`, and for each of their rows the first row with the same value.
    ///
    /// # Panics
    ///
    /// If there are 2^32 - 1 rows or more.
    pub fn new(chunks: &[KeyValues]) -> (Self, Vec<u32>) {
        let rows: usize = chunks.iter().map(KeyValues::rows).sum();
        assert!(rows < NO_ROW as usize, "{rows} rows are too many for one index");
        Self::direct(chunks, rows).unwrap_or_else(|| Self::hashed(chunks, rows))
    }

    /// `None` unless the values are words whose array is small, or no larger than a hash table would be.
    fn direct(chunks: &[KeyValues], rows: usize) -> Option<(Self, Vec<u32>)> {
        let mut arrays = Vec::new();
        for chunk in chunks {
            let KeyValues::Words(words) = chunk else { return None };
            arrays.push(words);
        }
        let words = || arrays.iter().flat_map(|words| words.iter());
        let least = words().flatten().min()?;
        let span = words().flatten().max()? - least;
        if span > (8 * rows as u64).max(1 << 16) {
            return None;
        }
        let mut first_rows = vec![NO_ROW; span as usize + 1];
        let enter = |(word, row): (Option<u64>, u32)| {
            let Some(word) = word else { return NO_ROW };
            let first_row = &mut first_rows[(word - least) as usize];
            *first_row = row.min(*first_row);
            *first_row
        };
        let own = words().zip(0..).map(enter).collect();
        Some((Self::Direct { least, rows: first_rows }, own))
    }

    fn hashed(chunks: &[KeyValues], rows: usize) -> (Self, Vec<u32>) {
        const ROWS_PER_SHARD: usize = 1 << 15;
        let shards = (rows / ROWS_PER_SHARD).next_power_of_two().min(1 << 10);
        let by_shard = ByShard::new(chunks, shards);
        let build = |number: usize| {
            // A small table is kept sparse, so that few probes go past their first group of slots.
            let entries = HashTable::with_capacity((4 * rows).min(1 << 10));
            let mut shard = Shard { entries, long_bytes: Vec::new(), long_starts: vec![0] };
            by_shard.visit(number, |key, row| shard.enter(key, row as u32));
            shard
        };
        let shards = (0..shards).into_par_iter().map(build).collect();
        (Self::Hashed(shards), by_shard.into_found())
    }

    /// Makes `out` the first row that has the value of each row of `values`, or [`NO_ROW`].
    pub fn find(&self, values: &KeyValues, out: &mut Vec<u32>) {
        match self {
            Self::Direct { least, rows } => {
                let find =
                    |word: u64| rows.get(word.wrapping_sub(*least) as usize).copied().unwrap_or(NO_ROW);
                values.map_into(out, find, |_| unreachable!("one typing gives only words or only bytes"));
            }
            Self::Hashed(shards) => values.map_into(
                out,
                |word| find_in(shards, Key::of_word(word)),
                |bytes| find_in(shards, Key::of_bytes(bytes)),
            ),
        }
    }
}

#[inline(always)]
fn find_in(shards: &[Shard], key: Key) -> u32 {
    shards[key.shard(shards.len())].find(key).unwrap_or(NO_ROW)
}
