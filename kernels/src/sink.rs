//! Where a join kernel puts its matches: a count, or row pairs in bounded batches.

use serde::{Deserialize, Serialize};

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
    pub matches: u64,
    /// The sum of `r.payload * s.payload` over the matches, mod 2^64.
    pub checksum: u64,
}

impl Tally {
    /// Adds every match of the rows `r` with the rows `s`. Their products sum to the product of the two
    /// sums.
    #[inline(always)]
    fn add_product(&mut self, r: Summary, s: Summary) {
        self.matches += r.count * s.count;
        self.checksum = self.checksum.wrapping_add(r.sum.wrapping_mul(s.sum));
    }
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.matches += other.matches;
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
pub struct Pairs<'a> {
    /// Whether `pair` is given the row of S first.
    pub swapped: bool,
    batch: Vec<Pair>,
    tally: Tally,
    deliver: &'a mut dyn FnMut(&[Pair]),
}

impl<'a> Pairs<'a> {
    pub const BATCH: usize = 1 << 16;

    pub fn new(deliver: &'a mut dyn FnMut(&[Pair])) -> Self {
        Self { swapped: false, batch: Vec::new(), tally: Tally::default(), deliver }
    }

    /// Hands on the last batch, and returns the tally of all batches.
    pub fn finish(mut self) -> Tally {
        self.flush();
        self.tally
    }

    /// Delivers the pairs of the present batch, if there are any.
    #[cold]
    pub fn flush(&mut self) {
        if !self.batch.is_empty() {
            (self.deliver)(&self.batch);
            self.batch.clear();
        }
    }
}

impl Sink for Pairs<'_> {
    #[inline]
    fn pair(&mut self, r: u64, s: u64) {
        self.tally.pair(r, s);
        self.batch.push(if self.swapped { [s, r] } else { [r, s] });
        if self.batch.len() == Self::BATCH {
            self.flush();
        }
    }
}
