//! Key columns as `u64` keys that are equal just where the values are.
//!
//! Each pair of columns is coded on its own: integers as they are, other numbers and times by their distance
//! from the least or by rank, strings by a dictionary. Several columns are then packed into one key.

mod codes;
mod column;
mod dictionary;
mod looks;
mod numbers;
mod spelling;

use anyhow::{Result, bail, ensure};
use arrow_array::Array;
use codes::Codes;
pub(crate) use column::compact;
use column::{Class, KeyColumn};
use ljcoord_kernels::Tuple;
use rayon::prelude::*;
pub(crate) use spelling::is_value;

use crate::{Notify, Table, Unanswerable};

/// What key cells are compared as.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyType {
    /// By the columns' types, or by the look of untyped cells.
    Auto,
    Text,
    Number,
    /// Dates and timestamps; those without a zone count as UTC.
    Time,
}

pub struct Comparison<'a> {
    /// One for all key columns, or one for each.
    pub types: &'a [KeyType],
    /// Whether white space around text keys is ignored.
    pub trim: bool,
    pub notify: Notify<'a>,
}

/// The keys of a table's rows, without the rows that can match nothing.
pub struct Keys {
    codes: Codes,
    /// The first row, and the first tuple, of each chunk.
    starts: Vec<(usize, usize)>,
    count: usize,
    ordered: bool,
}

impl Keys {
    /// The keys of R and S, by `columns` of each.
    pub fn pair(tables: [&Table; 2], columns: [&[usize]; 2], comparison: &Comparison) -> Result<[Self; 2]> {
        let ([r, s], types) = (columns.map(<[_]>::len), comparison.types);
        ensure!(r == s, Unanswerable(format!("R has {r} key columns and S has {s}; name as many for both")));
        ensure!(
            [1, r].contains(&types.len()),
            Unanswerable(format!(
                "--key-type names {} types for {r} key columns; give one, or one each",
                types.len()
            ))
        );
        let code = |at: usize| {
            let column = |side: usize| KeyColumn::new(tables[side], columns[side][at], comparison.trim);
            code([column(0)?, column(1)?], types[at % types.len()], comparison.notify)
        };
        let (mut codes, class) = code(0)?;
        for at in 1..r {
            codes = codes::combine(codes, code(at)?.0);
        }
        let ordered = r == 1 && class == Class::Number;
        Ok(codes.map(|codes| {
            let (mut starts, mut rows, mut count) = (Vec::new(), 0, 0);
            for chunk in &codes.chunks {
                starts.push((rows, count));
                (rows, count) = (rows + chunk.len(), count + chunk.len() - chunk.null_count());
            }
            Self { codes, starts, count, ordered }
        }))
    }

    /// The number of tuples.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Whether the key is one column of numbers, whose order is worth keeping.
    pub fn is_number(&self) -> bool {
        self.ordered
    }

    /// Writes the tuples from `first` on, in parallel. A payload is a row number in the table.
    pub fn fill(&self, first: usize, mut out: &mut [Tuple]) {
        let mut pieces = Vec::new();
        for (chunk, &(_, start)) in self.starts.iter().enumerate() {
            let end = self.starts.get(chunk + 1).map_or(self.count, |next| next.1);
            let length = end.saturating_sub(start.max(first)).min(out.len());
            let piece = out.split_off_mut(..length).expect("a length within the slice");
            pieces.extend((length > 0).then_some((chunk, first.saturating_sub(start), piece)));
        }
        pieces.into_par_iter().for_each(|(chunk, skipped, out)| {
            let (codes, flip) = (&self.codes.chunks[chunk], self.codes.flip);
            if codes.null_count() > 0 {
                return out
                    .iter_mut()
                    .zip(self.of_chunk(chunk).skip(skipped))
                    .for_each(|(out, tuple)| *out = tuple);
            }
            let rows = codes.values()[skipped..].iter().zip((self.starts[chunk].0 + skipped) as u64..);
            out.iter_mut()
                .zip(rows)
                .for_each(|(out, (code, payload))| *out = Tuple { key: code ^ flip, payload });
        });
    }

