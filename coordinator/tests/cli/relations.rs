//! Which rows are joined: deduplication and probes.

use std::collections::HashSet;
use std::path::Path;

use ljcoord_datasets::{Dataset, KeySummary, Probes, gap_between};
use rand::{Rng, SeedableRng};
use rand_xoshiro::SplitMix64;
use serde_json::{Value, json};

use crate::{answer, command, json, json_in, refuses, sosd, stdout_in};

#[test]
fn the_preset_keeps_every_foreign_key() {
    for dataset in ["sparse", "zipf", "clustered"] {
        for (r_rows, s_rows) in [(40, 4000), (2000, 2000), (4000, 40)] {
            let line = format!("run phj --dataset {dataset} --r-size {r_rows} --s-size {s_rows}");
            let report = json(&format!("{line} --preset paper"));
            assert_eq!(
                json!([report["r_rows"], report["s_rows"], report["matches"], report["deduplicated"]]),
                json!([r_rows, s_rows, s_rows, [true, false]]),
                "{line}"
            );
            assert_eq!(answer(&report), answer(&json(&line)), "{line}");
        }
    }
}

#[test]
fn the_preset_removes_only_chance_duplicates_and_yields_to_both_flags() {
    for (flags, same_as, deduplicated) in [
        ("--dataset unif", "--dataset unif --dedup", [true, true]),
        ("--dataset lognorm --r-size 99", "--dataset lognorm --r-size 99 --dedup", [true, true]),
        ("--dataset unif --no-dedup", "--dataset unif", [false, false]),
        ("--dataset unif --duplicates 30", "--dataset unif --duplicates 30", [false, false]),
        ("--dataset zipf --duplicates 30", "--dataset zipf --duplicates 30", [false, false]),
        ("--dataset zipf --dedup", "--dataset zipf --dedup", [true, true]),
        ("--dataset unif --miss-ratio 0.5", "--dataset unif --miss-ratio 0.5 --dedup", [true, false]),
    ] {
        let report = json(&format!("run phj --size 2K --preset paper {flags}"));
        let expected = json(&format!("run phj --size 2K {same_as}"));
        assert_eq!(report["deduplicated"], json!(deduplicated), "{flags}");
        for field in ["r_rows", "s_rows", "matches", "checksum", "deduplicated"] {
            assert_eq!(report[field], expected[field], "{flags}");
        }
    }
    let here = Path::new(".");
    let text = stdout_in(here, "run phj --size 2K --dataset zipf --preset paper");
    assert!(text.contains("2,000 x 2,000 rows, R deduplicated"), "{text}");
    assert_eq!(command(here, "run phj --dedup --no-dedup").output().unwrap().status.code(), Some(2));
}

fn first_of_each(keys: &[u64]) -> Vec<u64> {
    let mut seen = HashSet::new();
    keys.iter().copied().filter(|&key| seen.insert(key)).collect()
}

fn probes_of(keys: &[u64], rows: usize, miss_ratio: f64) -> Vec<u64> {
    let mut sorted = keys.to_vec();
    sorted.sort_unstable();
    let gaps: Vec<_> = sorted.windows(2).filter_map(|pair| gap_between(pair[0], pair[1])).collect();
    let span = sorted.first().zip(sorted.last()).map(|(&first, &last)| first..=last);
    let rule = Probes::new(&KeySummary { rows: keys.len(), gaps: gaps.len(), span }, rows, miss_ratio, 1);
    (0..rows as u64).map(|row| rule.key(row, |rank| sorted[rank], |number| gaps[number].clone())).collect()
}

fn awkward_relations() -> Vec<Vec<u64>> {
    let mut rng = SplitMix64::seed_from_u64(1);
    vec![
        vec![],
        vec![u64::MAX, 0, u64::MAX],
        vec![7; 3000],
        (0..3000).rev().collect(),
        (0..9000).map(|row| row / 3 * 5).collect(),
        (0..9000).map(|_| rng.random::<u64>() >> rng.random_range(0..64)).collect(),
        // Several morsels on a node, and more than the fewest buckets.
        (0..150_000).map(|_| rng.random_range(0..200_000)).collect(),
    ]
}

/// The answer depends on the number of every row that has a match. The traffic of a hash join depends on
/// the key and the node of every row, and so shows the misses too.
fn fingerprint(report: &Value) -> Value {
    json!([
        report["r_rows"],
        report["s_rows"],
        report["matches"],
        report["checksum"],
        report["shuffle"]["bytes"]
    ])
}

#[test]
fn the_workers_make_the_relations_of_a_plain_reference() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, keys: &[u64]| std::fs::write(folder.path().join(name), sosd(keys)).unwrap();
    for (number, keys) in awkward_relations().into_iter().enumerate() {
        let reversed: Vec<u64> = keys.iter().copied().rev().collect();
        let distinct = first_of_each(&keys);
        write("keys", &keys);
        write("reversed", &reversed);
        for (flags, r, s) in [
            ("--s reversed --dedup", &distinct, first_of_each(&reversed)),
            ("--miss-ratio 0.5 --s-size 5001", &keys, probes_of(&keys, 5001, 0.5)),
            ("--miss-ratio 0.25 --dedup", &distinct, probes_of(&distinct, distinct.len(), 0.25)),
        ] {
            write("r", r);
            write("s", &s);
            for machine in ["--numa-nodes 1 --threads 1", "--numa-nodes 3 --threads 5"] {
                let run = |data| fingerprint(&json_in(folder.path(), &format!("{machine} run phj {data}")));
                assert_eq!(
                    run(format!("--r keys {flags} --verify")),
                    run("--r r --s s".into()),
                    "relation {number}: {machine} {flags}"
                );
            }
        }
    }
}

#[test]
fn deduplication_is_skipped_only_where_no_key_repeats() {
    let folder = tempfile::tempdir().unwrap();
    for (dataset, _) in Dataset::NAMED {
        for sizes in ["--r-size 300 --s-size 301", "--r-size 300 --s-size 200", "--size 300 --duplicates 1"] {
            let report = json(&format!("run phj --dataset {dataset} {sizes} --dedup"));
            for side in ["r", "s"] {
                let line = format!("gen {dataset} {sizes} --side {side} --dedup --output keys");
                assert_eq!(report[format!("{side}_rows")], json_in(folder.path(), &line)["rows"], "{line}");
            }
        }
    }
}

#[test]
fn the_memory_for_loading_is_not_charged_to_the_join() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("many"),
        sosd(&(0..2_000_000).map(|row| row % 5000).collect::<Vec<_>>()),
    )
    .unwrap();
    std::fs::write(folder.path().join("few"), sosd(&(0..5000).collect::<Vec<_>>())).unwrap();
    let run = |flags| json_in(folder.path(), &format!("--numa-nodes 2 --threads 2 run phj {flags}"));
    let peak = |flags| run(flags)["peak_bytes"].as_u64().unwrap();
    // The rows that are removed take 64 MB.
    assert!(peak("--r many --dedup") < peak("--r few") + 8_000_000);
}

#[test]
fn relations_that_cannot_be_loaded_are_refused() {
    for flags in ["--size 1000G --dataset unif --dedup", "--r-size 9 --s-size 1000G --miss-ratio 0.5"] {
        refuses(Path::new("."), &format!("run phj {flags}"), 1, "are available");
    }
}
