//! `--pack`: when tuples are packed, and that nothing but the bytes depends on it.

use std::path::Path;

use serde_json::Value;

use crate::{answer, json, json_in, sosd, stdout_in};

const PACKING_JOINS: &str = "blsj lsj mway mway-ls mpsm mpsm-ls lmpsm phj lphj";

fn results(folder: &Path, flags: &str) -> Vec<Value> {
    let mut all =
        json_in(folder, &format!("--numa-nodes 2 --threads 3 compare {PACKING_JOINS} --verify {flags}"));
    serde_json::from_value(all["results"].take()).unwrap()
}

/// The joins that have packed, in the order of [`PACKING_JOINS`].
fn packed(results: &[Value]) -> String {
    let has_packed =
        |join: &&str| results.iter().any(|report| report["algorithm"] == *join && report["tuple_bytes"] == 8);
    PACKING_JOINS.split(' ').filter(has_packed).collect::<Vec<_>>().join(" ")
}

fn shuffled_bytes(report: &Value) -> u64 {
    let rows = report["shuffle"]["bytes"].as_array().unwrap().iter();
    rows.flat_map(|row| row.as_array().unwrap()).map(|bytes| bytes.as_u64().unwrap()).sum()
}

#[test]
fn every_partitioning_join_packs_narrow_keys_unless_told_otherwise() {
    for (flags, expected) in [
        ("--dataset lognorm", PACKING_JOINS),
        (
            "--dataset lognorm --result pairs --hash-table plain --learned-sort published --sorter bitonic",
            PACKING_JOINS,
        ),
        ("--dataset lognorm --pack off", ""),
        ("--dataset lognorm --preset paper", ""),
        ("--dataset lognorm --preset paper --pack auto", "mway mway-ls mpsm mpsm-ls lmpsm phj lphj"),
        ("--dataset sparse --fanout 64", ""),
    ] {
        assert_eq!(packed(&results(Path::new("."), &format!("--size 20K {flags}"))), expected, "{flags}");
    }
    assert!(stdout_in(Path::new("."), "run blsj --size 1K").contains("packed into 8 bytes"));
}

#[test]
fn packing_halves_the_shuffle_and_keeps_its_remote_share() {
    let run = |line: &str| json(&format!("--numa-nodes 3 --threads 3 {line} --size 30K"));
    for join in ["blsj", "phj --transfer push", "mway --transfer inline", "mpsm --shuffle ring-sync"] {
        let [packed, wide] = ["auto", "off"].map(|pack| run(&format!("run {join} --pack {pack}")));
        assert_eq!(answer(&packed), answer(&wide), "{join}");
        assert_eq!(2 * shuffled_bytes(&packed), shuffled_bytes(&wide), "{join}");
        assert_eq!(packed["shuffle"]["remote_share"], wide["shuffle"]["remote_share"], "{join}");
    }
    let [wide, packed] = ["", "--pack auto"]
        .map(|flag| run(&format!("shuffle --shuffle ring --repeat 1 {flag}"))["runs"][0].take());
    assert_eq!([&packed["tuple_bytes"], &wide["tuple_bytes"]], [8, 16]);
    assert_eq!(2 * shuffled_bytes(&packed), shuffled_bytes(&wide));
}

#[test]
fn keys_that_only_fit_their_partitions_are_packed_by_the_learned_joins() {
    let folder = tempfile::tempdir().unwrap();
    // Rows take 15 bits, and the keys span 51.
    let keys: Vec<u64> = (0..30_000).map(|row| (1 << 62) + (row * 7919 % 20_011) * 100_000_000_003).collect();
    std::fs::write(folder.path().join("keys"), sosd(&keys)).unwrap();
    for flags in ["", "--result pairs --hash-table plain"] {
        let results = results(folder.path(), &format!("--r keys --sample 10 {flags}"));
        assert_eq!(packed(&results), "blsj lsj lmpsm lphj");
    }
}

/// Packed, the outlier would pass for the key 5, which both relations have.
#[test]
fn a_key_that_the_sample_has_missed_is_joined_rightly_wherever_it_lies() {
    let folder = tempfile::tempdir().unwrap();
    let keys = |rows: u64| (0..rows).map(|row| row * 7919 % 9973).collect::<Vec<_>>();
    for (r_row, s_row) in
        [(Some(0), None), (Some(9999), Some(0)), (None, Some(11_999)), (Some(6667), Some(4000))]
    {
        for (name, mut keys, row) in [("r", keys(10_000), r_row), ("s", keys(12_000), s_row)] {
            row.into_iter().for_each(|row: usize| keys[row] = (1 << 60) + 5);
            std::fs::write(folder.path().join(name), sosd(&keys)).unwrap();
        }
        for report in results(folder.path(), "--r r --s s --sample 0.1") {
            assert_eq!((&report["verified"], &report["tuple_bytes"]), (&true.into(), &16.into()), "{report}");
            let stages = report["stages"].as_array().unwrap();
            assert_eq!(stages.iter().filter(|stage| stage["name"] == "partition").count(), 1, "{report}");
        }
    }
}
