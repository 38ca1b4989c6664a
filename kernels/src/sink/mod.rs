//! Where a join kernel puts its matches: a count, or row pairs in bounded batches.

mod pick;

use serde::{Deserialize, Serialize};

use crate::simd::{MOST_LANES, Simd};

/// Receives matches as the payloads of the R and the S tuple.
pub trait Sink {
    /// One match, of row `r` of R with row `s` of S.
    fn pair(&mut self, r: u64, s: u64);

    /// A pair that counts only if `hit`. Counting does this without a branch.
    #[inline(always)]
    fn pair_if(&mut self, hit: bool, r: u64, s: u64) {
        if hit {
            self.pair(r, s);
        }
    }

    /// Every row of `r` with every row of `s`. Counting takes the sum of the lengths, not the product.
    #[inline]
    fn cross(&mut self, r: impl Iterator<Item = u64>, s: impl Iterator<Item = u64> + Clone) {
        r.for_each(|r| s.clone().for_each(|s| self.pair(r, s)));
    }

    /// Every row of `r` with the one row `s`. Counting reads only `summary`, which must describe `r`.
    #[inline]
    fn summarised(&mut self, summary: Summary, r: impl Iterator<Item = u64>, s: u64) {
        let _ = summary;
        r.for_each(|r| self.pair(r, s));
    }
}

/// How many rows share a key, and the sum of their payloads mod 2^64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub count: u64,
    pub sum: u64,
}

impl Summary {
    #[inline]
    pub fn of(rows: impl Iterator<Item = u64>) -> Self {
        rows.fold(Self::default(), |all, row| Self { count: all.count + 1, sum: all.sum.wrapping_add(row) })
    }
}

/// The answer of a counting join.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// It stops growing at [`Tally::TOO_MANY`], so that it never wraps around.
    pub matches: u64,
    /// The sum of `r.payload * s.payload` over the matches, mod 2^64.
    pub checksum: u64,
}

impl Tally {
    /// A count of this or more is not exact. Two relations of 2^32 rows with one key get there.
    ///
    /// Single pairs are added without a check. The room above this takes 2^48 of them, which is more than a
    /// thread lists in days.
    pub const TOO_MANY: u64 = u64::MAX << 48;

    /// Adds every match of the rows `r` with the rows `s`. Their products sum to the product of the two
    /// sums.
    #[inline(always)]
    fn add_product(&mut self, r: Summary, s: Summary) {
        *self += Self { matches: r.count.saturating_mul(s.count), checksum: r.sum.wrapping_mul(s.sum) };
    }

    /// Adds every match of the rows `r` with the one row `s`, without a check. It is for a tally that starts
    /// at zero and takes at most 2^16 probes, which cannot overflow it.
    #[inline(always)]
    pub(crate) fn add_probe(&mut self, r: Summary, s: u64) {
        self.matches += r.count;
        self.checksum = self.checksum.wrapping_add(r.sum.wrapping_mul(s));
    }
}

impl std::ops::AddAssign for Tally {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        self.matches = self.matches.saturating_add(other.matches).min(Self::TOO_MANY);
        self.checksum = self.checksum.wrapping_add(other.checksum);
    }
}

impl std::iter::Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut total = Self::default();
        parts.for_each(|part| total += part);
        total
    }
}

impl Sink for Tally {
    #[inline(always)]
    fn pair(&mut self, r: u64, s: u64) {
        self.pair_if(true, r, s);
    }

    #[inline(always)]
    fn pair_if(&mut self, hit: bool, r: u64, s: u64) {
        self.matches += u64::from(hit);
        self.checksum = self.checksum.wrapping_add(r.wrapping_mul(s) & u64::from(hit).wrapping_neg());
    }

    #[inline]
    fn cross(&mut self, r: impl Iterator<Item = u64>, s: impl Iterator<Item = u64> + Clone) {
        self.add_product(Summary::of(r), Summary::of(s));
    }

    #[inline(always)]
    fn summarised(&mut self, summary: Summary, _: impl Iterator<Item = u64>, s: u64) {
        self.add_product(summary, Summary { count: 1, sum: s });
    }
}

/// The row numbers of a match: R's, then S's.
pub type Pair = [u64; 2];

