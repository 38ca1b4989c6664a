//! The difference between counting and listing: what a table keeps of a key's rows in one word, and what a
//! probe does with that word.

use crate::sink::{Pairs, Sink, Summary, Tally};

pub(super) trait Rows {
    /// A key's word after adding `row`. `held` has its rows so far, and their word as the `sum`. A key with
    /// one row has that row as its word.
    fn add(&mut self, held: Summary, row: u64) -> u64;
    /// Matches the row `probe` with a key's rows. After a miss, `rows` is all zero.
    fn meet(&mut self, rows: Summary, probe: u64);

    /// As [`meet`](Self::meet), for four probes.
    #[inline(always)]
    fn meet_four(&mut self, rows: [Summary; 4], probes: [u64; 4]) {
        (0..4).for_each(|lane| self.meet(rows[lane], probes[lane]));
    }
}

impl Rows for Tally {
    #[inline(always)]
    fn add(&mut self, held: Summary, row: u64) -> u64 {
        held.sum.wrapping_add(row)
    }

    #[inline(always)]
    fn meet(&mut self, rows: Summary, probe: u64) {
        self.summarised(rows, std::iter::empty(), probe);
    }
}

/// Lists the matches. The word of a key with several rows is the index of the link with its last one.
pub(super) struct Listed<'p, 'a> {
    /// Each link is a row, and the word that its key had before.
    pub links: &'p mut Vec<[u64; 2]>,
    pub pairs: &'p mut Pairs<'a>,
}

impl Rows for Listed<'_, '_> {
    #[inline(always)]
    fn add(&mut self, held: Summary, row: u64) -> u64 {
        if held.count == 0 {
            return row;
        }
        self.links.push([row, held.sum]);
        self.links.len() as u64 - 1
    }

    #[inline(always)]
    fn meet(&mut self, mut rows: Summary, probe: u64) {
        while rows.count > 1 {
            let [row, before] = self.links[rows.sum as usize];
            self.pairs.pairs_if([1], [row], [probe]);
            rows = Summary { count: rows.count - 1, sum: before };
        }
        self.pairs.pairs_if([rows.count], [rows.sum], [probe]);
    }

    #[inline(always)]
    fn meet_four(&mut self, [a, b, c, d]: [Summary; 4], probes: [u64; 4]) {
        if a.count | b.count | c.count | d.count <= 1 {
            return self.pairs.pairs_if(
                [a.count, b.count, c.count, d.count],
                [a.sum, b.sum, c.sum, d.sum],
                probes,
            );
        }
        for (rows, probe) in [a, b, c, d].into_iter().zip(probes) {
            self.meet(rows, probe);
        }
    }
}
