//! Key coding: maps the key columns of R and S to the `u64` keys that the engine joins.
//!
//! Each key column of R is coded together with its counterpart in S. First their types, or for untyped
//! text their cells ([`inference`]), decide which [`Class`] of values they are compared as. Then each cell
//! gets a *code*: by its value for numbers and times ([`numbers`]), and through a [`dictionary`] for
//! strings. The codes of several columns are combined, two at a time, into one key ([`codes`]).
//!
//! # Invariants
//!
//! - A row of R and a row of S have the same key exactly when their key cells are equal and not NULL.
//! - A row with a NULL key cell has no key, and yields no tuple. A row may also go without a key if its
//!   value cannot occur on the other side.
//! - Keys mean something only within one call of [`Keys::pair`], as they depend on both tables.
//! - The keys of one column of numbers are in the order of the numbers, unless these need over 128 bits.
//!
//! # Example
//!
//! A city's code is the first row that has it in the smaller table, R. Both tables have years only from
//! 2022 to 2023, which makes 2 codes, so the key is `2 * city + year`. A dash stands for no code.
//!
//! ```text
//! R   cells        codes   key        S   cells        codes   key
//! 0   Oslo  2021   0  -    -          0   Rome  2023   1  1    3
//! 1   Rome  2023   1  1    3          1   Bern  2022   -  0    -
//! 2   Oslo  2022   0  0    0          2   Oslo  2022   0  0    0
//!                                     3   Oslo  NULL   0  -    -
//! ```
//!
//! The engine gets the (key, row) tuples (3, 1) and (0, 2) for R, and (3, 0) and (0, 2) for S.

mod codes;
mod column;
mod dictionary;
mod inference;
mod numbers;
mod spelling;

use anyhow::{Result, bail, ensure};
use arrow_array::Array;
use codes::Codes;
pub(crate) use column::compact;
use column::{Class, KeyColumn, Zone};
use ljcoord_errors::Error;
use ljcoord_kernels::{PerSide, Side, Tuple};
use rayon::prelude::*;
pub(crate) use spelling::is_value;

use crate::{Notify, Table};

/// What key cells are compared as.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyType {
    /// Decided by the columns' types, or inferred from the cells of untyped columns.
    Auto,
    Text,
    Number,
    /// Dates and timestamps; those without a zone count as UTC.
    Time,
}

/// How the user wants keys to be compared.
pub struct Comparison<'a> {
    /// One type for all key columns, or one for each.
    pub types: &'a [KeyType],
    /// Whether white space around text keys is ignored.
    pub trim: bool,
    pub notify: Notify<'a>,
}

/// The keys of a table's rows, without the rows that can match nothing.
pub struct Keys {
    codes: Codes,
    starts: Vec<ChunkStart>,
    count: usize,
    is_number: bool,
}

/// Where a chunk of codes starts. The two numbers differ by the earlier rows that have no key.
struct ChunkStart {
    row: usize,
    tuple: usize,
}

impl Keys {
    /// Codes the keys of R and S. `columns` are the key columns of each, which are compared in order.
    pub fn pair(
        tables: PerSide<&Table>,
        columns: PerSide<&[usize]>,
        comparison: &Comparison,
    ) -> Result<PerSide<Self>> {
        let types = comparison.types;
        check_counts(columns.map(<[_]>::len), types.len())?;
        let code_column = |at: usize| {
            let column = |side| KeyColumn::new(tables[side], columns[side][at], comparison.trim);
            code(PerSide::try_from_fn(column)?, types[at % types.len()], comparison.notify)
        };
        let (mut codes, class) = code_column(0)?;
        for at in 1..columns.r.len() {
            codes = codes::combine(codes, code_column(at)?.0);
        }
        let is_number = columns.r.len() == 1 && class == Class::Number;
        Ok(codes.map(|codes| Self::new(codes, is_number)))
    }