    /// Whether a sample says that there are far more matching pairs than rows.
    pub fn are_crowded([r, s]: &[Self; 2]) -> bool {
        const SAMPLE: usize = 1 << 14;
        const PAIRS_PER_ROW: f64 = 16.0;
        let rows = |keys: &Self| keys.codes.chunks.iter().map(Array::len).sum::<usize>();
        let sample = |keys: &Self, salt: u64| {
            let (rows, scatter) = (rows(keys), ahash::RandomState::with_seeds(salt, 1, 2, 3));
            let key = |draw: usize| {
                let row = if rows > SAMPLE { scatter.hash_one(draw) as usize % rows } else { draw };
                let chunk = keys.starts.partition_point(|start| start.0 <= row) - 1;
                keys.codes.get(chunk, row - keys.starts[chunk].0)
            };
            let mut sample: Vec<u64> = (0..rows.min(SAMPLE)).filter_map(key).collect();
            sample.sort_unstable();
            (sample, (rows as f64 / SAMPLE as f64).max(1.0))
        };
        let [(left, left_share), (right, right_share)] = [sample(r, 0), sample(s, 1)];
        let partners =
            |key| right.partition_point(|other| other <= key) - right.partition_point(|other| other < key);
        let pairs = left.iter().map(partners).sum::<usize>() as f64 * left_share * right_share;
        pairs > PAIRS_PER_ROW * (rows(r) + rows(s)).max(1 << 16) as f64
    }

    fn of_chunk(&self, chunk: usize) -> impl Iterator<Item = Tuple> {
        let rows = self.codes.of_chunk(chunk).zip(self.starts[chunk].0 as u64..);
        rows.filter_map(|(key, payload)| Some(Tuple { key: key?, payload }))
    }

    pub(crate) fn tuples(&self) -> impl Iterator<Item = Tuple> {
        (0..self.starts.len()).flat_map(|chunk| self.of_chunk(chunk))
    }

    /// In ascending order.
    pub(crate) fn distinct(&self) -> Vec<u64> {
        let mut keys: Vec<_> = self.tuples().map(|tuple| tuple.key).collect();
        keys.par_sort_unstable();
        keys.dedup();
        keys
    }
}

/// Codes one pair of columns, and says what they were compared as.
fn code(mut columns: [KeyColumn; 2], wanted: KeyType, notify: Notify) -> Result<([Codes; 2], Class)> {
    let both_numbers = columns.iter().all(|column| column.class == Class::Number);
    for column in columns.iter_mut().filter(|column| column.is_untyped() && !both_numbers) {
        column.spell_out()?;
    }
    let classes = columns.each_ref().map(|column| column.class);
    let all = |fits: fn(Class) -> bool| columns.iter().all(|column| fits(column.class) || column.is_text());
    let class = match (wanted, classes) {
        (_, [Class::Nothing, _] | [_, Class::Nothing]) => Class::Nothing,
        (_, [Class::Other, _] | [_, Class::Other]) => {
            return incomparable(&columns, "choose other key columns");
        }
        (KeyType::Text, _) => Class::Bytes,
        (KeyType::Number, _) if all(|class| class == Class::Number) => Class::Number,
        (KeyType::Time, _) if all(|class| matches!(class, Class::Instant(_))) => Class::Instant(None),
        (KeyType::Number | KeyType::Time, _) => return incomparable(&columns, "check --key-type"),
        (_, [Class::Cells, Class::Cells]) => looks::judge(&columns, notify)?,
        (_, [Class::Cells, typed] | [typed, Class::Cells]) if typed != Class::Duration => typed,
        (_, [r, s]) if r == s => r,
        (_, [Class::Instant(_), Class::Instant(_)]) => {
            return incomparable(&columns, "--key-type time takes the one without a time zone as UTC");
        }
        _ => return incomparable(&columns, "--key-type text, number or time converts them"),
    };
    let codes = match class {
        Class::Nothing => columns.each_ref().map(|column| Codes::absent(&column.chunks)),
        Class::Bytes => {
            columns.iter_mut().try_for_each(KeyColumn::spell_out)?;
            if columns.iter().any(KeyColumn::is_text) {
                columns.iter_mut().for_each(KeyColumn::spell_uuids);
            }
            dictionary::code(columns.each_ref().map(|column| &column.chunks[..]))
        }
        _ => numbers::code(&columns, class)?,
    };
    Ok((codes, class))
}

fn incomparable<T>([r, s]: &[KeyColumn; 2], remedy: &str) -> Result<T> {
    bail!(
        "cannot compare {} ({}) with {} ({}); {remedy}",
        r.describe(),
        r.type_name(),
        s.describe(),
        s.type_name()
    )
}
