//! From the key columns of two large tables to the engine's tuples.

use std::time::Duration;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::{Area, Sharing, stage};
use ljcoord_rows::keys::{CodeKeys, FindRepeated, MarkByLookup, SplitKeys, TakeOwnedKeys, TakeValues};
use ljcoord_rows::parcel::Entry;
use ljcoord_tables::Lookup;

use crate::attempt::{Attempt, Request};
use crate::memory::{admit_by_node, admit_evenly};
use crate::parcels::deliver_parcels;
use crate::scanning::{Keys, scan};
use crate::{explain, marks};

const KEYS: Area = Area::named("keys", Sharing::Owner);

/// About the most that a lookup, or the coding of values, takes for each row.
const LOOKUP_BYTES_PER_ROW: u64 = 40;
const WORD_BYTES: u64 = 8;

/// Refuses keys of which any node owns more than a lookup can number. A frequent key has all its rows on one
/// node, so the mean over the nodes says nothing.
fn check_indexable(owned_rows: &[PerSide<u64>], indexed: Side, remedy: &str) -> Result<()> {
    let most = owned_rows.iter().map(|rows| rows[indexed]).max().unwrap_or(0);
    ensure!(
        most <= Lookup::MOST_ROWS as u64,
        Error::resources(format!(
            "a node would have to index the keys of {most} rows, but can only index {}; {remedy}, or join the most \
             frequent keys apart from the rest",
            Lookup::MOST_ROWS
        ))
    );
    Ok(())
}

/// The phase in which the nodes hold the values of all keys.
pub struct HeldKeys {
    /// The rows of each node, once those with equal keys have been brought together.
    owned_rows: Option<Vec<PerSide<u64>>>,
}

impl HeldKeys {
    /// Decodes the keys of both tables, and refuses those that `--validate` forbids to repeat.
    pub fn read(attempt: &mut Attempt) -> Result<Self> {
        scan(attempt, Keys::Kept)?;
        // A value takes a word, or its cells and their length. The cells are freed as it is made.
        admit_evenly(attempt, WORD_BYTES * attempt.tables.rows().iter().sum::<u64>())?;
        attempt.nodes().ask(stage::SCAN, TakeValues)?;
        let mut keys = Self { owned_rows: None };
        if !attempt.tables.typing().gives_words() {
            keys.send_to_owners(attempt, attempt.tables.smaller_side())?;
        }
        let unique = attempt.request.job.unique;
        for side in Side::BOTH.into_iter().filter(|&side| unique[side]) {
            keys.send_to_owners(attempt, side)?;
            let repeated = attempt.nodes().ask(stage::SCAN, FindRepeated(side))?.into_iter().flatten().min();
            repeated.map_or(Ok(()), |row| explain::refuse_repeated_key(attempt.tables, side, row))?;
        }
        Ok(keys)
    }

    /// Brings equal values to one node, once, and makes sure that a lookup of the side `indexed` will fit.
    fn send_to_owners(&mut self, attempt: &mut Attempt, indexed: Side) -> Result<()> {
        let owned_rows = self.owned_rows.take().map_or_else(|| split(attempt), Ok)?;
        let owned_rows = self.owned_rows.insert(owned_rows);
        check_indexable(owned_rows, indexed, attempt.handlers.remedy_for_many_keys())?;
        let key_bytes = attempt.tables.key_bytes(indexed).div_ceil(attempt.tables.rows()[indexed].max(1));
        let bytes = |rows: &PerSide<u64>| {
            (rows[indexed] * (LOOKUP_BYTES_PER_ROW + key_bytes) + (rows.r + rows.s) * 2 * WORD_BYTES) as usize
        };
        admit_by_node(attempt, owned_rows.iter().map(bytes).collect())
    }

    /// Marks the rows that have a partner, without the join and whatever the number of pairs.
    pub fn mark_by_lookup(&mut self, attempt: &mut Attempt) -> Result<()> {
        let smaller = attempt.tables.smaller_side();
        marks::reserve(attempt, |_| true)?;
        self.send_to_owners(attempt, smaller)?;
        attempt.nodes().ask(stage::FINISH, MarkByLookup { smaller }).map(drop)
    }

    /// Frees the keys as it writes their tuples. All time so far counts as loading, except `on_the_clock`.
    pub fn into_tuples(self, attempt: &mut Attempt, on_the_clock: f64) -> Result<()> {
        let by_node = attempt.nodes().ask(stage::SCAN, CodeKeys)?;
        let Request { machine, job, started, .. } = attempt.request;
        let opened = started + Duration::from_secs_f64(attempt.start_seconds + on_the_clock);
        attempt.handlers.load_tuples(machine, &job.job, &by_node, opened)?;
        attempt.handlers.session().add_setup(attempt.start_seconds);
        Ok(())
    }
}

/// Sends each key to the node that owns its value, and returns the rows that each node then has.
fn split(attempt: &mut Attempt) -> Result<Vec<PerSide<u64>>> {
    let rows = attempt.tables.rows();
    let nodes = attempt.nodes().environment().nodes();
    if nodes == 1 {
        return Ok(vec![rows]);
    }
    // A parcel has each value with its row's number, and is encoded before the first is freed.
    let key_bytes = attempt.tables.key_bytes(Side::R) + attempt.tables.key_bytes(Side::S);
    admit_evenly(attempt, 2 * (key_bytes + WORD_BYTES * (rows.r + rows.s)))?;
    attempt.nodes().ask(stage::SCAN, SplitKeys)?;
    let mut owned = vec![PerSide::both(0); nodes];
    for Entry { address, rows, .. } in deliver_parcels(attempt, stage::SCAN, KEYS)? {
        owned[address.to.expect("a key has an owner")][Side::BOTH[address.label as usize]] += rows as u64;
    }
    attempt.nodes().ask(stage::SCAN, TakeOwnedKeys)?;
    Ok(owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fullest_node_decides_whether_keys_can_be_indexed() {
        let fits =
            |rows: [u64; 8]| check_indexable(&rows.map(|r| PerSide { r, s: 1 << 40 }), Side::R, "").is_ok();
        assert!(fits([4_000_000_000; 8]));
        assert!(!fits([1, 1, 1, 1 << 32, 1, 1, 1, 1]));
    }
}