    fn new(codes: Codes, is_number: bool) -> Self {
        let mut starts = Vec::new();
        let mut rows = 0;
        let mut count = 0;
        for chunk in &codes.chunks {
            starts.push(ChunkStart { row: rows, tuple: count });
            rows += chunk.len();
            count += chunk.len() - chunk.null_count();
        }
        Self { codes, starts, count, is_number }
    }

    /// The number of tuples.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Whether the key is one column of numbers, whose order is worth keeping.
    pub fn is_number(&self) -> bool {
        self.is_number
    }

    /// Fills `out` with the tuples from number `first` on, in parallel. A payload is a row of the table.
    pub fn fill(&self, first: usize, mut out: &mut [Tuple]) {
        let mut pieces = Vec::new();
        for (chunk, start) in self.starts.iter().enumerate() {
            let end = self.starts.get(chunk + 1).map_or(self.count, |next| next.tuple);
            let length = end.saturating_sub(start.tuple.max(first)).min(out.len());
            let piece = out.split_off_mut(..length).expect("a length within the slice");
            pieces.extend((length > 0).then_some((chunk, first.saturating_sub(start.tuple), piece)));
        }
        pieces.into_par_iter().for_each(|(chunk, skipped, out)| self.fill_from_chunk(chunk, skipped, out));
    }

    /// Fills `out` with the tuples of one chunk, except its first `skipped`.
    fn fill_from_chunk(&self, chunk: usize, skipped: usize, out: &mut [Tuple]) {
        let codes = &self.codes.chunks[chunk];
        if codes.null_count() > 0 {
            let tuples = self.of_chunk(chunk).skip(skipped);
            return out.iter_mut().zip(tuples).for_each(|(out, tuple)| *out = tuple);
        }
        let flip = self.codes.flip;
        let rows = codes.values()[skipped..].iter().zip((self.starts[chunk].row + skipped) as u64..);
        out.iter_mut()
            .zip(rows)
            .for_each(|(out, (code, payload))| *out = Tuple { key: code ^ flip, payload });
    }

    /// Whether a sample says that there are far more matching pairs than rows.
    pub fn are_crowded(keys: &PerSide<Self>) -> bool {
        const PAIRS_PER_ROW: f64 = 16.0;
        // With the same seed, tables of one length would be sampled at the same rows.
        let r = keys.r.sample(0);
        let s = keys.s.sample(1);
        let partners =
            |key| s.keys.partition_point(|other| other <= key) - s.keys.partition_point(|other| other < key);
        let pairs = r.keys.iter().map(partners).sum::<usize>() as f64 * r.rows_per_draw * s.rows_per_draw;
        pairs > PAIRS_PER_ROW * (keys.r.rows() + keys.s.rows()).max(1 << 16) as f64
    }

    /// The keys of rows drawn at random, or of all rows if there are few.
    fn sample(&self, seed: u64) -> Sample {
        const DRAWS: usize = 1 << 14;
        let rows = self.rows();
        let random = ahash::RandomState::with_seeds(seed, 1, 2, 3);
        let key = |draw: usize| {
            let row = if rows > DRAWS { random.hash_one(draw) as usize % rows } else { draw };
            let chunk = self.starts.partition_point(|start| start.row <= row) - 1;
            self.codes.get(chunk, row - self.starts[chunk].row)
        };
        let mut keys: Vec<u64> = (0..rows.min(DRAWS)).filter_map(key).collect();
        keys.sort_unstable();
        Sample { keys, rows_per_draw: (rows as f64 / DRAWS as f64).max(1.0) }
    }

    /// The number of the table's rows, with a key or without.
    fn rows(&self) -> usize {
        self.codes.chunks.iter().map(Array::len).sum()
    }

    fn of_chunk(&self, chunk: usize) -> impl Iterator<Item = Tuple> {
        let rows = self.codes.of_chunk(chunk).zip(self.starts[chunk].row as u64..);
        rows.filter_map(|(key, payload)| Some(Tuple { key: key?, payload }))
    }

    pub(crate) fn tuples(&self) -> impl Iterator<Item = Tuple> {
        (0..self.starts.len()).flat_map(|chunk| self.of_chunk(chunk))
    }