/// Lists the matches, and hands them on in batches of at most [`Pairs::BATCH`].
///
/// A kernel writes a *candidate* for every probe, hit or not, and the hits are picked out later. If the
/// place of a store depended on a hit, the CPU would have to finish each probe before it began the next.
pub struct Pairs<'a> {
    /// Whether `pair` is given the row of S first.
    pub swapped: bool,
    /// The waiting candidates' rows of R and of S.
    rows: [[u64; CANDIDATES + GROUP]; 2],
    /// For each waiting candidate, 1 if it is a match and otherwise 0.
    hits: [u64; CANDIDATES + GROUP],
    candidates: usize,
    batch: Batch<'a>,
}

/// The matches that have not been delivered yet.
struct Batch<'a> {
    simd: Simd,
    pairs: Box<[Pair; Pairs::BATCH]>,
    len: usize,
    /// Includes the batches before this one.
    tally: Tally,
    deliver: &'a mut dyn FnMut(&[Pair]),
}

/// The number of candidates at which the hits are picked out.
const CANDIDATES: usize = 128;
/// The most candidates that are added at once.
const GROUP: usize = MOST_LANES;

impl<'a> Pairs<'a> {
    /// A batch is small enough to leave the cache to the join.
    pub const BATCH: usize = 1 << 12;

    pub fn new(simd: Simd, deliver: &'a mut dyn FnMut(&[Pair])) -> Self {
        let pairs = Box::new([[0; 2]; Self::BATCH]);
        Self {
            swapped: false,
            rows: [[0; CANDIDATES + GROUP]; 2],
            hits: [0; CANDIDATES + GROUP],
            candidates: 0,
            batch: Batch { simd, pairs, len: 0, tally: Tally::default(), deliver },
        }
    }

    /// Hands on the last batch, and returns the tally of all batches.
    pub fn finish(mut self) -> Tally {
        self.flush();
        self.batch.tally
    }

    /// Delivers all pairs so far, if there are any.
    pub fn flush(&mut self) {
        self.pick_hits();
        self.batch.deliver();
    }

    /// Adds the pair of each lane whose `hits` is 1 and not 0.
    #[inline(always)]
    pub(crate) fn pairs_if(&mut self, hits: &[u64], r: &[u64], s: &[u64]) {
        let start = self.candidates % CANDIDATES;
        let end = start + hits.len();
        self.rows[usize::from(self.swapped)][start..end].copy_from_slice(r);
        self.rows[usize::from(!self.swapped)][start..end].copy_from_slice(s);
        self.hits[start..end].copy_from_slice(hits);
        self.candidates = end;
        if end >= CANDIDATES {
            self.pick_hits();
        }
    }

    /// Adds the pair at each index whose count is just 1, ahead of any candidates that are waiting. There are
    /// at most [`BATCH`](Self::BATCH) indexes.
    pub(crate) fn singles(&mut self, counts: &[u64], r: &[u64], s: &[u64]) {
        self.batch.add_singles(counts, if self.swapped { [s, r] } else { [r, s] });
    }

    #[cold]
    fn pick_hits(&mut self) {
        let count = std::mem::take(&mut self.candidates);
        self.batch.add_singles(&self.hits[..count], [&self.rows[0][..count], &self.rows[1][..count]]);
    }
}

impl Batch<'_> {
    fn add_singles(&mut self, counts: &[u64], [r, s]: [&[u64]; 2]) {
        if self.len + counts.len() > Pairs::BATCH {
            self.deliver();
        }
        let picked = pick::singles(self.simd, counts, r, s, &mut self.pairs[self.len..]);
        self.len += picked.matches as usize;
        self.tally += picked;
    }

    fn deliver(&mut self) {
        if self.len > 0 {
            (self.deliver)(&self.pairs[..std::mem::take(&mut self.len)]);
        }
    }
}

impl Sink for Pairs<'_> {
    #[inline(always)]
    fn pair(&mut self, r: u64, s: u64) {
        self.pair_if(true, r, s);
    }

    #[inline(always)]
    fn pair_if(&mut self, hit: bool, r: u64, s: u64) {
        self.pairs_if(&[u64::from(hit)], &[r], &[s]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_is_exact_up_to_its_limit_and_never_wraps() {
        let rows = |count| Summary { count, sum: 0 };
        let mut tally = Tally::default();
        tally.add_product(rows(1 << 32), rows((1 << 31) + 1));
        assert_eq!(tally.matches, (1 << 63) + (1 << 32));
        assert_eq!([tally, tally].into_iter().sum::<Tally>().matches, Tally::TOO_MANY);
        tally.add_product(rows(1 << 32), rows(1 << 32));
        tally.pair(1, 1);
        tally.summarised(rows(1 << 50), std::iter::empty(), 0);
        assert_eq!(tally.matches, Tally::TOO_MANY);
    }
}
