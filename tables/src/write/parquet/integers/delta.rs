//! The encoding `DELTA_BINARY_PACKED`.
//!
//! A page has its first value, then blocks of the differences between neighbours. A block has its least
//! difference, and four miniblocks that each pack what is left of theirs at one width. All arithmetic wraps.

use super::Integer;
use crate::write::parquet::bits::{self, PACKED, varint, zigzag};

const MINIBLOCKS: usize = 4;
pub(super) const LONGEST_BLOCK: usize = 256;

pub(super) fn encode<T: Integer>(values: &[T], page: &mut Vec<u8>) {
    for number in [T::BLOCK, MINIBLOCKS, values.len()] {
        varint(number as u64, page);
    }
    varint(zigzag(values.first().copied().unwrap_or_default().into()), page);
    for first in (1..values.len()).step_by(T::BLOCK) {
        encode_block(&values[first - 1..values.len().min(first + T::BLOCK)], page);
    }
}

/// Encodes the differences of `values`, which start with the last value of the block before.
fn encode_block<T: Integer>(values: &[T], page: &mut Vec<u8>) {
    let differences = values[1..].iter().zip(values).map(|(&value, &before)| value.minus(before));
    let least = differences.clone().fold(values[1].minus(values[0]), T::min);
    let mut rests = [T::Unsigned::default(); LONGEST_BLOCK];
    let rests = &mut rests[..T::BLOCK];
    rests
        .iter_mut()
        .zip(differences)
        .for_each(|(rest, difference)| *rest = difference.minus(least).unsigned());

    varint(zigzag(least.into()), page);
    let widths_start = page.len();
    page.extend_from_slice(&[0; MINIBLOCKS]);
    // A miniblock past the last value has only zeros, so it gets the width 0 and no bytes.
    for (at, miniblock) in rests.chunks_exact(T::BLOCK / MINIBLOCKS).enumerate() {
        let width =
            bits::width_of(miniblock.iter().fold(T::Unsigned::default(), |all, &rest| all | rest).into());
        page[widths_start + at] = width as u8;
        miniblock.as_chunks::<PACKED>().0.iter().for_each(|rests| bits::pack(rests, width, page));
    }
}
