//! The names of the stages and of the shared areas, by which scripts pick figures out of a report.

use serde_json::Value;

use crate::fixture;
use crate::folder::{Folder, TABLES};
use crate::values::{assert_includes, strings};

/// Further stages may come between the released ones.
#[track_caller]
fn assert_stages(report: &Value, released: &str, context: &str) {
    let stages = strings(&report["stages"], "name");
    let mut remaining = stages.iter();
    let in_order = released.split(' ').all(|name| remaining.any(|stage| *stage == name));
    assert!(in_order, "{context} has the stages {stages:?}, but was released with `{released}`");
}

#[test]
fn every_join_keeps_its_stages_and_its_answer() {
    let folder = Folder::new();
    let released = fixture::json("printed/run.json");
    for (stages, arguments) in fixture::cases("stages.txt") {
        let report = folder.json(&format!("run {arguments} --size 1K"));
        assert_stages(&report, &stages, &arguments);
        assert_eq!(report["algorithm"], arguments.split(' ').next().unwrap());
        assert_eq!(report["checksum"], released["checksum"], "{arguments}");
    }
}

#[test]
fn auto_chooses_first_and_names_its_choice() {
    let report = Folder::new().json("run auto --r-size 10 --s-size 2K");
    assert_eq!(report["algorithm"], "auto");
    assert_eq!(report["choice"]["algorithm"], "broadcast");
    assert_stages(&report, "choose shuffle join", "auto");
}

#[test]
fn a_join_that_hands_back_rows_ends_with_finish() {
    assert_stages(
        &Folder::new().json(&format!("run blsj {TABLES} --output joined.csv")),
        "join finish",
        "tables",
    );
}

#[test]
fn counters_go_by_the_names_of_the_stages() {
    let report = Folder::new().json("run blsj --size 1K --counters");
    assert_includes(
        &strings(&report["counters"], "stage"),
        &["sample", "broadcast", "partition", "shuffle", "sort"],
    );
}

#[test]
fn the_audit_keeps_the_names_of_the_areas() {
    let folder = Folder::new();
    for (arguments, areas) in [
        ("blsj", &["r", "s", "scratch", "directory", "inbox"][..]),
        ("blsj --models separate", &["sorted"]),
        ("blsj --transfer push", &["requests"]),
        ("blsj --shuffle ring-sync", &["barrier"]),
        ("nphj", &["r", "s", "table"]),
        ("rmi-inlj", &["sorted", "gathered", "spreadindex"]),
        ("rmi-inlj --index-placement replicate", &["index", "indexcopy"]),
        ("rmi-inlj --index-placement partition", &["index"]),
    ] {
        let report = folder.json(&format!("run {arguments} --size 1K --audit-placement"));
        let audited = [0, 1].map(|node| strings(&report["audit"][node]["segments"], "area")).concat();
        assert_includes(&audited, areas);
    }
}
