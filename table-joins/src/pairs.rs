//! Estimating the number of a join's pairs before it runs, and warning of a result far larger than its inputs.

use std::collections::HashMap;

use anyhow::Result;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::stage;
use ljcoord_rows::keys::sample::{CountKeys, SampleKeys, SampleStream, SampledPart};

use crate::attempt::Attempt;
use crate::explain;

/// A result is far larger than its inputs from so many rows for each of theirs on, if it is large in itself too.
const FAR_MORE_PER_ROW: f64 = 16.0;
const LEAST_LARGE_RESULT: f64 = 1e7;
const SHOWN_KEYS: usize = 3;
/// A count within a sample is good to about a fifth from here on.
const RELIABLE_COUNT: f64 = 32.0;

/// About how many rows of each table have one key.
#[derive(Clone, Copy)]
struct Key {
    rows: PerSide<f64>,
    /// A table and a row of it that has the key.
    example: (Side, u64),
}

impl Key {
    fn pairs(&self) -> f64 {
        self.rows.r * self.rows.s
    }
}

/// The keys that a sample has met, from that with the most pairs on.
pub struct Estimate(Vec<Key>);

impl Estimate {
    fn of(keys: impl IntoIterator<Item = Key>) -> Self {
        let mut keys: Vec<_> = keys.into_iter().filter(|key| key.pairs() > 0.0).collect();
        keys.sort_by(|a, b| b.pairs().total_cmp(&a.pairs()).then(a.example.1.cmp(&b.example.1)));
        Self(keys)
    }

    pub fn pairs(&self) -> f64 {
        self.0.iter().map(Key::pairs).sum()
    }

    /// Tells the user if the rows that are about to be written are far more than those of the tables.
    pub fn warn_if_large(&self, attempt: &Attempt) -> Result<()> {
        if !is_worth_a_warning(attempt, self.pairs()) {
            return Ok(());
        }
        let shown = |&Key { rows, example: (side, row) }: &Key| {
            let key = explain::key_of_row(attempt.tables, side, row)?;
            Ok(format!("{key} (about {} x {} rows)", rounded(rows.r), rounded(rows.s)))
        };
        let matters = |key: &&Key| key.pairs() >= self.0[0].pairs() / 100.0;
        let keys = self.0.iter().take(SHOWN_KEYS).filter(matters).map(shown).collect::<Result<Vec<_>>>()?;
        let advice = format!(
            ", because keys repeat in both tables, most of all {}; if that is not meant, add key columns or remove the \
             duplicates",
            keys.join(", ")
        );
        announce(attempt, self.pairs(), &advice);
        Ok(())
    }
}

/// A rank knows only its own share, and answers the coordinator only once it has written that. So it speaks for itself.
fn announce(attempt: &Attempt, pairs: f64, advice: &str) {
    let PerSide { r, s } = attempt.tables.rows();
    let note = format!("{r} and {s} rows will give about {} rows{advice}", rounded(pairs));
    match attempt.request.rank {
        Some((rank, events)) => events.note(format!("on rank {rank}, {note}")),
        None => attempt.events.note(note),
    }
}

/// Whether the job writes its pairs, and so many of them would be far more than its inputs.
pub fn is_worth_a_warning(attempt: &Attempt, pairs: f64) -> bool {
    let rows = attempt.tables.rows().iter().sum::<u64>() as f64;
    attempt.request.writes_pairs() && pairs >= LEAST_LARGE_RESULT.max(FAR_MORE_PER_ROW * rows)
}

/// To two digits, as an estimate has no more.
fn rounded(count: f64) -> u128 {
    let unit = 10_f64.powi((count.max(1.0).log10() as i32 - 1).max(0));
    (count / unit).round() as u128 * unit as u128
}

/// Tells the user if a join on order is about to write so many `pairs` that they are far more than its inputs.
pub fn warn_of_many_on_order(attempt: &Attempt, pairs: f64) {
    if is_worth_a_warning(attempt, pairs) {
        let advice =
            "; if that is not meant, add key columns, or check the width of the band or of the intervals";
        announce(attempt, pairs, advice);
    }
}

