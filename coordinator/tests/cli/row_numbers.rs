//! Row numbers above 2^32, which a debug build reaches by an offset and without that many rows.
#![cfg(debug_assertions)]

use std::collections::HashMap;

use serde_json::Value;

use crate::{answer, command, sosd};

/// Rows on both sides of 2^32, and rows that leave a packed tuple few bits for its key.
const FIRST_ROWS: [u64; 2] = [(1 << 32) - 1000, 1 << 46];

#[test]
fn every_join_counts_and_lists_rows_beyond_32_bits() {
    let folder = tempfile::tempdir().unwrap();
    let r: Vec<u64> = (0..3000).map(|row| row * row % 2003).collect();
    let s: Vec<u64> = (0..5000).map(|row| row * 7 % 4001).collect();
    std::fs::write(folder.path().join("r"), sosd(&r)).unwrap();
    std::fs::write(folder.path().join("s"), sosd(&s)).unwrap();
    for first in FIRST_ROWS {
        let mut rows_of = HashMap::<u64, Vec<u64>>::new();
        r.iter().zip(first..).for_each(|(&key, row)| rows_of.entry(key).or_default().push(row));
        let pairs = s
            .iter()
            .zip(first..)
            .flat_map(|(key, s)| rows_of.get(key).into_iter().flatten().map(move |r| r.wrapping_mul(s)));
        let expected = (pairs.clone().count() as u64, pairs.fold(0, u64::wrapping_add));
        for flags in [
            "--verify",
            "--result pairs",
            "--pack off --index-placement partition",
            "--preset paper --no-dedup --fanout 50",
        ] {
            let mut compare =
                command(folder.path(), &format!("--numa-nodes 2 compare --r r --s s --json {flags}"));
            let output = compare.env("LJCOORD_FIRST_ROW", first.to_string()).output().unwrap();
            assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
            let reports: Value = serde_json::from_slice(&output.stdout).unwrap();
            let reports = reports["results"].as_array().unwrap();
            assert_eq!(reports.len(), crate::algorithms().len());
            reports
                .iter()
                .for_each(|report| assert_eq!(answer(report), expected, "{} {flags}", report["algorithm"]));
        }
    }
}

#[test]
fn a_table_whose_rows_are_numbered_beyond_32_bits_is_written_on_every_way() {
    let folder = tempfile::tempdir().unwrap();
    let table =
        |rows: u64| (0..rows).fold("k,v\n".to_owned(), |text, row| text + &format!("{},#{row}\n", row % 10));
    std::fs::write(folder.path().join("r.csv"), table(10)).unwrap();
    std::fs::write(folder.path().join("s.csv"), table(2000)).unwrap();
    let first = FIRST_ROWS[0];
    for join in ["auto", "phj", "blsj"] {
        let lines = |flags: &str| {
            // Admission would take the offset for so many rows.
            let line = format!(
                "--numa-nodes 2 --no-admission run {join} --r r.csv --s s.csv --on k {flags} --output -"
            );
            let output =
                command(folder.path(), &line).env("LJCOORD_FIRST_ROW", first.to_string()).output().unwrap();
            assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
            sorted(String::from_utf8(output.stdout).unwrap().lines().skip(1).map(String::from))
        };
        assert_eq!(
            lines("--pairs"),
            sorted((0..2000).map(|row| format!("{},{}", row % 10, first + row))),
            "{join}"
        );
        assert_eq!(
            lines("--select v,v_s"),
            sorted((0..2000).map(|row| format!("#{},#{row}", row % 10))),
            "{join}"
        );
    }
}

fn sorted(lines: impl Iterator<Item = String>) -> Vec<String> {
    let mut lines: Vec<_> = lines.collect();
    lines.sort();
    lines
}
