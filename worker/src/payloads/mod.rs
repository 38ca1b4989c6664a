//! Payloads that are wider than a row number, for studying what they cost.
//!
//! A payload is its tuple's row number and some further *words*. Those lie in a table on the node that
//! loaded the row. They are pseudo-random, but their sum gives the row number. A join reads all words of
//! both rows of each match and takes its checksum from them, so a wrong or missing word changes the answer.
//!
//! ```text
//! early   table --partition--> scratch --shuffle--> inbox --read where the tuple lies--> checksum
//! late    table --------------------------------read by the match's row numbers--------> checksum
//! ```

mod early;
mod late;
mod reader;

use anyhow::Result;
pub(crate) use early::Location;
pub use early::{CheckShuffledPayloads, PartitionPayloads, ShufflePayloads};
pub use late::{FetchPayloads, ListTuples};
use ljcoord_datasets::mix;
use ljcoord_kernels::Side;
use ljcoord_protocol::{Area, Sharing};
use rayon::prelude::*;
pub use reader::{ClosePayloads, OpenPayloads, PayloadsRead};
use serde::{Deserialize, Serialize};

use crate::{Stage, StageContext, StageTable};

/// How many rows ahead their words are prefetched.
const AHEAD: usize = 12;

/// The words of each tuple in `Area::Scratch` and `Area::Inbox`, at the same index.
pub const SCRATCH: Area = Area::named("words-scratch", Sharing::AllNodes);
pub const INBOX: Area = Area::named("words-inbox", Sharing::AllNodes);

/// The words of a relation's rows.
pub fn table(side: Side) -> Area {
    match side {
        Side::R => Area::named("words-r", Sharing::AllNodes),
        Side::S => Area::named("words-s", Sharing::AllNodes),
    }
}

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<FillPayloads>().add::<OpenPayloads>().add::<ClosePayloads>();
    table.add::<PartitionPayloads>().add::<ShufflePayloads>().add::<CheckShuffledPayloads>();
    table.add::<ListTuples>().add::<FetchPayloads>();
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Materialize {
    /// Payloads travel with their keys.
    Early,
    /// They are fetched for the matches.
    Late,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Payloads {
    /// The words besides the row number, of which there is at least one.
    pub words: usize,
    pub materialize: Materialize,
}

impl Payloads {
    /// The bytes of one row's words.
    pub fn bytes(self) -> usize {
        self.words * size_of::<u64>()
    }
}

/// The row number that a payload's words stand for. It differs between the relations.
#[inline]
fn row_of(side: Side, words: &[u64]) -> u64 {
    words.iter().fold(1 + side as u64, |sum, &word| sum.wrapping_add(word))
}

fn fill(side: Side, row: u64, words: &mut [u64]) {
    words.iter_mut().zip(row * 32..).for_each(|(word, number)| *word = mix(number));
    words[0] = words[0].wrapping_add(row).wrapping_sub(row_of(side, words));
}

/// Writes the node's share of both tables.
#[derive(Serialize, Deserialize)]
pub struct FillPayloads(pub Payloads);

impl Stage for FillPayloads {
    type Output = ();

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<()> {
        for side in Side::BOTH {
            let rows = node.geometry.chunk(side, node.number);
            areas.writing(table(side), |table: &mut [u64], _| {
                let with_rows = table.par_chunks_exact_mut(self.0.words).zip(rows);
                node.pool.install(|| with_rows.for_each(|(words, row)| fill(side, row as u64, words)));
            });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_all_words_of_the_right_relation_give_the_row() {
        for (count, row) in (1..=30).zip((0..).step_by(77)) {
            let mut words = vec![0; count];
            fill(Side::S, row, &mut words);
            assert_eq!(row_of(Side::S, &words), row);
            assert_ne!(row_of(Side::R, &words), row);
            assert_ne!(row_of(Side::S, &words[..count - 1]), row);
        }
    }
}
