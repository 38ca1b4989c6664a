//! The flags of `shuffle`, measured and predicted, and the stored measurement that a prediction reads.

use serde_json::{Value, json};

use crate::fixture;
use crate::folder::Folder;
use crate::values::{assert_close, assert_has, assert_includes, items, number, strings};

const STRATEGIES: [&str; 5] = ["naive", "ring", "ring-sync", "random", "direct"];

fn predict(folder: &Folder, flags: &str) -> Value {
    folder.json(&format!("shuffle --size 1K --predict {flags}"))
}

#[test]
fn by_default_every_strategy_pulls_five_times() {
    let printed = Folder::new().json("shuffle --size 1K");
    assert_eq!(printed["predicted"], false);
    let mut strategies = Vec::new();
    for run in items(&printed["runs"]) {
        assert_has(run, &json!({"nodes": 2, "transport": "shm", "shuffle": {"transfer": "pull"}}), "shuffle");
        assert_eq!(items(&run["seconds_all"]).len(), 5);
        strategies.push(run["shuffle"]["strategy"].as_str().unwrap());
    }
    assert_includes(&strategies, &STRATEGIES);
}

#[test]
fn the_flags_choose_the_runs() {
    let flags = "--size 1K --shuffle naive,random --transfer push --node-counts 2,3 --repeat 2 --threads 3";
    let printed = Folder::without_machine_flags().json(&format!("shuffle {flags}"));
    let run =
        |nodes, strategy| json!({"nodes": nodes, "shuffle": {"strategy": strategy, "transfer": "push"}});
    let runs = json!([run(2, "naive"), run(2, "random"), run(3, "naive"), run(3, "random")]);
    assert_has(&printed["runs"], &runs, flags);
    assert_eq!(items(&printed["runs"][0]["seconds_all"]).len(), 2);
}

#[test]
fn a_shuffle_moves_the_bytes_that_blsj_moves_on_the_same_data() {
    let folder = Folder::new();
    for data in [
        "--size 1K",
        "--dataset lognorm --sigma 2 --r-size 700 --s-size 900 --seed 3",
        "--dataset zipf --theta 0.5 --size 1K --duplicates 20 --dedup",
    ] {
        let alone = folder.json(&format!("shuffle --shuffle ring --transfer pull --repeat 1 {data}"));
        let join = folder.json(&format!("run blsj --pack off {data}"));
        assert_eq!(alone["runs"][0]["shuffle"]["bytes"], join["shuffle"]["bytes"], "{data}");
    }
}

#[test]
fn the_default_prediction_is_for_a_mesh_of_four() {
    let printed = predict(&Folder::new(), "");
    assert_eq!(printed["predicted"], true);
    assert_includes(&strings(&printed["strategies"], "strategy"), &STRATEGIES);
    let machine = &printed["machine"];
    assert_eq!(machine["threads"], json!([8, 8, 8, 8]));
    assert_eq!(machine["link_bytes_per_second"][0], json!([0.0, 20e9, 20e9, 20e9]));
    assert_eq!(machine["memory_bytes_per_second"], json!([100e9, 100e9, 100e9, 100e9]));
}

#[test]
fn the_presets_keep_their_links() {
    let folder = Folder::new();
    for (preset, links) in [("mesh:4", [0, 1, 1, 1]), ("ring:4", [0, 1, 0, 1]), ("hypercube:4", [0, 1, 1, 0])]
    {
        let printed = predict(&folder, &format!("{preset} --link-gbps 3 --memory-gbps 7 --socket-threads 2"));
        let machine = &printed["machine"];
        assert_eq!(machine["link_bytes_per_second"][0], json!(links.map(|link| 3e9 * f64::from(link))));
        assert_eq!(machine["memory_bytes_per_second"][0], 7e9);
        assert_eq!(machine["threads"], json!([2, 2, 2, 2]));
    }
    for sockets in [2, 8, 16] {
        let printed = predict(&folder, &format!("ring:{sockets} --socket-threads 1 --shuffle ring"));
        assert_eq!(items(&printed["machine"]["threads"]).len(), sockets);
    }
}

#[test]
fn a_ring_of_two_takes_as_long_as_its_busier_link() {
    let printed = predict(&Folder::new(), "mesh:2 --socket-threads 1 --shuffle ring");
    let busier = number(&printed["bytes"][0][1]).max(number(&printed["bytes"][1][0]));
    assert_close(number(&printed["strategies"][0]["predicted_seconds"]), busier / 20e9);
}

#[cfg(feature = "hwloc")]
#[test]
fn a_prediction_takes_an_hwloc_description() {
    let printed = predict(&Folder::new(), "'pack:2 numa:1 core:3 pu:1'");
    assert_eq!(printed["machine"]["threads"], json!([3, 3]));
}

#[test]
fn the_stored_measurement_lends_its_bandwidth() {
    let printed = predict(&Folder::new(), "mesh:2 --bandwidths bandwidths.json --link-gbps 5");
    let measured = number(&fixture::json("stored/bandwidths.json")["read_gbps"][0][0]);
    assert_close(number(&printed["machine"]["memory_bytes_per_second"][1]), measured * 1e9);
}

#[test]
fn a_measurement_of_two_nodes_is_read_from_row_to_column() {
    let folder = Folder::new();
    let matrix = json!([[80.0, 11.0], [12.0, 90.0]]);
    let ones = json!([[1.0, 1.0], [1.0, 1.0]]);
    let file =
        json!({"version": 1, "nodes": [0, 1], "read_gbps": matrix, "write_gbps": ones, "latency_ns": ones});
    folder.write("two.json", file.to_string());
    let expected =
        json!({"link_bytes_per_second": [[0, 11e9], [12e9, 0]], "memory_bytes_per_second": [80e9, 90e9]});
    assert_has(&predict(&folder, "mesh:2 --bandwidths two.json")["machine"], &expected, "--bandwidths");
}
