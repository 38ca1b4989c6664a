//! The global flags, before and after the subcommand.

use serde_json::{Value, json};

use crate::folder::Folder;
use crate::values::{assert_has, items};

const JOIN: &str = "run blsj --size 1K";

/// The reports of a join with `flags` before its subcommand, and with them after it.
fn reports(flags: &str) -> [Value; 2] {
    let folder = Folder::without_machine_flags();
    [format!("{flags} {JOIN}"), format!("{JOIN} {flags}")].map(|line| folder.json(&line))
}

fn threads(workers: &Value) -> Vec<usize> {
    items(workers).iter().map(|worker| items(&worker["cpus"]).len()).collect()
}

/// The real nodes that have allowed CPUs.
fn usable_nodes() -> Vec<Value> {
    let topology = Folder::without_machine_flags().json("topology");
    items(&topology["nodes"]).iter().filter(|node| !items(&node["cpus"]).is_empty()).cloned().collect()
}

#[test]
fn by_default_each_node_has_a_worker_and_each_cpu_a_thread() {
    let report = Folder::without_machine_flags().json(JOIN);
    let workers: Value =
        usable_nodes().iter().map(|node| json!({"cpus": node["cpus"], "emulated": false})).collect();
    assert_has(&report, &json!({"nodes": workers, "placement": "local", "transport": "shm"}), JOIN);
}

#[test]
fn threads_are_shared_evenly_among_the_workers() {
    let emulated = usable_nodes().len() < 3;
    for report in reports("--numa-nodes 3 --threads 7") {
        assert_eq!(threads(&report["nodes"]), [3, 2, 2]);
        assert_eq!(report["nodes"][0]["emulated"], emulated);
    }
    let topology = Folder::without_machine_flags().json("topology --numa-nodes 256 --threads 4096");
    assert_eq!(threads(&topology["workers"]), [16; 256]);
}

#[test]
fn nodes_chooses_among_the_real_nodes() {
    let node = usable_nodes().pop().unwrap();
    for report in reports(&format!("--nodes {0},{0}", node["id"])) {
        assert_has(&report["nodes"], &json!([{"cpus": node["cpus"]}]), "--nodes");
    }
}

#[test]
fn each_named_value_shows_in_the_report() {
    for (flag, value) in [
        ("placement", "local"),
        ("placement", "interleave"),
        ("placement", "single"),
        ("pages", "4k"),
        ("simd", "portable"),
        ("transport", "shm"),
    ] {
        for report in reports(&format!("--threads 2 --numa-nodes 2 --{flag} {value}")) {
            assert_eq!(report[flag], value);
        }
    }
}

#[test]
fn pages_and_simd_are_auto_by_default() {
    let by_default = Folder::new().json(JOIN);
    #[cfg(target_arch = "x86_64")]
    match by_default["simd"].as_str().unwrap() {
        "avx512" => assert!(is_x86_feature_detected!("avx512f")),
        path => assert_eq!(path, if is_x86_feature_detected!("avx2") { "avx2" } else { "portable" }),
    }
    // No region of so small a join fills a huge page.
    assert_eq!(by_default["pages"], "4k");
    for report in reports("--threads 2 --numa-nodes 2 --pages auto --simd auto") {
        assert_has(&report, &json!({"pages": "4k", "simd": by_default["simd"]}), "auto");
    }
}

#[test]
fn huge_pages_are_given_or_the_run_fails() {
    let output = Folder::new().output(&format!("{JOIN} --pages huge --json"));
    if output.status.success() {
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(report["pages"] == "thp" || report["pages"] == "hugetlb", "{}", report["pages"]);
    } else {
        assert_eq!(output.status.code(), Some(1));
    }
}

#[test]
fn a_timeout_is_in_seconds() {
    for report in reports("--timeout 300.5") {
        assert_eq!(report["matches"], 901);
    }
    Folder::new().assert_exits(1, &["--timeout 0.001 run blsj --dataset lognorm --size 2M"]);
}

#[test]
fn json_works_before_the_subcommand_and_is_off_by_default() {
    let folder = Folder::new();
    assert_eq!(folder.text("--json list"), folder.text("list --json"));
    assert!(serde_json::from_str::<Value>(&folder.text(JOIN)).is_err());
}

#[cfg(not(feature = "mpi"))]
#[test]
fn a_build_without_mpi_refuses_that_transport() {
    Folder::new().assert_exits(2, &["--transport mpi run blsj --size 1K"]);
}
