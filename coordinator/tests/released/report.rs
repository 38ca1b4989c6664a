//! What the fields of a join's report mean.

use serde_json::json;

use crate::fixture;
use crate::folder::{Folder, TABLES};
use crate::sosd;
use crate::values::{assert_close, assert_has, items, number};

#[test]
fn the_stored_report_is_reproduced_but_for_its_measurements() {
    let released = fixture::json("printed/run.json");
    let now = Folder::new().json("run blsj --size 1K --fanout 64");
    let fields = "schema algorithm r_rows s_rows matches checksum output_rows verified index_seconds \
        index_bytes workload transport settings presorted placement";
    for field in fields.split_whitespace() {
        assert_has(&now[field], &released[field], field);
    }
    assert_eq!(now.get("index"), None);
}

#[test]
fn the_checksum_sums_the_products_of_row_numbers_from_0() {
    let folder = Folder::new();
    folder.write("r", sosd::encode(&[5, 7, 7, 9]));
    folder.write("s", sosd::encode(&[7, 5, 8, 9, 7]));
    let checksum = 4 + 2 * 4 + 3 * 3;
    let expected = json!({"matches": 6, "checksum": checksum.to_string(), "presorted": [true, false]});
    for verb in ["run", "compare"] {
        assert_has(&folder.report(&format!("{verb} blsj --r r --s s")), &expected, verb);
    }
}

#[test]
fn seconds_is_the_median_and_the_sum_of_the_stages() {
    let report = Folder::new().json("run blsj --size 1K --repeat 3");
    let seconds = number(&report["seconds"]);
    let mut repeats: Vec<_> = items(&report["seconds_all"]).iter().map(number).collect();
    repeats.sort_by(f64::total_cmp);
    assert_close(seconds, repeats[1]);
    assert_close(seconds, items(&report["stages"]).iter().map(|stage| number(&stage["seconds"])).sum());
}

#[test]
fn throughput_counts_both_relations_or_only_the_lookups() {
    let folder = Folder::new();
    for (line, workload, rows) in [
        ("run hash-inlj --r-size 300 --s-size 200", "join", 500.0),
        ("lookup hash --r-size 300 --s-size 200", "lookup", 200.0),
        (&format!("run blsj {TABLES} --how left"), "join", 8.0),
    ] {
        let report = folder.json(line);
        assert_eq!(report["workload"], workload);
        assert_close(number(&report["throughput"]) * number(&report["seconds"]), rows);
    }
}

#[test]
fn traffic_is_in_bytes_from_row_to_column() {
    let folder = Folder::new();
    for transfer in ["pull", "push"] {
        // One node indexes the only key, so the other sends it all of its 500 probes and receives nothing.
        let flags = format!("--index-placement partition --r-size 1 --s-size 1K --transfer {transfer}");
        let report = folder.json(&format!("run css-inlj {flags}"));
        let receiver = items(&report["nodes"]).iter().position(|node| node["tuples"] == 1000).unwrap();
        let mut bytes = [[0; 2]; 2];
        bytes[1 - receiver][receiver] = 500 * 16;
        assert_has(&report["shuffle"], &json!({"bytes": bytes, "remote_share": 0.5}), transfer);
    }
}

#[test]
fn a_direct_shuffle_always_pulls() {
    let report = Folder::new().json("run blsj --size 1K --shuffle direct --transfer push");
    assert_has(&report["shuffle"], &json!({"transfer": "pull", "seconds": null}), "direct");
}

#[test]
fn index_bytes_includes_every_copy() {
    let folder = Folder::new();
    let bytes = |placement| {
        number(&folder.json(&format!("run css-inlj --size 1K --index-placement {placement}"))["index_bytes"])
    };
    let one_copy = bytes("interleave");
    assert!(one_copy > 0.0);
    assert_eq!(bytes("replicate"), 2.0 * one_copy);
}
