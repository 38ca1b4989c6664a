//! The answer of a join by standard hash maps, one for each bucket of keys.

use std::collections::HashMap;

use anyhow::Result;
use ljcoord_datasets::mix;
use ljcoord_kernels::sink::Tally;
use ljcoord_kernels::{PerSide, Side, Tuple};
use serde::{Deserialize, Serialize};

use super::route::{self, Received, Rule, Scan};
use crate::{Stage, StageContext, StageTable, faults};

/// What a map can take for each key of R, while it grows.
pub const BYTES_PER_KEY: usize = 90;

pub(super) fn stages(table: &mut StageTable) {
    route::stages::<ByKey>(table);
    table.add::<TallyBuckets>().add::<FindMisnumbered>();
}

/// Routes every tuple by a hash of its key.
#[derive(Clone, Serialize, Deserialize)]
pub struct ByKey;

impl Rule for ByKey {
    fn visit(&self, scan: Scan, mut emit: impl FnMut(usize, Tuple)) {
        scan.tuples.iter().for_each(|&tuple| emit(scan.buckets.of_hash(mix(tuple.key)), tuple));
    }
}

/// Joins the buckets of R and S that the node has received.
#[derive(Serialize, Deserialize)]
pub struct TallyBuckets(pub PerSide<Received>);

impl Stage for TallyBuckets {
    type Output = Tally;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<Tally> {
        let buckets = self.0.r.buckets(areas).into_iter().zip(self.0.s.buckets(areas));
        let by_thread = node.pool.stealing(buckets, |buckets| {
            let mut groups = Groups::new();
            buckets.map(|(r, s)| tally(&mut groups, &r, &s)).sum::<Tally>()
        });
        Ok(by_thread.into_iter().sum())
    }
}

/// For each key of R, the number of its rows and the sum of their numbers.
type Groups = HashMap<u64, (u64, u64)>;

fn tally(groups: &mut Groups, r: &[&[Tuple]], s: &[&[Tuple]]) -> Tally {
    groups.clear();
    for tuple in r.iter().copied().flatten() {
        let (count, rows) = groups.entry(tuple.key).or_default();
        *count += 1;
        *rows = rows.wrapping_add(tuple.payload);
    }
    let mut tally = Tally::default();
    for tuple in s.iter().copied().flatten() {
        let (count, rows) = groups.get(&tuple.key).copied().unwrap_or_default();
        tally += Tally { matches: count, checksum: rows.wrapping_mul(tuple.payload) };
    }
    tally
}

/// Looks for a tuple of the node's chunk whose payload is not its place in the relation.
#[derive(Serialize, Deserialize)]
pub struct FindMisnumbered(pub Side);

#[derive(Serialize, Deserialize)]
pub struct Misnumbered {
    pub row: u64,
    pub payload: u64,
}

impl Stage for FindMisnumbered {
    type Output = Option<Misnumbered>;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<Self::Output> {
        let first_row = node.geometry.chunk(self.0, node.number).start + faults::first_row() as usize;
        let by_thread = node.pool.each(|thread| {
            let rows = node.rows_of_thread(self.0, thread);
            misnumbered(first_row + rows.start, &node.chunk(areas, self.0)[rows])
        });
        Ok(by_thread.into_iter().flatten().next())
    }
}

fn misnumbered(first_row: usize, tuples: &[Tuple]) -> Option<Misnumbered> {
    let (tuple, row) = tuples.iter().zip(first_row as u64..).find(|(tuple, row)| tuple.payload != *row)?;
    Some(Misnumbered { row, payload: tuple.payload })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_rows_numbered_by_their_place_pass() {
        let rows = [0, 1, 2].map(|payload| Tuple { key: 7, payload });
        assert!(misnumbered(0, &rows[..1]).is_none() && misnumbered(1, &rows[1..]).is_none());
        assert!(misnumbered(0, &rows[1..]).is_some() && misnumbered(2, &rows[..1]).is_some());
    }

    #[test]
    fn every_pair_of_equal_keys_counts() {
        let rows = [(7, 0), (9, 1), (9, 2)].map(|(key, payload)| Tuple { key, payload });
        assert_eq!(tally(&mut Groups::new(), &[&rows], &[&rows]), Tally { matches: 5, checksum: 9 });
    }
}
