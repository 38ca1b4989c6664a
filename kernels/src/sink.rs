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
///
/// A kernel writes a *candidate* for every probe, hit or not, and the hits are picked out later. If the
/// place of a store depended on a hit, the CPU would have to finish each probe before it began the next.
pub struct Pairs<'a> {
    /// Whether `pair` is given the row of S first.
    pub swapped: bool,
    /// The candidates' rows of R and of S.
    rows: [[u64; CANDIDATES + GROUP]; 2],
    /// For each candidate, 1 if it is a match and otherwise 0.
    hits: [u64; CANDIDATES + GROUP],
    candidates: usize,
    batch: Box<[Pair; Pairs::BATCH]>,
    len: usize,
    tally: Tally,
    deliver: &'a mut dyn FnMut(&[Pair]),
}

/// The number of candidates at which the hits are picked out.
const CANDIDATES: usize = 128;
/// The most candidates that are added at once.
const GROUP: usize = 4;

impl<'a> Pairs<'a> {
    /// A batch is small enough to leave the cache to the join.
    pub const BATCH: usize = 1 << 12;

    pub fn new(deliver: &'a mut dyn FnMut(&[Pair])) -> Self {
        Self {
            swapped: false,
            rows: [[0; CANDIDATES + GROUP]; 2],
            hits: [0; CANDIDATES + GROUP],
            candidates: 0,
            batch: Box::new([[0; 2]; Self::BATCH]),
            len: 0,
            tally: Tally::default(),
            deliver,
        }
    }

    /// Hands on the last batch, and returns the tally of all batches.
    pub fn finish(mut self) -> Tally {
        self.flush();
        self.tally
    }

    /// Delivers all pairs so far, if there are any.
    pub fn flush(&mut self) {
        self.pick_hits();
        self.deliver_batch();
    }

    /// Adds the pair of each lane whose `hits` is 1 and not 0.
    #[inline(always)]
    pub(crate) fn pairs_if<const LANES: usize>(
        &mut self,
        hits: [u64; LANES],
        r: [u64; LANES],
        s: [u64; LANES],
    ) {
        const { assert!(LANES <= GROUP) };
        let start = self.candidates % CANDIDATES;
        self.rows[usize::from(self.swapped)][start..start + LANES].copy_from_slice(&r);
        self.rows[usize::from(!self.swapped)][start..start + LANES].copy_from_slice(&s);
        self.hits[start..start + LANES].copy_from_slice(&hits);
        self.candidates = start + LANES;
        if start + LANES >= CANDIDATES {
            self.pick_hits();
        }
    }

    #[cold]
    fn pick_hits(&mut self) {
        let count = std::mem::take(&mut self.candidates);
        let batch = &mut *self.batch;
        let mut len = self.len;
        let mut checksum = self.tally.checksum;
        for ((&hit, &r), &s) in self.hits[..count].iter().zip(&self.rows[0]).zip(&self.rows[1]) {
            batch[len % Self::BATCH] = [r, s];
            len += hit as usize;
            checksum = checksum.wrapping_add(r.wrapping_mul(s) & hit.wrapping_neg());
        }
        self.tally = Tally { matches: self.tally.matches + (len - self.len) as u64, checksum };
        self.len = len;
        if len + CANDIDATES + GROUP > Self::BATCH {
            self.deliver_batch();
        }
    }

    fn deliver_batch(&mut self) {
        if self.len > 0 {
            (self.deliver)(&self.batch[..std::mem::take(&mut self.len)]);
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
        self.pairs_if([u64::from(hit)], [r], [s]);
    }
}
