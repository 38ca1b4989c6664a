//! The report says what happened.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::{BINARY, json, stdout_in};

fn numbers(array: &Value, of: impl Fn(&Value) -> &Value) -> Vec<f64> {
    array.as_array().unwrap().iter().map(|item| of(item).as_f64().unwrap()).collect()
}

#[test]
fn the_figures_add_up() {
    let report = json(
        "--numa-nodes 2 --threads 2 run blsj --dataset sparse --size 200K --repeat 3 --pages 4k --simd portable",
    );
    let (seconds, mut all) =
        (report["seconds"].as_f64().unwrap(), numbers(&report["seconds_all"], |item| item));
    all.sort_by(f64::total_cmp);
    assert!(all.len() == 3 && (all[1] - seconds).abs() < 1e-9);
    assert!(
        (numbers(&report["stages"], |stage| &stage["seconds"]).iter().sum::<f64>() - seconds).abs() < 1e-9
    );
    assert!((report["throughput"].as_f64().unwrap() * seconds - 400_000.0).abs() < 1e-3);
    assert_eq!(numbers(&report["nodes"], |node| &node["tuples"]).iter().sum::<f64>(), 400_000.0);
    assert_ne!(report["nodes"][0]["pid"], report["nodes"][1]["pid"]);
    assert_eq!((&report["pages"], &report["simd"]), (&"4k".into(), &"portable".into()));
    assert!(report["peak_bytes"].as_u64().unwrap() > 2 * 6_400_000);
    // Of 6.4 MB in random order, about a quarter goes each way.
    let [from_0, from_1] = [0, 1].map(|from| numbers(&report["shuffle"]["bytes"][from], |item| item));
    assert_eq!((from_0[0], from_1[1]), (0.0, 0.0));
    assert!((3.1e6..3.3e6).contains(&(from_0[1] + from_1[0])));
}

#[test]
fn only_allowed_cpus_are_used_and_emulation_is_labelled() {
    let cpu = json("topology")["workers"][0]["cpus"][0].to_string();
    let line = "--numa-nodes 2 run blsj --size 1000 --json".split(' ');
    let output = Command::new("taskset").args(["-c", &cpu, BINARY]).args(line).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    for node in report["nodes"].as_array().unwrap() {
        assert_eq!((node["cpus"].to_string(), &node["emulated"]), (format!("[{cpu}]"), &true.into()));
    }
    assert_eq!(json("run blsj --size 1000")["nodes"][0]["emulated"], false);
}

#[test]
fn cpu_time_is_counted_in_the_stage_and_the_thread_that_used_it() {
    let report = json("--numa-nodes 2 --threads 6 run blsj --dataset sparse --size 1M");
    let stages = report["stages"].as_array().unwrap();
    let pool_seconds = |name: &str| {
        let stage = stages.iter().find(|stage| stage["name"] == name).unwrap();
        assert!(stage["serial_seconds"].as_f64() > Some(0.0), "{name}");
        stage["cpu_seconds"].as_f64().unwrap() - stage["serial_seconds"].as_f64().unwrap()
    };
    // No pool thread takes part in training, and no core partitions a million tuples in 100 microseconds.
    assert!(pool_seconds("train").abs() < 1e-9 && pool_seconds("partition") > 1e-4);
}

#[test]
fn the_report_says_whether_pairs_were_written() {
    let line = "run phj --dataset sparse --size 2K --duplicates 99 --repeat 2";
    let [counted, written] = ["", "--result pairs"].map(|flag| json(&format!("{line} {flag}")));
    assert_eq!([&counted["result"], &written["result"]], ["count", "pairs"]);
    assert_eq!(crate::answer(&counted), crate::answer(&written));
    assert!(stdout_in(Path::new("."), &format!("{line} --result pairs")).contains("writing every pair"));
}

#[test]
fn the_report_names_its_build() {
    let build = json("run phj --size 10")["build"].take();
    assert_eq!(build["version"], env!("CARGO_PKG_VERSION"));
    let head = Command::new("git").args(["rev-parse", "--short=12", "HEAD"]).output();
    let head = head.ok().filter(|git| git.status.success()).map(|git| String::from_utf8(git.stdout).unwrap());
    assert!(
        build["commit"].as_str().unwrap().starts_with(head.as_deref().unwrap_or("unknown+").trim()),
        "{build}"
    );
}

#[test]
fn the_plain_report_fits_one_screen() {
    let text = stdout_in(Path::new("."), "--numa-nodes 40 run blsj --dataset sparse --size 2000");
    assert!(
        text.lines().count() <= 24 && text.contains("matches     2,000") && text.contains("emulated"),
        "{text}"
    );
}

#[test]
fn counters_cover_each_stage_and_node_and_a_missing_event_is_not_zero() {
    let report = json("--numa-nodes 2 --threads 4 run phj --size 200K --counters --repeat 2");
    let counters = report["counters"].as_array().unwrap();
    let rows: Vec<_> =
        counters.iter().map(|row| format!("{}{}", row["stage"].as_str().unwrap(), row["node"])).collect();
    assert_eq!(rows, ["partition0", "shuffle0", "join0", "partition1", "shuffle1", "join1"]);
    for event in ["cycles", "instructions", "task_clock_ns"] {
        assert!(
            counters.iter().all(|row| row["events"].get(event).is_some_and(|count| count != 0)),
            "{event}"
        );
    }
    // Where the kernel allows it, the clock must include the pool's threads: no core partitions
    // 200,000 tuples in 100 microseconds.
    assert!(counters[0]["events"]["task_clock_ns"].as_u64().is_none_or(|nanoseconds| nanoseconds > 100_000));
}

#[test]
fn completions_and_the_man_page_know_the_commands_and_flags() {
    for line in ["completions bash", "completions zsh", "completions fish", "man"] {
        let text = crate::stdout_in(std::path::Path::new("."), line).replace('\\', "");
        assert!(
            ["experiment", "numa-nodes", "index-placement"].iter().all(|word| text.contains(word)),
            "{line}"
        );
    }
}