/// One row in so many is sampled of each table.
///
/// Each sample has about 16·√n rows, where n is the rows of the larger table. A join with four pairs for each row,
/// which is where the ways part, then has over a thousand pairs among the samples.
pub fn strides(rows: PerSide<u64>) -> PerSide<u64> {
    rows.map(|own| (own / (16 * rows.r.max(rows.s).max(1).isqrt())).max(1))
}

/// Joins a sample of each table, whose words the nodes must hold.
pub fn of_large_tables(attempt: &mut Attempt) -> Result<Estimate> {
    let rows = attempt.tables.rows();
    let strides = strides(rows);
    let mut keys = HashMap::<u64, Key>::new();
    for side in Side::BOTH {
        let stride = strides[side];
        for (row, word) in
            attempt.nodes().ask(stage::SCAN, SampleKeys { side, stride })?.into_iter().flatten()
        {
            let new = Key { rows: PerSide::both(0.0), example: (side, row) };
            keys.entry(word).or_insert(new).rows[side] += stride as f64;
        }
    }
    // A key that is frequent in one table and rare in the other would count for nothing or for far too much, as the
    // sample happens to miss or to hit its few rows. So those are counted in full.
    for side in Side::BOTH.into_iter().filter(|&side| strides[side] > 1) {
        let stride = strides[side] as f64;
        let is_doubtful = |key: &Key| {
            key.rows[side] < RELIABLE_COUNT * stride
                && key.rows[side.other()] * stride >= (rows.r + rows.s) as f64 / 16.0
        };
        let words: Vec<u64> =
            keys.iter().filter(|(_, key)| is_doubtful(key)).map(|(&word, _)| word).collect();
        if words.is_empty() {
            continue;
        }
        let by_node = attempt.nodes().ask(stage::SCAN, CountKeys { side, words: words.clone() })?;
        for (at, word) in words.into_iter().enumerate() {
            let count: u64 = by_node.iter().map(|counts| counts[at]).sum();
            keys.entry(word).and_modify(|key| key.rows[side] = count as f64);
        }
    }
    Ok(Estimate::of(keys.into_values()))
}

/// As [`Estimate::warn_if_large`] before a table is streamed past the `small` one, which the nodes must hold. No sample
/// is taken if even the small table's most frequent key could not give a large result.
pub fn warn_of_large_stream(attempt: &mut Attempt, small: Side, most_rows_of_a_key: u64) -> Result<()> {
    let large = small.other();
    if !is_worth_a_warning(attempt, most_rows_of_a_key as f64 * attempt.tables.rows()[large] as f64) {
        return Ok(());
    }
    let StreamSample { parts, stride } = StreamSample::take(attempt, large)?;
    let mut keys = HashMap::<u32, Key>::new();
    for (first, [held, sampled]) in parts.into_iter().flat_map(|part| part.partners) {
        let key =
            keys.entry(first).or_insert(Key { rows: PerSide::both(0.0), example: (small, first.into()) });
        key.rows[small] = held as f64;
        key.rows[large] += sampled as f64 * stride;
    }
    Estimate::of(keys.into_values()).warn_if_large(attempt)
}

/// Some rows of a table that is to be streamed, joined with the small table that the nodes hold.
pub struct StreamSample {
    parts: Vec<SampledPart>,
    /// The rows of the table for which each sampled one stands.
    stride: f64,
}

impl StreamSample {
    /// Reads a few chunks. Only if those make a large result possible does it pay for a few whole parts.
    pub fn take(attempt: &mut Attempt, side: Side) -> Result<Self> {
        let rough = Self::read(attempt, side, false)?;
        if is_worth_a_warning(attempt, 4.0 * rough.pairs()) {
            Self::read(attempt, side, true)
        } else {
            Ok(rough)
        }
    }

    fn read(attempt: &mut Attempt, side: Side, whole_parts: bool) -> Result<Self> {
        let by_node = attempt.nodes().ask(stage::SCAN, SampleStream { side, whole_parts })?;
        let parts: Vec<_> = by_node.into_iter().flatten().collect();
        let sampled_rows = parts.iter().map(|part| part.rows).sum::<u64>();
        Ok(Self { parts, stride: attempt.tables.rows()[side] as f64 / sampled_rows.max(1) as f64 })
    }

    /// About the pairs of the whole join.
    pub fn pairs(&self) -> f64 {
        self.parts.iter().map(|part| part.pairs as f64 * self.stride).sum()
    }
}
