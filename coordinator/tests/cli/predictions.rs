//! The predictor: the machines that it reads, what it makes of them, and its check against measurements.

use std::path::Path;

use serde_json::Value;

use crate::{json, json_in, refuses, stdout_in};

/// Two sockets of two nodes, and a node that has only memory.
const NUMACTL: &str = "available: 5 nodes (0-4)
node 0 cpus: 0 1
node 0 size: 1000 MB
node 1 cpus: 2 3
node 1 size: 1000 MB
node 2 cpus: 4 5
node 2 size: 1000 MB
node 3 cpus: 6 7
node 3 size: 1000 MB
node 4 cpus:
node 4 size: 9000 MB
node distances:
node   0   1   2   3   4
  0:  10  12  21  21  14
  1:  12  10  21  21  14
  2:  21  21  10  12  24
  3:  21  21  12  10  24
  4:  14  14  24  24  10
";

const MLC: &str = "Measuring Memory Bandwidths between nodes within system
Bandwidths are in MB/sec (1 MB/sec = 1,000,000 Bytes/sec)
                Numa node
Numa node            0       1
       0        90000.0 2000.0
       1        2000.0  90000.0
";

fn predict(folder: &Path, flags: &str) -> Value {
    json_in(folder, &format!("shuffle --size 40K --predict {flags}"))
}

fn seconds(prediction: &Value, strategy: &str) -> f64 {
    let strategies = prediction["strategies"].as_array().unwrap();
    strategies.iter().find(|own| own["strategy"] == strategy).unwrap()["predicted_seconds"].as_f64().unwrap()
}

/// The bytes from the nodes `from` to the nodes `to`.
fn bytes(prediction: &Value, from: &[usize], to: &[usize]) -> f64 {
    from.iter().flat_map(|&a| to.iter().map(move |&b| prediction["bytes"][a][b].as_f64().unwrap())).sum()
}

fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value / expected - 1.0).abs() < tolerance, "{value} is not near {expected}");
}

#[test]
fn the_nodes_of_a_socket_share_its_link() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("machine"), NUMACTL).unwrap();
    let split = predict(folder.path(), "machine --link-gbps 1 --memory-gbps 1000");
    assert_near(seconds(&split, "ring"), bytes(&split, &[0, 1], &[2, 3]) / 1e9, 0.05);
    let whole = predict(folder.path(), "mesh:2 --link-gbps 1 --memory-gbps 1000");
    assert_near(seconds(&split, "ring"), seconds(&whole, "ring"), 0.05);
}

#[test]
fn segments_on_a_node_without_cpus_load_its_memory() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("machine"), NUMACTL).unwrap();
    let predicted = predict(folder.path(), "machine --link-gbps 1000 --memory-gbps 1 --memory-nodes 4");
    // That one memory is read and written for every byte.
    let all = [0, 1, 2, 3];
    assert_near(seconds(&predicted, "ring"), 2.0 * bytes(&predicted, &all, &all) / 1e9, 0.01);
    refuses(folder.path(), "shuffle --predict machine --memory-nodes 7", 2, "has no node 7");
}

#[test]
fn mlc_gives_the_bandwidths_and_other_files_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("mlc.txt"), MLC).unwrap();
    let predicted = predict(folder.path(), "mlc.txt");
    assert_near(seconds(&predicted, "ring"), bytes(&predicted, &[0], &[1]) / 2e9, 0.05);
    std::fs::write(folder.path().join("notes.txt"), "two sockets").unwrap();
    refuses(folder.path(), "shuffle --predict notes.txt", 1, "numactl -H");
}

#[test]
fn on_a_switch_the_ring_fills_every_port_and_naive_does_not() {
    let here = Path::new(".");
    let predicted = predict(here, "switch:4 --link-gbps 1");
    assert_near(seconds(&predicted, "ring"), bytes(&predicted, &[0], &[1, 2, 3]) / 1e9, 0.1);
    assert!(seconds(&predicted, "naive") > 1.5 * seconds(&predicted, "ring"));
    let slow_cores = predict(here, "switch:4 --link-gbps 1 --core-gbps 0.1 --socket-threads 1");
    assert_near(seconds(&slow_cores, "ring"), 10.0 * seconds(&predicted, "ring"), 0.1);

    let text = stdout_in(here, "shuffle --size 40K --predict switch:4");
    let lines: Vec<_> = text.lines().collect();
    assert!(
        lines[1].ends_with("bottleneck") && lines[2].contains("port") && text.contains("from\\to"),
        "{text}"
    );
}

#[test]
fn sixty_four_nodes_are_the_most() {
    let predicted = predict(Path::new("."), "switch:64 --shuffle ring");
    assert_eq!(predicted["bytes"].as_array().unwrap().len(), 64);
    refuses(Path::new("."), "shuffle --predict switch:65", 2, "64");
}

#[test]
fn the_check_sets_a_prediction_beside_each_measurement() {
    let study = json("--numa-nodes 3 shuffle --size 100K --repeat 2 --check-model");
    let (runs, checked) =
        (study["runs"].as_array().unwrap(), study["model"]["strategies"].as_array().unwrap());
    assert_eq!((runs.len(), checked.len()), (6, 6));
    for (run, own) in runs.iter().zip(checked) {
        let [measured, predicted, error] =
            ["measured_seconds", "predicted_seconds", "error"].map(|field| own[field].as_f64().unwrap());
        assert_eq!(run["seconds"], measured);
        assert!(predicted > 0.0);
        assert_near(1.0 + error, predicted / measured, 1e-9);
    }
    refuses(Path::new("."), "--numa-nodes 1 shuffle --size 1K --check-model", 2, "--numa-nodes 2");
}
