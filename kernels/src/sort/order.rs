//! Orders the model sort's predicted positions, by a radix sort that starts with the lowest digit.
//!
//! The passes move indexes and digits, not 16-byte tuples, so that they need little cache. A position has
//! three digits:
//!
//! ```text
//! |  high: up to 11 bits  |  low: as many bits  |  fine: 8 bits  |
//!
//! count the low and the high digits, in one pass
//! if the high digit's counts show that the keys crowd together:
//!     by_fine = (index, position) of each tuple, ordered by the fine digit
//! by_low    = (index, high digit) of each tuple, ordered by the low digit
//! positions = the index of each tuple, ordered by the high digit
//! ```
//!
//! # Invariants
//!
//! - Each pass is stable, so it keeps the order of the passes before it among equal digits.
//! - The result is a permutation of the indexes. If the fine pass is skipped, positions that differ only
//!   in that digit count as equal, and the caller is told so.
//! - There are at most [`MOST`] positions, so that an index and a digit fit in 32 bits.
//!
//! # Example
//!
//! With decimal digits, and no fine one:
//!
//! ```text
//! index         0       1       2       3
//! positions     31      12      30      11
//! by_low        (2, 3)  (0, 3)  (3, 1)  (1, 1)      their low digits are 0, 1, 1, 2
//! result        3       1       2       0           their positions are 11, 12, 30, 31
//! ```

use crate::grown;

/// The most bits of the high and of the low digit.
const DIGIT: u32 = 11;
/// The bits of the fine digit.
const FINE: u32 = 8;
const COUNTERS: usize = 1 << DIGIT;
/// The most positions that can be ordered, since an index shares a 32-bit word with one digit.
pub(super) const MOST: usize = 1 << (32 - DIGIT);

/// The bits of the high digit, and of the low one. Together they tell apart more than 64 positions for
/// each tuple, until they reach `DIGIT`.
fn digit_bits(len: usize) -> u32 {
    (len.ilog2() / 2 + 4).min(DIGIT)
}

/// The bits that positions of `len` tuples should have.
pub(super) fn position_bits(len: usize) -> u32 {
    2 * digit_bits(len) + FINE
}

pub(super) struct Orderer {
    /// The counters of the low digit's values, and those of the high digit's.
    counters: [[u32; COUNTERS]; 2],
    /// Index and position, in the order of the fine digit.
    by_fine: Vec<[u32; 2]>,
    /// Index and high digit, in the order of the low digit.
    by_low: Vec<u32>,
}

impl Orderer {
    pub(super) fn new() -> Self {
        Self { counters: [[0; COUNTERS]; 2], by_fine: Vec::new(), by_low: Vec::new() }
    }

    /// Replaces `positions`, of keys at most `span` apart, by the indexes that put them in order.
    /// Returns how many of their lowest bits that order ignores.
    #[inline(always)]
    pub(super) fn order(&mut self, positions: &mut [u32], span: u64) -> u32 {
        let len = positions.len();
        let bits = digit_bits(positions.len());
        let low = |position: u32| (position >> FINE & ((1 << bits) - 1)) as usize % COUNTERS;
        let high = |position: u32| (position >> (FINE + bits)) as usize % COUNTERS;
        let [lows, highs] = &mut self.counters;
        lows[..1 << bits].fill(0);
        highs[..1 << bits].fill(0);
        for &position in &*positions {
            lows[low(position)] += 1;
            highs[high(position)] += 1;
        }
        // How many tuples share the high digit of the average tuple; even keys give `len >> bits`.
        let crowd = highs[..1 << bits].iter().map(|&count| u64::from(count).pow(2)).sum::<u64>() / len as u64;
        let is_crowded = crowd > 4 * (len as u64 >> bits) + 16;
        let refine = is_crowded && span >> (2 * bits) > 0;
        running_totals(&mut lows[..1 << bits]);
        running_totals(&mut highs[..1 << bits]);

        let by_low = grown(&mut self.by_low, len);
        let mut place = |index: u32, position: u32| {
            by_low[take(&mut lows[low(position)])] = index << DIGIT | high(position) as u32;
        };
        if refine {
            order_by_fine(positions, grown(&mut self.by_fine, len));
            self.by_fine[..len].iter().for_each(|&[index, position]| place(index, position));
        } else {
            positions.iter().enumerate().for_each(|(index, &position)| place(index as u32, position));
        }
        if is_crowded {
            place_crowded(by_low, highs, positions);
        } else {
            for &word in &*by_low {
                positions[take(&mut highs[word as usize % COUNTERS])] = word >> DIGIT;
            }
        }
        if refine { 0 } else { FINE }
    }
}

/// The last pass, where few counters get most of the words. A CPU that has often seen a load depend on a
/// recent store makes it wait for the addresses of all earlier stores. So the places of a batch are taken
/// first, by a loop in which no address depends on a counter.
#[inline(always)]
fn place_crowded(by_low: &[u32], highs: &mut [u32; COUNTERS], indexes: &mut [u32]) {
    const BATCH: usize = 256;
    let mut places = [0u32; BATCH];
    for words in by_low.chunks(BATCH) {
        for (place, &word) in places.iter_mut().zip(words) {
            *place = take(&mut highs[word as usize % COUNTERS]) as u32;
        }
        for (&place, &word) in places.iter().zip(words) {
            indexes[place as usize] = word >> DIGIT;
        }
    }
}

#[inline(always)]
fn order_by_fine(positions: &[u32], out: &mut [[u32; 2]]) {
    let mut fines = [0; 1 << FINE];
    positions.iter().for_each(|&position| fines[position as usize % (1 << FINE)] += 1);
    running_totals(&mut fines);
    for (index, &position) in positions.iter().enumerate() {
        out[take(&mut fines[position as usize % (1 << FINE)])] = [index as u32, position];
    }
}

/// Turns each count into the sum of those before it.
#[inline(always)]
fn running_totals(counts: &mut [u32]) {
    let mut total = 0;
    counts.iter_mut().for_each(|count| total += std::mem::replace(count, total));
}

/// Returns a digit's next free place, and moves its counter on.
#[inline(always)]
fn take(next: &mut u32) -> usize {
    std::mem::replace(next, *next + 1) as usize
}
