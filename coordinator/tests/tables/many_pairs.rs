//! What is known of the number of a join's pairs before it runs.

use std::collections::BTreeSet;

use crate::Folder;

/// A table with `frequent` keys, each with its number of rows, among 30,000 keys that occur once.
fn table(prefix: &str, frequent: &[(u32, usize)]) -> String {
    let repeated = frequent.iter().flat_map(|&(key, rows)| std::iter::repeat_n(key, rows));
    let keys = (1000..16_000).chain(repeated).chain(16_000..31_000);
    format!("k\n{}", keys.map(|key| format!("{prefix}{key}\n")).collect::<String>())
}

fn notes_before_rows(folder: &Folder, algorithm: &str) -> String {
    // In the order of R, `auto` streams a table however few parts it has.
    let order = if algorithm == "auto" { "--order r" } else { "" };
    folder
        .notes_before_rows(&format!("--numa-nodes 2 --threads 2 run {algorithm} --r r.csv --s s.csv {order}"))
}

#[test]
fn a_result_far_larger_than_its_inputs_is_announced_with_the_keys_that_cause_it() {
    for (prefix, algorithm) in [("", "phj"), ("name-", "blsj"), ("name-", "auto")] {
        let r = table(prefix, &[(7, 20_000), (8, 5_000), (9, 20_000)]);
        let notes = notes_before_rows(&Folder::with(r, table(prefix, &[(8, 4_000), (7, 5_000)])), algorithm);
        let (_, rest) = notes.split_once("75000 and 39000 rows will give about ").expect(&notes);
        let estimate: f64 = rest.split(' ').next().unwrap().parse().unwrap();
        assert!((1.0e8..1.5e8).contains(&estimate), "{notes}");
        let places = [7, 8].map(|key| rest.find(&format!("{prefix}{key}")).expect(&notes));
        assert!(places[0] < places[1] && rest.contains(" x 5000 rows)"), "{notes}");
    }
}

#[cfg(feature = "mpi")]
#[test]
fn a_rank_announces_the_large_result_of_its_own_share() {
    let folder = Folder::with(table("", &[(7, 3600)]), table("", &[(7, 3600)]));
    for (condition, cause) in
        [("--on k", "most of all '7'"), ("--band k --within 0", "the width of the band")]
    {
        let output = folder.on_ranks(2, &format!("join r.csv s.csv {condition} --pairs -o out.arrow"));
        let printed = String::from_utf8_lossy(&output.stderr);
        let notes: Vec<_> = printed.lines().filter(|line| line.starts_with("note: on rank ")).collect();
        // All rows of the frequent key meet on one rank, and the other has nothing to say.
        let [note] = notes[..] else { panic!("{printed}") };
        let estimate: f64 = note.split("about ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
        assert!((1.1e7..1.5e7).contains(&estimate) && note.contains(cause), "{note}");
        assert!(printed.contains("wrote 12990000 rows"), "{printed}");
    }
}

const STORED: &str = "with the pairs stored, the larger table need not be held";
const FORESEEN: &str = "a sample shows that the pairs are too many to be stored";
const STARTED_AGAIN: &str = "the pairs are too many to be stored";

/// The reason for the way of a join that writes so many `pairs`.
fn reason(r: String, s: String, pairs: usize) -> String {
    let report =
        Folder::with(r, s).json("--numa-nodes 2 run phj --r r.csv --s s.csv --pairs --output out.arrow");
    assert_eq!(report["output_rows"], pairs);
    report["way"]["reason"].as_str().unwrap().into()
}

/// The sample of S is likely to miss the few rows that 200,000 rows of R meet. Up to 2.12M pairs are stored.
#[test]
fn a_key_that_is_frequent_in_one_table_alone_is_counted_in_the_other() {
    for (rows_in_s, expected) in [(1, STORED), (10, STORED), (11, FORESEEN)] {
        let s = format!(
            "k\n{}{}",
            "7\n".repeat(rows_in_s),
            (100_000..400_000).map(|key| format!("{key}\n")).collect::<String>()
        );
        assert_eq!(reason(table("", &[(7, 200_000)]), s, 200_000 * rows_in_s), expected);
    }
}

/// 2^18 pairs are stored, and these are 1,025 more. Whether the sample shows that depends on where the rows lie.
#[test]
fn a_join_starts_again_if_the_estimate_was_just_too_low() {
    let with_filler = |first: usize, before: usize| {
        let keys = (first..first + before).chain([0; 513]).chain(first + before..first + 30_000);
        format!("k\n{}", keys.map(|key| format!("{key}\n")).collect::<String>())
    };
    let reasons: BTreeSet<_> = (0..12)
        .map(|turn| reason(with_filler(1, 1001 * turn), with_filler(50_000, 777 * turn), 513 * 513))
        .collect();
    assert_eq!(Vec::from_iter(reasons), [FORESEEN, STARTED_AGAIN]);
}