    /// The distinct keys, in ascending order.
    pub(crate) fn distinct(&self) -> Vec<u64> {
        let mut keys: Vec<_> = self.tuples().map(|tuple| tuple.key).collect();
        keys.par_sort_unstable();
        keys.dedup();
        keys
    }
}

/// Some of a table's keys, in ascending order.
struct Sample {
    keys: Vec<u64>,
    /// How many of the table's rows each drawn row stands for.
    rows_per_draw: f64,
}

/// Checks that both sides name as many key columns, and that the number of key types suits them.
fn check_counts(PerSide { r, s }: PerSide<usize>, types: usize) -> Result<()> {
    ensure!(r == s, Error::usage(format!("R has {r} key columns and S has {s}; name as many for both")));
    ensure!(
        [1, r].contains(&types),
        Error::usage(format!("--key-type names {types} types for {r} key columns; give one, or one each"))
    );
    Ok(())
}

/// Codes a column of R and its counterpart in S, and says what they were compared as.
fn code(mut columns: PerSide<KeyColumn>, wanted: KeyType, notify: Notify) -> Result<(PerSide<Codes>, Class)> {
    // A resident relation may hold untyped cells as integers. Unless both sides are numbers, they must
    // become text again to be compared as the original file would be.
    let both_numbers = columns.iter().all(|column| column.class == Class::Number);
    for side in Side::BOTH {
        if columns[side].is_untyped() && !both_numbers {
            columns[side].cast_to_text()?;
        }
    }
    let class = common_class(&columns, wanted, notify)?;
    let codes = match class {
        Class::Nothing => columns.as_ref().map(|column| Codes::absent(&column.chunks)),
        Class::Bytes => {
            Side::BOTH.into_iter().try_for_each(|side| columns[side].cast_to_text())?;
            if columns.iter().any(KeyColumn::is_text) {
                Side::BOTH.into_iter().for_each(|side| columns[side].cast_uuids_to_text());
            }
            dictionary::code(columns.as_ref().map(|column| &column.chunks[..]))
        }
        _ => numbers::code(&columns, class)?,
    };
    Ok((codes, class))
}

/// The class that two columns are compared as, or an error if there is none.
fn common_class(columns: &PerSide<KeyColumn>, wanted: KeyType, notify: Notify) -> Result<Class> {
    let all_text_or =
        |fits: fn(Class) -> bool| columns.iter().all(|column| fits(column.class) || column.is_text());
    match (wanted, columns.r.class, columns.s.class) {
        (_, Class::Nothing, _) | (_, _, Class::Nothing) => Ok(Class::Nothing),
        (_, Class::Other, _) | (_, _, Class::Other) => incomparable(columns, "choose other key columns"),
        (KeyType::Text, ..) => Ok(Class::Bytes),
        (KeyType::Number, ..) if all_text_or(|class| class == Class::Number) => Ok(Class::Number),
        (KeyType::Time, ..) if all_text_or(|class| matches!(class, Class::Instant(_))) => {
            Ok(Class::Instant(Zone::Either))
        }
        (KeyType::Number | KeyType::Time, ..) => incomparable(columns, "check --key-type"),
        (_, Class::Untyped, Class::Untyped) => inference::infer(columns, notify),
        (_, Class::Untyped, typed) | (_, typed, Class::Untyped) if typed != Class::Duration => Ok(typed),
        (_, r, s) if r == s => Ok(r),
        (_, Class::Instant(_), Class::Instant(_)) => {
            incomparable(columns, "--key-type time takes the one without a time zone as UTC")
        }
        _ => incomparable(columns, "--key-type text, number or time converts them"),
    }
}

fn incomparable(PerSide { r, s }: &PerSide<KeyColumn>, remedy: &str) -> Result<Class> {
    bail!(
        "cannot compare {} ({}) with {} ({}); {remedy}",
        r.describe(),
        r.type_name(),
        s.describe(),
        s.type_name()
    )
}
