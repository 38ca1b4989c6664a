//! Codes for strings. A hash only finds the place to look: the bytes decide.

use std::collections::HashMap;

use ahash::RandomState;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, UInt64Array};
use arrow_schema::DataType;
use rayon::prelude::*;

use super::codes::Codes;

fn cells(array: &ArrayRef) -> Box<dyn Iterator<Item = Option<&[u8]>> + '_> {
    match array.data_type() {
        DataType::Binary => Box::new(array.as_binary::<i32>().iter()),
        DataType::LargeBinary => Box::new(array.as_binary::<i64>().iter()),
        DataType::FixedSizeBinary(_) => Box::new(array.as_fixed_size_binary().iter()),
        _ => Box::new(super::column::strings(array).map(|cell| cell.map(str::as_bytes))),
    }
}

/// A string's code is the first row in which the smaller side has it.
pub(super) fn code(sides: [&[ArrayRef]; 2]) -> [Codes; 2] {
    let rows = sides.map(|chunks| chunks.iter().map(|chunk| chunk.len()).sum::<usize>());
    let smaller = sides[usize::from(rows[1] < rows[0])];
    // Each thread builds the part of the dictionary for its own share of the strings.
    let (spread, shares) = (RandomState::new(), rayon::current_num_threads().min(256));
    let share_of = |cell: &[u8]| (((spread.hash_one(cell) >> 32) * shares as u64) >> 32) as u8;
    let owners = |chunk| cells(chunk).map(|cell| cell.map_or(0, share_of)).collect();
    let owners: Vec<Vec<u8>> = smaller.par_iter().map(owners).collect();
    let build = |share: usize| {
        let mut dictionary = HashMap::with_hasher(RandomState::new());
        for ((cell, &owner), row) in smaller.iter().flat_map(cells).zip(owners.iter().flatten()).zip(0u64..) {
            if let Some(cell) = cell.filter(|_| usize::from(owner) == share) {
                dictionary.entry(cell).or_insert(row);
            }
        }
        dictionary
    };
    let dictionaries: Vec<_> = (0..shares).into_par_iter().map(build).collect();
    let code = |cell: &[u8]| dictionaries[usize::from(share_of(cell))].get(cell).copied();
    sides.map(|chunks| {
        let coded = chunks.par_iter().map(|chunk| cells(chunk).map(|cell| code(cell?)).collect());
        coded.collect::<Vec<UInt64Array>>().into()
    })
}
