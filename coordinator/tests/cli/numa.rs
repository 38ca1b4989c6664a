//! The shuffle study, many workers and skew.

use std::path::Path;

use serde_json::Value;

use crate::{answer, json, json_in, limited, refuses, stdout_in};

fn items(array: &Value) -> &[Value] {
    array.as_array().unwrap()
}

#[test]
fn every_strategy_moves_the_same_bytes_and_gives_the_same_answer() {
    let run = |flags: &str| {
        json(&format!("--numa-nodes 3 --threads 7 run blsj --dataset zipf --theta 1.5 --size 60K {flags}"))
    };
    let expected = run("--verify");
    for strategy in ["naive", "next", "ring", "ring-sync", "random", "direct"] {
        for transfer in ["pull", "push", "inline"] {
            let report =
                run(&format!("--shuffle {strategy} --transfer {transfer} --repeat 2 --placement interleave"));
            assert_eq!(answer(&report), answer(&expected), "{strategy} {transfer}");
            assert_eq!(report["shuffle"]["bytes"], expected["shuffle"]["bytes"], "{strategy} {transfer}");
            assert_eq!(report["shuffle"]["seconds"].is_null(), strategy == "direct" || transfer == "inline");
            assert!((0.6..0.72).contains(&report["shuffle"]["remote_share"].as_f64().unwrap()));
        }
    }
}

#[test]
fn runs_are_read_inline_in_every_order_also_where_threads_share_a_hot_key() {
    let data = "--numa-nodes 2 --threads 6 compare mway mpsm --dataset zipf --theta 1.5 --size 60K";
    let expected = answer(&json(&format!("{data} --verify"))["results"][0]);
    for strategy in ["naive", "next", "ring", "ring-sync", "random"] {
        for report in
            items(&json(&format!("{data} --transfer inline --shuffle {strategy} --repeat 2"))["results"])
        {
            assert_eq!(
                (answer(report), &report["shuffle"]["transfer"]),
                (expected, &"inline".into()),
                "{strategy}"
            );
            assert!(report["shuffle"]["remote_share"].as_f64() > Some(0.4));
        }
    }
    let alone = json("--numa-nodes 2 shuffle --size 9K --transfer inline --repeat 1");
    assert!(items(&alone["runs"]).iter().all(|run| run["shuffle"]["seconds"][0][1].as_f64() > Some(0.0)));
    refuses(
        Path::new("."),
        "run mway --size 9 --transfer inline --shuffle ring-sync --output -",
        2,
        "use --shuffle ring",
    );
}

#[test]
fn two_passes_give_each_thread_a_range_and_fetch_only_the_overlap() {
    let report =
        json("--numa-nodes 2 --threads 4 run blsj --dataset sparse --size 200K --preset paper --verify");
    let stages: Vec<_> =
        items(&report["stages"]).iter().map(|stage| stage["name"].as_str().unwrap()).collect();
    assert_eq!(stages, ["sample", "train", "broadcast", "partition", "shuffle", "sort", "overlap", "join"]);
    assert_eq!([&report["shuffle"]["transfer"], &report["shuffle"]["strategy"]], ["push", "next"]);
    assert!((0.49..0.53).contains(&report["shuffle"]["remote_share"].as_f64().unwrap()));
}

#[test]
fn hot_keys_are_shared_among_nodes() {
    for theta in [1.0, 1.5] {
        let report =
            json(&format!("--numa-nodes 8 run blsj --dataset zipf --theta {theta} --size 400K --verify"));
        let tuples: Vec<f64> =
            items(&report["nodes"]).iter().map(|node| node["tuples"].as_f64().unwrap()).collect();
        assert!(tuples.iter().all(|&own| own <= 1.15 * 100_000.0), "{tuples:?}");
    }
}

#[test]
fn the_most_workers_fit_the_usual_limit_of_open_files() {
    let output =
        limited("ulimit -n 1024", "--numa-nodes 256 run blsj --dataset sparse --size 20K --verify --json");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["matches"], 20_000);
    refuses(Path::new("."), "--numa-nodes 257 run blsj", 2, "from 1 to 256");
    refuses(Path::new("."), "--nodes 999 run blsj", 2, "node 999");
}

#[test]
fn the_study_covers_strategies_and_node_counts() {
    let study = json("shuffle --size 20K --node-counts 2,40 --repeat 1");
    let runs = items(&study["runs"]);
    assert_eq!((runs.len(), &runs[11]["nodes"], &runs[11]["emulated"]), (12, &40.into(), &true.into()));
    assert!(runs[..6].iter().all(|run| run["shuffle"]["bytes"] == runs[0]["shuffle"]["bytes"]));
}

#[test]
fn a_prediction_follows_its_bandwidths_and_is_labelled() {
    let folder = tempfile::tempdir().unwrap();
    let measured = json_in(folder.path(), "topology --measure --bytes 2M --save here.json");
    let line = "shuffle --size 20K --predict mesh:2 --socket-threads 1 --shuffle ring --bandwidths here.json --link-gbps 0.001";
    let predicted = json_in(folder.path(), line);
    let memory = predicted["machine"]["memory_bytes_per_second"][0].as_f64().unwrap();
    assert!(memory >= 0.999e9 * measured["measured"]["read_gbps"][0][0].as_f64().unwrap());
    // One remote step, as long as the fuller direction takes at a megabyte a second.
    let fuller = predicted["bytes"][0][1].as_f64().unwrap().max(predicted["bytes"][1][0].as_f64().unwrap());
    assert!((predicted["strategies"][0]["predicted_seconds"].as_f64().unwrap() - fuller / 1e6).abs() < 1e-9);
    assert!(stdout_in(folder.path(), line).starts_with("predicted, not measured"));
    std::fs::write(folder.path().join("here.json"), r#"{"version": 2}"#).unwrap();
    refuses(folder.path(), line, 1, "version is 2");
    refuses(folder.path(), "shuffle --predict ring:5", 2, "2, 4, 8 or 16");
}

#[cfg(feature = "hwloc")]
#[test]
fn a_prediction_takes_an_hwloc_description() {
    let mut command = crate::command(Path::new("."), "shuffle --size 1000 --json --predict");
    let output = command.arg("pack:3 numa:1 core:2 pu:2").output().unwrap();
    assert_eq!(
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["machine"]["threads"].to_string(),
        "[4,4,4]"
    );
}

#[test]
fn the_trace_has_every_stage_and_step_on_every_thread() {
    let folder = tempfile::tempdir().unwrap();
    let report = json_in(folder.path(), "--numa-nodes 2 --threads 4 run blsj --size 9K --trace trace.json");
    let trace: Value =
        serde_json::from_slice(&std::fs::read(folder.path().join("trace.json")).unwrap()).unwrap();
    for (node, thread) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let own = items(&trace["traceEvents"])
            .iter()
            .filter(|e| e["pid"] == report["nodes"][node]["pid"] && e["tid"] == thread);
        let names: Vec<&str> = own.map(|event| event["name"].as_str().unwrap()).collect();
        assert!(
            ["sample", "partition", "shuffle", "sort"].iter().all(|stage| names.contains(stage)),
            "{names:?}"
        );
        assert_eq!(names.iter().filter(|name| name.starts_with("step")).count(), 4);
    }
}

#[test]
fn the_doctor_prints_the_remedy() {
    let text = String::from_utf8(limited("ulimit -n 200", "doctor").stdout).unwrap();
    assert!(
        text.contains("WARN open files: 200; to mend: ulimit -n 1024") && text.contains("huge pages"),
        "{text}"
    );
}
