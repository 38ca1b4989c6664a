//! From the key columns of two large tables to tuples in the workers, and the marks of matched rows.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::Executor;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::{Area, Sharing};
use ljcoord_rows::keys::{
    CodeKeys, FillTuples, FindRepeated, MarkByLookup, SplitKeys, TakeOwnedKeys, TakeValues, write_tuples,
};
use ljcoord_rows::marks::{self, CountMarks, TakeMarks};
use ljcoord_rows::parcel::Entry;
use ljcoord_tables::Lookup;
use ljcoord_worker::StageContext;

use super::scanning::{Keys, SCAN};
use super::{Request, RowCounts, TableJoin, explain};
use crate::cluster::Caller;
use crate::session::Input;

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

impl TableJoin<'_> {
    /// Decodes and keeps the keys of both tables, and refuses those that `--validate` forbids to repeat.
    pub(super) fn scan_all_keys(&mut self) -> Result<()> {
        self.scan(Keys::Kept)?;
        // A value takes a word, or its cells and their length. The cells are freed as it is made.
        self.admit_evenly(WORD_BYTES * self.all_rows())?;
        self.workers().ask(SCAN, TakeValues)?;
        if !self.tables.typing().gives_words() {
            self.send_keys_to_owners(self.tables.smaller_side())?;
        }
        for side in Side::BOTH.into_iter().filter(|&side| self.request.options.unique[side]) {
            self.send_keys_to_owners(side)?;
            let repeated = self.workers().ask(SCAN, FindRepeated(side))?.into_iter().flatten().min();
            repeated.map_or(Ok(()), |row| explain::refuse_repeated_key(self.tables, side, row))?;
        }
        Ok(())
    }

    fn all_rows(&self) -> u64 {
        self.tables.rows().iter().sum()
    }

    /// Brings equal values to one node, once, and makes sure that a lookup of the side `indexed` will fit.
    fn send_keys_to_owners(&mut self, indexed: Side) -> Result<()> {
        if self.owned_rows.is_empty() {
            self.owned_rows = self.split_keys()?;
        }
        let remedy = if self.caller.is_some() { "join files into a file" } else { "raise --numa-nodes" };
        check_indexable(&self.owned_rows, indexed, remedy)?;
        let key_bytes = self.tables.key_bytes(indexed).div_ceil(self.tables.rows()[indexed].max(1));
        let bytes = |rows: &PerSide<u64>| {
            (rows[indexed] * (LOOKUP_BYTES_PER_ROW + key_bytes) + (rows.r + rows.s) * 2 * WORD_BYTES) as usize
        };
        self.admit_by_node(self.owned_rows.iter().map(bytes).collect())
    }

    /// Sends each key to the node that owns its value, and returns the rows that each node then has.
    fn split_keys(&mut self) -> Result<Vec<PerSide<u64>>> {
        let nodes = self.workers().environment().nodes();
        if nodes == 1 {
            return Ok(vec![self.tables.rows()]);
        }
        // A parcel has each value with its row's number, and is encoded before the first is freed.
        let key_bytes = self.tables.key_bytes(Side::R) + self.tables.key_bytes(Side::S);
        self.admit_evenly(2 * (key_bytes + WORD_BYTES * self.all_rows()))?;
        self.workers().ask(SCAN, SplitKeys)?;
        let mut owned = vec![PerSide::both(0); nodes];
        for Entry { address, rows, .. } in self.deliver_parcels(SCAN, KEYS)? {
            owned[address.to.expect("a key has an owner")][Side::BOTH[address.label as usize]] += rows as u64;
        }
        self.workers().ask(SCAN, TakeOwnedKeys)?;
        Ok(owned)
    }

    /// Makes a bit for each of these rows, and none is set.
    pub(super) fn reserve_marks(&mut self, rows: PerSide<u64>) -> Result<()> {
        let workers = self.workers();
        let words = TakeMarks(rows).words().div_ceil(workers.environment().nodes());
        workers.reserve_items::<u64>(marks::AREA, |_| words)?;
        workers.ask(SCAN, TakeMarks(rows)).map(drop)
    }

    /// Marks the rows that have a partner, without the join and whatever the number of pairs.
    pub(super) fn mark_by_lookup(&mut self) -> Result<()> {
        let smaller = self.tables.smaller_side();
        self.reserve_marks(self.tables.rows())?;
        self.send_keys_to_owners(smaller)?;
        self.workers().ask("finish", MarkByLookup { smaller }).map(drop)
    }

    pub(super) fn count_unmarked(&mut self, side: Side) -> Result<u64> {
        let marked: u64 = self.workers().ask("finish", CountMarks(side))?.into_iter().sum();
        Ok(self.tables.rows()[side] - marked)
    }

    pub(super) fn count_marks(&mut self) -> Result<RowCounts> {
        Ok(RowCounts {
            rows: self.tables.rows(),
            unmatched: PerSide::try_from_fn(|side| self.count_unmarked(side))?,
        })
    }

    /// Frees the keys as it writes their tuples. All time so far counts as loading, except `on_the_clock`.
    pub(super) fn load_tuples(&mut self, on_the_clock: f64) -> Result<()> {
        let by_node = self.workers().ask(SCAN, CodeKeys)?;
        let tuples_before = |side: Side, node: usize| by_node[..node].iter().map(|tuples| tuples[side]).sum();
        let rows = PerSide::from_fn(|side| tuples_before(side, by_node.len()));
        let Request { machine, job, started, .. } = self.request;
        let opened = started + Duration::from_secs_f64(self.start_seconds + on_the_clock);
        if self.caller.is_some() {
            self.cluster().reset_peak()?;
        }
        if let Some(Caller { context: StageContext { node, kept, .. }, .. }) = &mut self.caller {
            let pool = &node.pool;
            let kept = &RefCell::new(kept);
            let fills = PerSide::from_fn(|side| {
                move |chunks: Vec<&mut [Tuple]>| write_tuples(pool, &mut kept.borrow_mut(), side, chunks)
            });
            let inputs = PerSide::from_fn(|side| Input::Filled { rows: rows[side], fill: &fills[side] });
            self.session.load(machine, job, inputs, opened)?;
        } else {
            let fills = PerSide::from_fn(|side| {
                move |workers: &mut dyn Executor| {
                    workers
                        .run_each("load", |node| FillTuples { side, first: tuples_before(side, node) })
                        .map(drop)
                }
            });
            let inputs = PerSide::from_fn(|side| Input::Staged { rows: rows[side], fill: &fills[side] });
            self.session.load(machine, job, inputs, opened)?;
        }
        self.session.setup_seconds += self.start_seconds;
        Ok(())
    }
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
