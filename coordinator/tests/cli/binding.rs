//! The choice of CPUs and memory, as far as any machine can show it.

use std::path::Path;

use serde_json::{Value, json};

use crate::{json, json_in, refuses, stdout_in};

/// The memory node of the first worker, which any run may name.
fn usable_memory() -> Value {
    json("topology")["workers"][0]["memory_node"].take()
}

#[test]
fn the_named_memory_shows_in_the_topology_and_the_report() {
    let node = usable_memory();
    for placement in ["local", "interleave", "single"] {
        let flags = format!("--numa-nodes 2 --memory-nodes {node},{node} --placement {placement}");
        let topology = json(&format!("{flags} topology"));
        let report = json(&format!("run css-inlj --size 9K --verify {flags}"));
        for worker in 0..2 {
            assert_eq!(topology["workers"][worker]["memory_nodes"], json!([node]));
            assert_eq!(report["nodes"][worker]["memory_nodes"], json!([node]));
            assert_eq!(report["nodes"][worker]["cpu_nodes"], topology["workers"][worker]["cpu_nodes"]);
        }
        let text = stdout_in(Path::new("."), &format!("{flags} topology"));
        assert_eq!(text.matches(&format!("memory on [{node}]")).count(), 2, "{text}");
    }
}

#[test]
fn every_command_refuses_memory_that_does_not_exist() {
    for command in ["run blsj --size 1K", "topology", "topology --measure", "shuffle --size 1K"] {
        let line = format!("--memory-nodes 9999 {command}");
        refuses(Path::new("."), &line, 2, "--memory-nodes: node 9999 does not exist; choose from [");
    }
}

#[test]
fn the_topology_names_the_nodes_without_a_worker() {
    let with_cpus: Vec<Value> = json("topology")["workers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|worker| worker["cpu_nodes"][0].clone())
        .collect();
    assert_eq!(json("topology")["unused_nodes"], json!([]));
    assert_eq!(json("topology --numa-nodes 1")["unused_nodes"], json!(with_cpus[1..]));
}

#[test]
fn a_sweep_takes_memory_nodes_from_its_file_or_from_the_command() {
    let node = usable_memory();
    let folder = tempfile::tempdir().unwrap();
    let grid = "[[grid]]\nalgorithm = \"blsj\"\nsize = \"2K\"\nrepeats = 1\n";
    std::fs::write(folder.path().join("plain.toml"), grid).unwrap();
    std::fs::write(folder.path().join("own.toml"), format!("{grid}memory-nodes = \"{node}\"\n")).unwrap();
    let results = |line: &str, out: &str| {
        json_in(folder.path(), &format!("{line} --out {out}"));
        std::fs::read_to_string(folder.path().join(out).join("results.jsonl")).unwrap()
    };
    let given = results(&format!("--memory-nodes {node} experiment plain.toml"), "given");
    assert!(given.contains(&format!(r#""machine_flags":["--memory-nodes","{node}"]"#)), "{given}");
    let own = results("experiment own.toml", "own");
    assert!(own.contains(&format!("--memory-nodes {node}")), "{own}");
}

#[test]
fn a_measurement_outgrows_the_caches_and_says_so() {
    let output = crate::command(Path::new("."), "topology --measure --bytes 1M --json").output().unwrap();
    let measured = serde_json::from_slice::<Value>(&output.stdout).unwrap()["measured"].take();
    let bytes = measured["bytes"].as_u64().unwrap();
    assert!(bytes >= 8 * measured["cache_bytes"].as_u64().unwrap() && bytes >= 64 << 20, "{measured}");
    let note = String::from_utf8_lossy(&output.stderr);
    assert!(note.contains(&format!("note: measuring over {bytes} bytes")), "{note}");
}
