//! Turns keys of bytes into the words that the engine joins, without two of them merging.
//!
//! Codes mean something only within one call. Every value of the side with fewer rows has one, and a value
//! that only the other side has is NULL. Keys that are words already stay as they are.

use arrow_array::UInt64Array;
use arrow_buffer::{BooleanBuffer, NullBuffer};
use ljcoord_kernels::{PerSide, Side};
use rayon::prelude::*;

use super::KeyValues;
use super::first_rows::FirstRows;
use super::groups::NO_ROW;
use super::values::ByteCells;

/// A code below 2^32 for each row: the first row in which the smaller side has its value. That side has
/// at most [`super::Lookup::MOST_ROWS`] rows. Runs on the current rayon pool.
pub fn code(sides: PerSide<&[KeyValues]>) -> PerSide<Vec<UInt64Array>> {
    if let Some(words) = as_words(sides) {
        return words;
    }
    let smaller = smaller(sides);
    let (index, own) = FirstRows::new(sides[smaller]);
    let look_up = |firsts: &mut Vec<u32>, chunk: &KeyValues| {
        index.find(chunk, firsts);
        widened(firsts)
    };
    PerSide::from_fn(|side| match side == smaller {
        true => by_chunk(&own, sides[side]),
        false => match index.find_by_shard(sides[side]) {
            Some(firsts) => by_chunk(&firsts, sides[side]),
            None => sides[side].par_iter().map_init(Vec::new, look_up).collect(),
        },
    })
}

/// Cuts the codes of all rows into those of each chunk.
fn by_chunk(mut firsts: &[u32], chunks: &[KeyValues]) -> Vec<UInt64Array> {
    let own = |chunk: &KeyValues| firsts.split_off(..chunk.rows()).expect("a code for each row");
    chunks.iter().map(own).collect::<Vec<_>>().into_par_iter().map(widened).collect()
}

/// As [`code`], but slower and in the order of the bytes: a code is a value's rank in the smaller side.
pub fn rank(sides: PerSide<&[KeyValues]>) -> PerSide<Vec<UInt64Array>> {
    fn cells(chunk: &KeyValues) -> impl Iterator<Item = Option<&[u8]>> {
        let KeyValues::Bytes(bytes) = chunk else {
            unreachable!("one typing gives only words or only bytes")
        };
        let cells = ByteCells::new(bytes);
        (0..chunk.rows()).map(move |row| cells.get(row))
    }
    if let Some(words) = as_words(sides) {
        return words;
    }
    let mut distinct: Vec<_> = sides[smaller(sides)].iter().flat_map(cells).flatten().collect();
    distinct.par_sort_unstable();
    distinct.dedup();
    let rank = |cell: Option<&[u8]>| distinct.binary_search(&cell?).ok().map(|rank| rank as u64);
    sides.map(|chunks| chunks.par_iter().map(|chunk| cells(chunk).map(rank).collect()).collect())
}

fn as_words(sides: PerSide<&[KeyValues]>) -> Option<PerSide<Vec<UInt64Array>>> {
    let words = |chunk: &KeyValues| match chunk {
        KeyValues::Words(words) => Ok(words.clone()),
        KeyValues::Bytes(_) => Err(()),
    };
    PerSide::try_from_fn(|side| sides[side].iter().map(words).collect()).ok()
}

fn smaller(sides: PerSide<&[KeyValues]>) -> Side {
    let rows = sides.map(|chunks| chunks.iter().map(KeyValues::rows).sum::<usize>());
    if rows.s < rows.r { Side::S } else { Side::R }
}

fn widened(firsts: &[u32]) -> UInt64Array {
    let valid = NullBuffer::new(BooleanBuffer::collect_bool(firsts.len(), |row| firsts[row] != NO_ROW));
    let codes = firsts.iter().map(|&first| u64::from(first)).collect();
    UInt64Array::new(codes, Some(valid).filter(|valid| valid.null_count() > 0))
}
