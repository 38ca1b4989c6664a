//! `--validate`, and the note on tables whose keys never match.

use std::sync::Arc;

use arrow_array::{Int64Array, UInt64Array};

use crate::{Folder, batch};

#[test]
fn a_repeated_key_is_named_and_nothing_is_written() {
    // The repeated keys have no partner, and NULL may repeat.
    for (unique, repeating, key) in
        [("1\n2\n\"\"\n\"\"", "1\n77\n2\n77", "77"), ("a\nb\n\"\"\n\"\"", "a\nzz\nb\nzz", "zz")]
    {
        let table = |keys: &str| format!("k,v\n{},x\n", keys.replace('\n', ",x\n"));
        let folder = Folder::with(table(unique), table(repeating));
        for algorithm in ["auto", "blsj"] {
            let line = |r, s, shape| {
                format!("--numa-nodes 2 run {algorithm} --r {r}.csv --s {s}.csv --on k --validate {shape}")
            };
            for (r, s, shape) in [("r", "s", "1:1"), ("r", "s", "m:1"), ("s", "r", "1:m")] {
                folder.refuses(
                    &format!("{} --output out.csv", line(r, s, shape)),
                    1,
                    &["--validate", "s.csv", key],
                );
            }
            assert_eq!(folder.names(), ["r.csv", "s.csv"]);
            for (r, s, shape) in [("r", "s", "1:m"), ("s", "r", "m:1"), ("r", "r", "1:1"), ("r", "s", "m:m")]
            {
                assert_eq!(folder.json(&line(r, s, shape))["matches"], 2);
            }
        }
    }
}

#[test]
fn keys_repeat_by_value_also_where_the_other_side_cannot_have_them() {
    let folder = Folder::with("k,j\n1,5\n2.50,900\n2.5,900\n", "k,j\n1,5\n");
    folder.put_parquet("signed.parquet", &batch([("k", Arc::new(Int64Array::from(vec![1, -4, -4])))]));
    folder.put_parquet("unsigned.parquet", &batch([("k", Arc::new(UInt64Array::from(vec![1, u64::MAX])))]));
    for (tables, key) in [
        ("--r r.csv --s s.csv --on k", "2.5"),
        ("--r r.csv --s s.csv --on k,j", "900"),
        ("--r r.csv --s unsigned.parquet --on k", "2.5"),
        ("--r signed.parquet --s unsigned.parquet", "-4"),
    ] {
        folder.refuses(&format!("run auto {tables} --validate 1:1"), 1, &["--validate", key]);
    }
}

#[test]
fn when_nothing_matches_some_keys_are_shown() {
    let folder = Folder::with("k\nA-1\nA-1\nA-2\nA-3\nA-4\n", "k\nB/1\n");
    let [report, notes] = folder.run("run auto --r r.csv --s s.csv");
    assert!(["no keys match", "A-1", "A-2", "A-3", "B/1"].iter().all(|word| notes.contains(word)), "{notes}");
    assert!(!notes.contains("A-4") && report.contains("5 in R, 1 in S"), "{notes}{report}");
    assert_eq!(folder.run("run auto --r r.csv --s r.csv")[1], "");
}

#[cfg(feature = "mpi")]
#[test]
fn ranks_agree_on_the_type_and_find_a_key_that_repeats_across_their_shares() {
    // Only the last part has a word, which makes all keys text.
    let folder = Folder::new();
    let part = |number: usize, keys: &str| folder.put(&format!("r/{number}.csv"), format!("k\n{keys}\n"));
    [(0, "1\n2\n3"), (1, "4\n5"), (2, "6\n1\nword")]
        .into_iter()
        .for_each(|(number, keys)| part(number, keys));
    folder.put("s.csv", "k\n2\n4\n6\nword\n8\n9\n");
    let output = folder.on_ranks(3, "run auto --r r --s s.csv --json");
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap()["matches"], 4);

    let output = folder.on_ranks(3, "run auto --r r --s s.csv --validate 1:1 --output out.csv");
    assert!(output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("repeats"));
    assert!(folder.names().iter().all(|name| !name.starts_with("out")));
}
