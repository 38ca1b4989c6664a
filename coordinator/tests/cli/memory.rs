//! The areas that a run faults, and the joins' second pass, which has one of its own.

use std::path::Path;

use serde_json::Value;

use crate::{answer, json, json_in, sosd, stdout_in};

/// The names of the first node's areas after a run.
fn areas(report: &Value) -> Vec<&str> {
    let segments = report["audit"][0]["segments"].as_array().unwrap();
    segments.iter().map(|segment| segment["area"].as_str().unwrap()).collect()
}

fn audited(line: &str) -> Value {
    json(&format!("--numa-nodes 2 --threads 2 run {line} --audit-placement"))
}

#[test]
fn a_single_run_on_packed_tuples_shuffles_into_its_input() {
    for join in ["blsj", "phj --transfer push", "mpsm --shuffle ring-sync"] {
        let [single, audited] = ["", "--audit-placement"].map(|flags| {
            json(&format!("--numa-nodes 2 --threads 2 run {join} --size 600K --pages 4k {flags}"))
        });
        let peak = |report: &Value| report["peak_bytes"].as_i64().unwrap();
        // Half of the tuples move, with 8 bytes each.
        assert!(areas(&audited).contains(&"inbox") && peak(&audited) - peak(&single) > 3_000_000, "{join}");
        assert_eq!(
            (answer(&single), &single["shuffle"]["bytes"]),
            (answer(&audited), &audited["shuffle"]["bytes"])
        );
    }
}

#[test]
fn auto_faults_only_the_areas_of_the_join_that_it_picks() {
    for (sizes, picked, expected) in [
        ("--r-size 1K --s-size 300K", "broadcast", &["r", "s", "gathered"][..]),
        ("--r-size 100K --s-size 200K", "nphj", &["r", "s", "table"]),
    ] {
        let report = audited(&format!("auto {sizes} --miss-ratio 0"));
        assert_eq!(report["choice"]["algorithm"], picked);
        assert_eq!(areas(&report).into_iter().filter(|&area| area != "index").collect::<Vec<_>>(), expected);
    }
}

#[test]
fn a_small_or_filtered_join_takes_little_more_than_its_input() {
    for flags in [
        "auto --r-size 10K --miss-ratio 0 --dataset sparse",
        "auto --r-size 260K --miss-ratio 0.98",
        "uhj --r-size 10K --miss-ratio 0",
    ] {
        let peak = |rows: u64| {
            audited(&format!("{flags} --s-size {rows} --pages 4k"))["peak_bytes"].as_u64().unwrap()
        };
        // The difference leaves out what the processes take in any case.
        let bytes_per_row = (peak(4_000_000) - peak(2_400_000)) / 1_600_000;
        assert!(bytes_per_row < 20, "{flags}: {bytes_per_row}");
    }
}

/// These partitions are too large for the L2 cache of any CPU so far.
#[test]
fn oversized_partitions_are_split_again_and_give_the_same_answer() {
    const JOINS: &str = "blsj mway mpsm lmpsm phj lphj";
    for flags in [
        "--dataset sparse",
        "--dataset lognorm --result pairs --hash-table plain",
        "--dataset zipf --learned partition --models separate --overlap off",
    ] {
        let line =
            format!("--numa-nodes 2 --threads 2 compare {JOINS} --size 700K --fanout 2 {flags} --verify");
        assert_eq!(json(&line)["results"].as_array().unwrap().len(), 6);
    }
    for join in ["blsj", "phj"] {
        assert!(areas(&audited(&format!("{join} --size 700K --fanout 2"))).contains(&"parts"));
        assert!(!areas(&audited(&format!("{join} --size 700K"))).contains(&"parts"));
    }
}

#[test]
fn an_oversized_partition_of_sorted_rows_with_a_hot_key_is_split_where_it_lies() {
    let folder = tempfile::tempdir().unwrap();
    let keys: Vec<u64> =
        (0..900_000u64).map(|row| row.min(200_000).max(row.saturating_sub(500_000))).collect();
    std::fs::write(folder.path().join("keys"), sosd(&keys)).unwrap();
    let report = json_in(folder.path(), "--numa-nodes 1 --threads 1 run blsj --r keys --fanout 1");
    assert_eq!(report["presorted"], serde_json::json!([true, true]));
    assert_eq!(answer(&report).0, 399_999 + 500_001 * 500_001);
}

#[test]
fn the_total_covers_the_join_and_all_that_its_time_leaves_out() {
    let report = json("--numa-nodes 2 run blsj --size 20K");
    let seconds = |field: &str| report[field].as_f64().unwrap();
    assert!(
        seconds("total_seconds") > seconds("seconds") + seconds("load_seconds") + seconds("setup_seconds")
    );
    assert!(stdout_in(Path::new("."), "run blsj --size 1K").contains("\ntotal "));
}

#[test]
fn a_large_index_takes_the_memory_of_the_areas_that_sorted_its_keys() {
    let sizes = "--r-size 4.2M --s-size 9K";
    let expected = answer(&json(&format!("run phj {sizes}")));
    let report = audited(&format!("bcss-inlj {sizes} --repeat 2"));
    assert_eq!(answer(&report), expected);
    assert!(
        ["scratch", "inbox", "sorted"].iter().all(|area| !areas(&report).contains(area)),
        "{:?}",
        areas(&report)
    );
    // A partitioned index keeps those through which its probes pass.
    let report = audited(&format!("css-inlj {sizes} --index-placement partition"));
    assert!(answer(&report) == expected && areas(&report).contains(&"inbox"));
}
