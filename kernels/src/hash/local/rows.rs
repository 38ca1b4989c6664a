//! The difference between counting and listing: what a table keeps of a key's rows in one word, and what a
//! probe does with that word.

use super::BATCH;
use crate::sink::{Pairs, Sink, Summary, Tally};

pub(super) trait Rows {
    /// A key's word after adding `row`. `held` has its rows so far, and their word as the `sum`. A key with
    /// one row has that row as its word.
    fn add(&mut self, held: Summary, row: u64) -> u64;
    /// Matches the rows of at most [`BATCH`] probes, each with the rows of its key. After a miss, those are
    /// all zero.
    fn meet(&mut self, probes: impl ExactSizeIterator<Item = (Summary, u64)>);
}

impl Rows for Tally {
    #[inline(always)]
    fn add(&mut self, held: Summary, row: u64) -> u64 {
        held.sum.wrapping_add(row)
    }

    #[inline(always)]
    fn meet(&mut self, probes: impl ExactSizeIterator<Item = (Summary, u64)>) {
        let mut batch = Tally::default();
        for (rows, probe) in probes {
            batch.add_probe(rows, probe);
        }
        *self += batch;
    }
}

/// The most probes that wait to be listed.
const ROOM: usize = 4 * BATCH;

/// What some probes have found. Noting that takes three stores and no branch, so probes overlap as they do
/// when they are counted.
pub(super) struct Findings {
    counts: [u64; ROOM],
    words: [u64; ROOM],
    probes: [u64; ROOM],
    len: usize,
}

impl Findings {
    pub const NONE: Self = Self { counts: [0; ROOM], words: [0; ROOM], probes: [0; ROOM], len: 0 };
}

/// Lists the matches. The word of a key with several rows is the index of the link with its last one.
pub(super) struct Listed<'p, 'a> {
    /// Each link is a row, and the word that its key had before.
    pub links: &'p mut Vec<[u64; 2]>,
    pub findings: &'p mut Findings,
    pub pairs: &'p mut Pairs<'a>,
}

impl Listed<'_, '_> {
    /// Lists the matches of all probes so far.
    #[inline(never)]
    pub fn flush(&mut self) {
        let Findings { counts, words, probes, len } = self.findings;
        let len = std::mem::take(len);
        // Each round takes one row off every key that has several, until only its first is left.
        let mut several = [0u8; ROOM];
        let mut left = 0;
        if !self.links.is_empty() {
            for (index, &count) in counts[..len].iter().enumerate() {
                several[left % ROOM] = index as u8;
                left += usize::from(count > 1);
            }
        }
        while left > 0 {
            for turn in 0..std::mem::take(&mut left) {
                let index = usize::from(several[turn]);
                let [row, before] = self.links[words[index] as usize];
                self.pairs.pair(row, probes[index]);
                words[index] = before;
                counts[index] -= 1;
                several[left % ROOM] = index as u8;
                left += usize::from(counts[index] > 1);
            }
        }
        self.pairs.singles(&counts[..len], &words[..len], &probes[..len]);
    }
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
    fn meet(&mut self, found: impl ExactSizeIterator<Item = (Summary, u64)>) {
        if self.findings.len + found.len() > ROOM {
            self.flush();
        }
        let Findings { counts, words, probes, len } = self.findings;
        let free = *len..*len + found.len();
        *len = free.end;
        assert!(free.end <= ROOM);
        for ((rows, probe), index) in found.zip(free) {
            (counts[index], words[index], probes[index]) = (rows.count, rows.sum, probe);
        }
    }
}
