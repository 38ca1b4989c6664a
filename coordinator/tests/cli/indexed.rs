//! The indexed joins' placements, reports and workloads.

use std::path::Path;

use serde_json::Value;

use crate::{answer, json, json_in, refuses, sosd};

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn placements_differ_in_their_bytes_and_their_traffic() {
    let run =
        |how| json(&format!("--numa-nodes 3 run grmi-inlj --size 30K --verify --index-placement {how}"));
    let [one, copies, ranges] = ["interleave", "replicate", "partition"].map(run);
    assert_eq!(number(&copies["index_bytes"]), 3.0 * number(&one["index_bytes"]));
    assert!((0.9..1.2).contains(&(number(&ranges["index_bytes"]) / number(&one["index_bytes"]))));
    assert_eq!(number(&copies["shuffle"]["remote_share"]), 0.0);
    assert!((0.6..0.73).contains(&number(&ranges["shuffle"]["remote_share"])));
    let stages = |report: &Value| {
        report["stages"].as_array().unwrap().iter().map(|s| s["name"].clone()).collect::<Vec<_>>()
    };
    assert_eq!(stages(&one), ["probe"]);
    assert_eq!(stages(&ranges), ["partition", "shuffle", "probe"]);
    assert!(number(&one["index_seconds"]) > 0.0 && one.get("lookups").is_none());
}

#[test]
fn tuning_flags_reach_the_index() {
    let bytes =
        |flags| number(&json(&format!("run {flags} --dataset lognorm --size 20K --verify"))["index_bytes"]);
    assert!(bytes("grmi-inlj --gaps 8") > 1.5 * bytes("grmi-inlj --gaps 2"));
    assert!(bytes("rs-inlj --spline-error 1") > bytes("rs-inlj --spline-error 1000"));
    assert_eq!(json("run hash-inlj --size 1K --prefetch off --verify")["index"]["prefetch"], false);
}

#[test]
fn just_the_asked_share_of_probes_misses() {
    for dataset in ["seq_h", "sparse", "zipf"] {
        let report = json(&format!("run hash-inlj --dataset {dataset} --size 8K --miss-ratio 0.25 --verify"));
        assert_eq!(answer(&report).0, 6000, "{dataset}");
    }
    refuses(Path::new("."), "run rmi-inlj --miss-ratio 25", 2, "from 0 to 1");
}

#[test]
fn lookup_draws_half_of_the_keys_and_splits_its_time() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("keys"), sosd(&(0..4000).map(|key| key * key).collect::<Vec<_>>()))
        .unwrap();
    let report = json_in(folder.path(), "--numa-nodes 2 lookup rmi --r keys --miss-ratio 50%");
    assert_eq!(
        (&report["s_rows"], &report["matches"], &report["lookups"]["probes"]),
        (&2000.into(), &1000.into(), &2000.into())
    );
    assert!((number(&report["throughput"]) * number(&report["seconds"]) - 2000.0).abs() < 1e-3);
    assert!(
        ["predict_seconds", "search_seconds", "mean_steps"]
            .iter()
            .all(|field| number(&report["lookups"][field]) > 0.0)
    );
    refuses(folder.path(), "compare phj --r keys --miss-ratio 0.5 --on key", 2, "leave out the tables");
    refuses(folder.path(), "lookup blsj", 2, "unknown name");
    refuses(folder.path(), "lookup art --r keys --s keys", 2, "leave out --s");
}

#[test]
fn the_size_of_s_sets_the_number_of_probes_of_a_file() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("keys"), sosd(&(0..400).map(|key| key * key).collect::<Vec<_>>()))
        .unwrap();
    for (line, matches) in [("lookup rmi", 3000), ("run phj --miss-ratio 0.5", 1500)] {
        let report = json_in(folder.path(), &format!("{line} --r keys --s-size 3K --verify"));
        assert_eq!(
            (&report["r_rows"], &report["s_rows"], answer(&report).0),
            (&400.into(), &3000.into(), matches)
        );
    }
    for line in ["run phj --r keys", "run phj --r keys --s keys", "compare hash --r keys"] {
        refuses(folder.path(), &format!("{line} --s-size 3K"), 2, "number of probes");
    }
}

#[cfg(debug_assertions)]
#[test]
fn a_fault_while_the_index_is_built_is_named() {
    for stage in ["sample", "partition", "shuffle", "sort", "gather", "train", "build", "copy", "profile"] {
        let mut run = crate::command(
            Path::new("."),
            "--numa-nodes 2 lookup alex --size 2K --index-placement replicate",
        );
        let output = run.env("LJCOORD_FAULT", format!("1:{stage}:kill")).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(error.contains(&format!("node 1 died in stage {stage}")), "{error}");
    }
}
