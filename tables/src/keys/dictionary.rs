//! Codes for strings and binary values, through a dictionary of the smaller side.
//!
//! A string's code is the first row in which the smaller side has it. A string that only the larger side
//! has gets no code. Entries are compared byte for byte, so a collision of hashes never makes a match.
//!
//! The dictionary is split by hash into one shard for each thread, so that it is built without locks.

use std::collections::HashMap;

use ahash::RandomState;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, UInt64Array};
use arrow_schema::DataType;
use ljcoord_kernels::PerSide;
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

/// The first row of each string that belongs to one shard.
type Shard<'a> = HashMap<&'a [u8], u64, RandomState>;

/// The shard of each cell of a chunk.
type ShardNumbers = Vec<u8>;

pub(super) fn code(sides: PerSide<&[ArrayRef]>) -> PerSide<Codes> {
    let rows = sides.map(|chunks| chunks.iter().map(|chunk| chunk.len()).sum::<usize>());
    let smaller = if rows.s < rows.r { sides.s } else { sides.r };
    let hasher = RandomState::new();
    let shard_count = rayon::current_num_threads().min(256);
    let shard_of = |cell: &[u8]| (((hasher.hash_one(cell) >> 32) * shard_count as u64) >> 32) as u8;
    let numbers_of = |chunk| cells(chunk).map(|cell| cell.map_or(0, shard_of)).collect();
    let numbers: Vec<ShardNumbers> = smaller.par_iter().map(numbers_of).collect();
    let shards: Vec<_> =
        (0..shard_count).into_par_iter().map(|shard| build_shard(shard, smaller, &numbers)).collect();
    let code = |cell: &[u8]| shards[usize::from(shard_of(cell))].get(cell).copied();
    sides.map(|chunks| {
        let coded = chunks.par_iter().map(|chunk| cells(chunk).map(|cell| code(cell?)).collect());
        coded.collect::<Vec<UInt64Array>>().into()
    })
}

/// Goes through all of `chunks`, and enters the cells that `numbers` assigns to `shard`.
fn build_shard<'a>(shard: usize, chunks: &'a [ArrayRef], numbers: &[ShardNumbers]) -> Shard<'a> {
    let mut first_rows = Shard::with_hasher(RandomState::new());
    for ((cell, &number), row) in chunks.iter().flat_map(cells).zip(numbers.iter().flatten()).zip(0u64..) {
        if let Some(cell) = cell.filter(|_| usize::from(number) == shard) {
            first_rows.entry(cell).or_insert(row);
        }
    }
    first_rows
}
