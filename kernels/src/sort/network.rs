//! Tuples in vector registers, and the sorting networks on them.
//!
//! A *step* is two vectors of tuples, and a *block* has a step for each lane: 8 and 32 tuples with four lanes,
//! 16 and 128 with eight.

use crate::format::Format;
use crate::simd::{Isa, MOST_LANES};

/// A tuple for each lane.
#[derive(Clone, Copy)]
pub(super) struct Tuples<I: Isa, F> {
    isa: I,
    format: F,
    /// With their top bit flipped. Of packed tuples, these are the whole words.
    keys: I::Vector,
    /// Of packed tuples these are not used, and the compiler leaves out all work on them.
    rows: I::Vector,
}

impl<I: Isa, F: Format> Tuples<I, F> {
    #[inline(always)]
    pub fn load(isa: I, format: F, tuples: &[F::Tuple]) -> Self {
        let words = bytemuck::cast_slice(&tuples[..I::LANES]);
        let [keys, rows] =
            if format.packed().is_some() { [isa.load(words); 2] } else { isa.load_pairs(words) };
        Self { isa, format, keys: isa.flipped(keys), rows }
    }

    #[inline(always)]
    fn store(self, out: &mut [F::Tuple]) {
        let Self { isa, format, keys, rows } = self;
        let words = bytemuck::cast_slice_mut(&mut out[..I::LANES]);
        match format.packed() {
            Some(_) => isa.store(isa.flipped(keys), words),
            None => isa.store_pairs(isa.flipped(keys), rows, words),
        }
    }

    /// Writes a lane of `self` and one of `other` in turn.
    #[inline(always)]
    fn store_interleaved(self, other: Self, out: &mut [F::Tuple]) {
        let isa = self.isa;
        let words = bytemuck::cast_slice_mut(&mut out[..2 * I::LANES]);
        let [keys, other_keys] = [isa.flipped(self.keys), isa.flipped(other.keys)];
        match self.format.packed() {
            Some(_) => isa.store_pairs(keys, other_keys, words),
            None => isa.store_quads([keys, self.rows, other_keys, other.rows], words),
        }
    }

    #[inline(always)]
    fn reversed(self) -> Self {
        Self { keys: self.isa.reversed(self.keys), rows: self.isa.reversed(self.rows), ..self }
    }

    #[inline(always)]
    fn pair(self, keys: [I::Vector; 2], rows: [I::Vector; 2]) -> [Self; 2] {
        [Self { keys: keys[0], rows: rows[0], ..self }, Self { keys: keys[1], rows: rows[1], ..self }]
    }

    #[inline(always)]
    fn transpose(self, distance: usize, other: Self) -> [Self; 2] {
        let isa = self.isa;
        self.pair(
            isa.transpose(distance, self.keys, other.keys),
            isa.transpose(distance, self.rows, other.rows),
        )
    }

    /// The lesser and the greater of each lane, and how many lanes have swapped. Equal keys do not swap.
    #[inline(always)]
    fn exchange_stably(self, other: Self) -> ([Self; 2], usize) {
        let isa = self.isa;
        // Without its row, a word exceeds another just if its key does.
        let key_bits = self.format.packed().map_or(u64::MAX, |packed| !packed.row_mask());
        let swap = isa.greater(isa.and(self.keys, isa.splat(key_bits)), other.keys);
        let both =
            self.pair(isa.swap_if(swap, self.keys, other.keys), isa.swap_if(swap, self.rows, other.rows));
        (both, isa.bits(swap).count_ones() as usize)
    }

    /// The lesser and the greater of each lane. Equal keys may swap, so packed tuples compare as whole words.
    #[inline(always)]
    fn exchange(self, other: Self) -> [Self; 2] {
        match self.format.packed() {
            Some(_) => self.pair(self.isa.min_and_max(self.keys, other.keys), [self.rows; 2]),
            None => self.exchange_stably(other).0,
        }
    }
}

