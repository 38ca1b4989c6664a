//! `--verify`: the answer by a standard hash map, which shares no code with any join.

use std::collections::HashMap;

use anyhow::{Result, bail, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::Tuple;
use ljcoord_kernels::sink::Tally;

/// What the map can take for each row of R.
pub const BYTES_PER_ROW: usize = 60;

pub fn check(r: &[&[Tuple]], s: &[&[Tuple]], claimed: Tally) -> Result<()> {
    // For each key of R, the number of its rows and the sum of their numbers.
    let mut groups: HashMap<u64, (u64, u64)> =
        HashMap::with_capacity(r.iter().map(|chunk| chunk.len()).sum());
    for tuple in r.iter().copied().flatten() {
        let (count, rows) = groups.entry(tuple.key).or_default();
        *count += 1;
        *rows = rows.wrapping_add(tuple.payload);
    }
    let mut expected = Tally::default();
    for tuple in s.iter().copied().flatten() {
        let (count, rows) = groups.get(&tuple.key).copied().unwrap_or_default();
        expected.matches += count;
        expected.checksum = expected.checksum.wrapping_add(rows.wrapping_mul(tuple.payload));
    }
    ensure!(
        claimed == expected,
        Error::worker(format!(
            "verification failed: the join gave {claimed:?}, not {expected:?}; please report this"
        ))
    );
    Ok(())
}

/// The answer rests on the payloads, so where no row was left out they must be the rows' places.
pub fn check_numbering(relation: &[&[Tuple]]) -> Result<()> {
    let misnumbered =
        relation.iter().copied().flatten().zip(0u64..).find(|(tuple, row)| tuple.payload != *row);
    misnumbered.map_or(Ok(()), |(tuple, row)| {
        bail!(Error::worker(format!(
            "verification failed: row {row} was loaded as row {}; please report this",
            tuple.payload
        )))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_rows_numbered_by_their_place_pass() {
        let rows = [0, 1, 2].map(|payload| Tuple { key: 7, payload });
        assert!(check_numbering(&[&rows[..1], &rows[1..]]).is_ok());
        assert!(check_numbering(&[&rows[1..], &rows[..1]]).is_err());
    }

    #[test]
    fn only_the_right_answer_passes() {
        let rows = [(7, 0), (9, 1), (9, 2)].map(|(key, payload)| Tuple { key, payload });
        let passes = |matches, checksum| check(&[&rows], &[&rows], Tally { matches, checksum }).is_ok();
        assert!(passes(5, 9) && !passes(4, 9) && !passes(5, 8));
    }
}
