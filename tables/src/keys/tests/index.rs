//! The shared index, against a map from each key to its first row.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arrow_array::{BinaryArray, DictionaryArray, Int32Array, UInt64Array};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use crate::ABSENT;
use crate::keys::{Block, KeyHash, KeyIndex, KeyValues, Records};

pub struct Indexed {
    blocks: Vec<Block>,
    slots: Vec<AtomicU64>,
    hash: KeyHash,
    first_repeat: Option<u64>,
}

impl Indexed {
    /// Inserts the last blocks first, so that earlier rows have to displace later ones.
    pub fn new(chunks: &[KeyValues], hash_bits: u32) -> Self {
        let mut row = 0;
        let of_chunk = |chunk: &KeyValues| {
            row += chunk.rows() as u64;
            Records::of(chunk, row - chunk.rows() as u64)
        };
        let records: Vec<_> = chunks.iter().map(of_chunk).collect();
        let slots = KeyIndex::slots_for(records.iter().map(|records| records.count).sum());
        let mut indexed = Self {
            first_repeat: records.iter().find_map(|records| records.first_repeat),
            blocks: records.into_iter().flat_map(|records| records.blocks).collect(),
            slots: (0..slots).map(|_| AtomicU64::new(0)).collect(),
            hash: KeyHash::random(hash_bits),
        };
        let index = indexed.view();
        let repeat =
            (0..indexed.blocks.len()).into_par_iter().rev().filter_map(|block| index.insert(block)).min();
        indexed.first_repeat = repeat.into_iter().chain(indexed.first_repeat).min();
        indexed
    }

    pub fn view(&self) -> KeyIndex<'_> {
        KeyIndex::new(&self.blocks, &self.slots, self.hash)
    }
}

type Keys = [Option<Vec<u8>>];

fn plain(keys: &Keys) -> KeyValues {
    KeyValues::Bytes(Arc::new(keys.iter().cloned().collect::<BinaryArray>()))
}

fn with_dictionary(keys: &Keys) -> KeyValues {
    let mut entries: Vec<_> = keys.iter().flatten().collect();
    entries.sort();
    entries.dedup();
    let index = |key: &Option<Vec<u8>>| Some(entries.binary_search(&key.as_ref()?).unwrap() as i32);
    let indexes: Int32Array = keys.iter().map(index).collect();
    KeyValues::Bytes(Arc::new(DictionaryArray::new(
        indexes,
        Arc::new(BinaryArray::from_iter_values(&entries)),
    )))
}

fn check(keys: &Keys, probes: &Keys, chunk_rows: usize, hash_bits: u32) {
    let mut first_rows = HashMap::new();
    let mut first_repeat = None;
    for (key, row) in keys.iter().zip(0..).filter(|(key, _)| key.is_some()) {
        if *first_rows.entry(key).or_insert(row) != row {
            first_repeat.get_or_insert(row);
        }
    }
    let expected: Vec<_> = probes.iter().map(|key| first_rows.get(key).copied().unwrap_or(ABSENT)).collect();
    for values in [plain, with_dictionary] {
        let indexed = Indexed::new(&keys.chunks(chunk_rows).map(values).collect::<Vec<_>>(), hash_bits);
        assert_eq!(indexed.first_repeat, first_repeat);
        assert_eq!(indexed.view().find(&values(probes)), expected);
    }
}

#[test]
fn each_key_is_found_at_its_first_row_however_few_bits_the_hash_has() {
    for seed in 0..200 {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let distinct = [3, 200, 100_000][seed as usize % 3];
        // The keys of one length differ only at their end, and some lengths are around that of the long form.
        let mut keys = |most: usize| -> Vec<_> {
            let rows = random.random_range(0..most);
            let mut key = || {
                let number: u32 = random.random_range(0..distinct);
                let length = [0, 2, 40, 250, 251, 252][number as usize % 6];
                let key = if number == 0 {
                    Vec::new()
                } else {
                    [vec![0; length], number.to_be_bytes().into()].concat()
                };
                random.random_bool(0.9).then_some(key)
            };
            (0..rows).map(|_| key()).collect()
        };
        let indexed = keys(300);
        let probes = [keys(200), indexed.clone()].concat();
        check(&indexed, &probes, 1 + seed as usize % 90, [0, 2, 64, 64][seed as usize % 4]);
    }
}

#[test]
fn keys_of_a_megabyte_and_very_many_rows_take_several_blocks() {
    let long = |last: u8| Some([vec![7; 1 << 20], vec![last]].concat());
    let keys: Vec<_> = (0..11).chain([9]).map(long).collect();
    assert_eq!(Records::of(&plain(&keys), 0).blocks.len(), 3);
    check(&keys, &[long(10), long(11), long(0), long(9)], 12, 1);

    let words = KeyValues::Words(UInt64Array::from_iter_values((0..150_000).map(|row| row * row)));
    let indexed = Indexed::new(std::slice::from_ref(&words), 64);
    assert_eq!((indexed.blocks.len(), indexed.first_repeat), (3, None));
    assert!(indexed.view().find(&words).into_iter().eq(0..150_000));
}