/// The outcome of the first level of a bitonic merge of two sorted steps.
pub(super) struct Halves<I: Isa, F> {
    /// The lesser and the greater half of the tuples, each a bitonic sequence.
    pub least: [Tuples<I, F>; 2],
    pub greatest: [Tuples<I, F>; 2],
    /// The number of tuples that have changed sides.
    pub swapped: usize,
}

#[inline(always)]
pub(super) fn halve<I: Isa, F: Format>(isa: I, format: F, a: &[F::Tuple], b: &[F::Tuple]) -> Halves<I, F> {
    let [a_front, a_back] = [Tuples::load(isa, format, a), Tuples::load(isa, format, &a[I::LANES..])];
    let [b_front, b_back] = [Tuples::load(isa, format, b), Tuples::load(isa, format, &b[I::LANES..])];
    let (front, front_swaps) = a_front.exchange_stably(b_back.reversed());
    let (back, back_swaps) = a_back.exchange_stably(b_front.reversed());
    Halves { least: [front[0], back[0]], greatest: [front[1], back[1]], swapped: front_swaps + back_swaps }
}

/// The other levels of the merge, which sort a bitonic step by comparing at ever smaller distances. With four
/// lanes, `x` and `y` hold these places of the sequence: 0123 and 4567, then 0145 and 2367, then 0246 and 1357.
#[inline(always)]
pub(super) fn sort_bitonic<I: Isa, F: Format>([x, y]: [Tuples<I, F>; 2], out: &mut [F::Tuple]) {
    let [mut x, mut y] = x.exchange(y);
    for distance in [4, 2, 1] {
        if distance < I::LANES {
            [x, y] = x.transpose(distance, y);
            [x, y] = x.exchange(y);
        }
    }
    x.store_interleaved(y, out);
}

/// A block as a table, whose columns are the lanes.
pub(super) struct Columns<I: Isa, F>([Tuples<I, F>; 2 * MOST_LANES]);

impl<I: Isa, F: Format> Columns<I, F> {
    /// Sorts each column, by Batcher's odd-even merge sort.
    #[inline(always)]
    pub fn sorted(isa: I, format: F, block: &[F::Tuple]) -> Self {
        let mut rows = [Tuples::load(isa, format, block); 2 * MOST_LANES];
        for row in 1..2 * I::LANES {
            rows[row] = Tuples::load(isa, format, &block[row * I::LANES..]);
        }
        macro_rules! network {
            ($($a:literal $b:literal),*) => { $([rows[$a], rows[$b]] = rows[$a].exchange(rows[$b]);)* };
        }
        network!(0 1, 2 3, 0 2, 1 3, 1 2, 4 5, 6 7, 4 6, 5 7, 5 6, 0 4, 1 5, 2 6, 3 7, 2 4, 3 5, 1 2, 3 4, 5 6);
        if const { I::LANES == 8 } {
            network!(8 9, 10 11, 8 10, 9 11, 9 10, 12 13, 14 15, 12 14, 13 15, 13 14);
            network!(8 12, 9 13, 10 14, 11 15, 10 12, 11 13, 9 10, 11 12, 13 14);
            network!(0 8, 1 9, 2 10, 3 11, 4 12, 5 13, 6 14, 7 15, 4 8, 5 9, 6 10, 7 11);
            network!(2 4, 3 5, 6 8, 7 9, 10 12, 11 13, 1 2, 3 4, 5 6, 7 8, 9 10, 11 12, 13 14);
        }
        Self(rows)
    }

    /// Writes one column after the other, by transposing the upper and the lower square of the table.
    #[inline(always)]
    pub fn store(self, out: &mut [F::Tuple]) {
        let Self(mut rows) = self;
        for distance in [1, 2, 4] {
            for row in 0..2 * I::LANES {
                if distance < I::LANES && row & distance == 0 {
                    [rows[row], rows[row + distance]] = rows[row].transpose(distance, rows[row + distance]);
                }
            }
        }
        for column in 0..I::LANES {
            rows[column].store(&mut out[2 * column * I::LANES..]);
            rows[I::LANES + column].store(&mut out[(2 * column + 1) * I::LANES..]);
        }
    }
}
