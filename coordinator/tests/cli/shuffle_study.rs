//! What a study of shuffles varies: overlap, payloads and locality, on both transports.

use std::path::Path;

use serde_json::Value;

use crate::transports::{Launch, forked, report};
use crate::{answer, json, refuses, sosd};

fn run(launch: Launch, nodes: usize, line: &str) -> Value {
    report(launch, Path::new("."), nodes, line)
}

fn remote_bytes(report: &Value) -> u64 {
    let rows = report["shuffle"]["bytes"].as_array().unwrap();
    rows.iter().flat_map(|row| row.as_array().unwrap()).map(|bytes| bytes.as_u64().unwrap()).sum()
}

fn overlap_changes_neither_answer_nor_traffic(launch: Launch) {
    for line in [
        "blsj --dataset sparse --size 300K --threads 5",
        "lsj --dataset zipf --theta 1.5 --r-size 20K --s-size 200K --result pairs --threads 7",
        "phj --dataset lognorm --size 200K --shuffle naive",
        "lphj --dataset clustered --r-size 3 --s-size 2",
    ] {
        let [off, on] =
            ["off", "on"].map(|mode| run(launch, 3, &format!("run {line} --verify --overlap {mode}")));
        assert_eq!((answer(&on), remote_bytes(&on)), (answer(&off), remote_bytes(&off)), "{line}");
        assert_eq!(on["settings"]["overlap"], "on");
        let stages = on["stages"].as_array().unwrap();
        let sum: f64 = stages.iter().map(|stage| stage["seconds"].as_f64().unwrap()).sum();
        assert!((sum - on["seconds"].as_f64().unwrap()).abs() < 1e-6, "{line}");
        assert!(stages.iter().any(|stage| stage["name"] == "shuffle"));
    }
}

fn early_payloads_cross_with_every_remote_tuple(launch: Launch) {
    for (join, bytes) in [("blsj", 24), ("phj", 248)] {
        let line = format!("run {join} --dataset zipf --r-size 9K --s-size 30K --pack off --verify");
        let narrow = run(launch, 3, &line);
        let wide = run(launch, 3, &format!("{line} --payload-bytes {bytes} --materialize early"));
        let remote_tuples = remote_bytes(&narrow) / 16;
        assert_eq!((answer(&wide), remote_bytes(&wide)), (answer(&narrow), remote_tuples * (8 + bytes)));
        assert_eq!(wide["shuffle"]["payload_bytes"], remote_tuples * (bytes - 8));
    }
}

fn late_payloads_cross_only_for_matches(launch: Launch) {
    let folder = tempfile::tempdir().unwrap();
    // The first and the last row of R meet the last and the first row of S, which lie on the other node.
    let keys =
        |first: u64, rest: u64, last: u64| [vec![first], (rest..rest + 4000).collect(), vec![last]].concat();
    std::fs::write(folder.path().join("r"), sosd(&keys(1, 10, 2))).unwrap();
    std::fs::write(folder.path().join("s"), sosd(&keys(2, 5000, 1))).unwrap();
    for join in ["blsj", "phj"] {
        let line =
            format!("run {join} --r r --s s --threads 2 --payload-bytes 64 --materialize late --verify");
        let late = report(launch, folder.path(), 2, &line);
        assert_eq!((answer(&late).0, late["shuffle"]["payload_bytes"].as_u64()), (2, Some(2 * 56)));
    }
    let repeated = "run blsj --dataset zipf --size 30K --duplicates 40 --threads 5";
    let late = run(launch, 3, &format!("{repeated} --payload-bytes 16 --materialize late"));
    assert_eq!(answer(&late), answer(&json(&format!("{repeated} --verify"))));
}

fn locality_sets_the_share_that_stays(launch: Launch) {
    let data = "--dataset sparse --size 200K --threads 3 --verify";
    let expected = answer(&json(&format!("run phj {data}")));
    for (join, locality) in [("blsj", 0.0), ("blsj", 1.0), ("phj", 0.8), ("mway", 0.5)] {
        let ran = run(launch, 3, &format!("run {join} {data} --locality {locality}"));
        let remote = ran["shuffle"]["remote_share"].as_f64().unwrap();
        assert_eq!((answer(&ran), ran["locality"].as_f64()), (expected, Some(locality)));
        assert!((remote - (1.0 - locality)).abs() < 0.06, "{join} at {locality}: {remote} were remote");
    }
}

fn the_shuffle_alone_takes_files_and_the_same_settings(launch: Launch) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("r"),
        sosd(&(0..40_000).map(|row| row * 7919 % 40_000).collect::<Vec<_>>()),
    )
    .unwrap();
    let moved = |flags: &str| {
        let line = format!("shuffle --r r --threads 2 --repeat 1 --shuffle ring --fanout 32 {flags}");
        remote_bytes(&report(launch, folder.path(), 2, &line)["runs"][0])
    };
    let plain = moved("");
    assert!((600_000..680_000).contains(&plain), "half of 80,000 tuples are {plain} bytes");
    assert_eq!([moved("--pack auto"), moved("--payload-bytes 56")], [plain / 2, plain * 4]);
    assert_eq!(moved("--payload-bytes 56 --materialize late"), plain * 4);
    assert!(moved("--locality 1") < plain / 5);
}

fn a_shuffle_counts_events_and_calls_a_missing_one_unavailable(launch: Launch) {
    let line = "shuffle --size 20K --repeat 2 --shuffle ring --events software/config=1/,uncore_none/absent/";
    let counted = run(launch, 2, line)["runs"][0]["counters"].take();
    assert_eq!(counted.as_array().unwrap().len(), 2);
    for node in [0, 1] {
        let events = &counted[node]["events"];
        assert_eq!(
            (&counted[node]["stage"], events.get("uncore_none/absent/")),
            (&"shuffle".into(), Some(&Value::Null))
        );
        // The software unit's event 1 is the task clock. A container may deny both ways to open it.
        assert_eq!(
            events["software/config=1/"].as_u64() > Some(0),
            events["task_clock_ns"].is_u64(),
            "{events}"
        );
    }
    refuses(Path::new("."), "shuffle --events cpu/event=x/", 2, "UNIT/NAME/");
    refuses(Path::new("."), "shuffle --counters --predict", 2, "no events to count");
}

macro_rules! all_tests {
    ($launch:expr) => {
        crate::transports::conformance!($launch; overlap_changes_neither_answer_nor_traffic,
            early_payloads_cross_with_every_remote_tuple, late_payloads_cross_only_for_matches,
            locality_sets_the_share_that_stays, the_shuffle_alone_takes_files_and_the_same_settings,
            a_shuffle_counts_events_and_calls_a_missing_one_unavailable);
    };
}

mod shared_memory {
    all_tests!(super::forked);
}

#[cfg(feature = "mpi")]
mod mpi {
    all_tests!(crate::ranks::ranks);
}

#[test]
fn settings_that_could_not_take_effect_are_refused() {
    for (flags, cause) in [
        ("blsj --payload-bytes 20", "try 24"),
        ("blsj --overlap on --shuffle direct", "use --shuffle ring"),
        ("blsj --overlap on --payload-bytes 16", "--materialize late"),
        ("phj --payload-bytes 16 --shuffle direct", "--materialize late"),
        ("nphj --locality 0.5", "--locality"),
        ("blsj --locality 0.5 --payload-bytes 16", "--locality"),
    ] {
        refuses(Path::new("."), &format!("--numa-nodes 2 run {flags} --size 1K"), 2, cause);
    }
}
