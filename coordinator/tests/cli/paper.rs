//! The paper's forms of the joins, and the settings that its preset gives each.

use std::path::Path;

use ljcoord_kernels::simd::CAN_PREFETCH;
use serde_json::{Value, json};

use crate::{json, json_in, sosd, stdout_in};

/// The names of the indexed and hash joins whose reports say that they have prefetched, sorted.
fn prefetching(flags: &str) -> Vec<String> {
    let results = json(&format!("compare index hash --size 1K --verify {flags}"))["results"].take();
    let prefetched = |report: &&Value| {
        report.get("index").unwrap_or(&report["settings"])["prefetch"].as_bool().expect("a boolean")
    };
    let reports = results.as_array().unwrap().iter().filter(prefetched);
    let mut names: Vec<String> = reports.map(|report| report["algorithm"].as_str().unwrap().into()).collect();
    names.sort_unstable();
    names
}

#[test]
fn each_join_reports_whether_it_has_prefetched() {
    if !CAN_PREFETCH {
        return assert!(prefetching("--prefetch on").is_empty());
    }
    assert_eq!(
        prefetching("").join(" "),
        "bcss-inlj bgrmi-inlj brmi-inlj cuckoo-inlj hash-inlj lnphj lphj nphj pgrmi-inlj phj prmi-inlj uhj"
    );
    for flags in ["--prefetch off", "--preset paper"] {
        assert_eq!(prefetching(flags), ["pgrmi-inlj", "prmi-inlj"], "{flags}");
    }
    let all = json("compare index hash --size 10")["results"].as_array().unwrap().len();
    assert_eq!(prefetching("--preset paper --prefetch on").len(), all);
}

#[test]
fn the_preset_picks_the_forms_of_the_paper() {
    for (join, field, ours, papers) in [
        ("bgrmi-inlj", "/index/probe", json!("batch"), json!("single")),
        ("bgrmi-inlj", "/index/rmi_fanout", json!("tuned"), json!("1000")),
        ("bgrmi-inlj", "/index/simd", json!(true), json!(false)),
        ("hash-inlj", "/index/simd", json!(true), json!(false)),
        ("hash-inlj", "/index/hash_function", json!("adaptive"), json!("murmur")),
        ("mpsm", "/settings/run_sort", json!("radix"), json!("bitonic")),
        ("mway", "/settings/run_sort", json!("radix"), json!("bitonic")),
        ("mway", "/settings/local_visits", json!(false), json!(true)),
        ("blsj", "/settings/local_visits", json!(false), json!(true)),
        ("lphj", "/settings/hash_table", json!("adaptive"), json!("plain")),
        ("lnphj", "/settings/hash_table", json!("adaptive"), json!("plain")),
        ("lphj", "/settings/sample_percent", json!(1.0), json!(2.0)),
        ("lnphj", "/settings/sample_percent", json!(1.0), json!(2.0)),
        ("mway-ls", "/settings/learned_sort", json!("tuned"), json!("published")),
        ("mpsm-ls", "/settings/learned_sort", json!("tuned"), json!("published")),
    ] {
        for (preset, expected) in [("default", ours), ("paper", papers)] {
            let line = format!("run {join} --size 9K --verify --preset {preset}");
            assert_eq!(json(&line).pointer(field), Some(&expected), "{line}");
        }
    }
}

#[test]
fn the_guard_fires_only_where_the_model_crowds_thousands_of_keys() {
    for join in ["lphj", "lnphj"] {
        for dataset in ["seq_h", "unif", "lognorm", "sparse", "zipf"] {
            let line = format!("run {join} --preset paper --dataset {dataset} --size 200K --verify");
            assert_eq!(json(&line)["guard_fired"], false, "{line}");
        }
        let blind = format!("--numa-nodes 2 run {join} --dataset sparse --size 6K --sample 0 --verify");
        assert_eq!(json(&blind)["guard_fired"], false, "{blind}");
        for result in ["count", "pairs"] {
            let line = format!("{blind} --hash-table plain --result {result}");
            assert_eq!(json(&line)["guard_fired"], true, "{line}");
        }
        for line in [blind.clone(), blind.replace("run", "compare")] {
            assert!(
                stdout_in(Path::new("."), &format!("{line} --hash-table plain")).contains("fired"),
                "{line}"
            );
            assert!(!stdout_in(Path::new("."), &line).contains("fired"), "{line}");
        }
    }
}

#[test]
fn the_published_learned_sort_takes_outliers_and_a_hot_key() {
    let key = |row: u64| match row % 100 {
        0 => u64::MAX - row,
        1 => 77,
        _ => row * 7919 % 60_000,
    };
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("keys"), sosd(&(0..120_000).map(key).collect::<Vec<_>>())).unwrap();
    for machine in ["--numa-nodes 1 --threads 1", "--numa-nodes 2 --threads 7"] {
        let line = format!("{machine} compare mway-ls mpsm-ls --r keys --learned-sort published --verify");
        assert_eq!(json_in(folder.path(), &line)["results"][1]["verified"], true, "{line}");
    }
}

#[test]
fn each_join_has_the_papers_own_fanout_and_says_what_it_counts() {
    for (line, fanout, unit) in [
        ("blsj --preset paper", 10_000, "partitions-of-each-thread"),
        ("blsj --preset paper --partitioning one-pass", 10_000, "partitions"),
        ("mway --preset paper", 128, "segments-of-each-thread"),
        ("mway-ls --preset paper", 5, "segments-of-each-thread"),
        ("mpsm --preset paper", 1, "partitions-of-each-thread"),
        ("phj --preset paper", 160, "partitions"),
        ("mpsm", 80, "partitions"),
        ("mpsm --fanout 7", 7, "partitions"),
    ] {
        let report =
            json(&format!("--numa-nodes 2 --threads 5 run {line} --dataset lognorm --size 30K --verify"));
        let settings = &report["settings"];
        assert_eq!(
            (&settings["fanout"], &settings["fanout_counts"]),
            (&json!(fanout), &json!(unit)),
            "{line}"
        );
    }
}

#[test]
fn the_fanout_of_mpsm_is_the_number_of_its_ranges() {
    let tuples = |flags: &str| {
        let report = json(&format!("--numa-nodes 2 --threads 2 run mpsm --size 20K --verify {flags}"));
        [0, 1].map(|node| report["nodes"][node]["tuples"].as_u64().unwrap()).iter().sum::<u64>()
    };
    // One range has to be divided between the nodes, and both then get all of its smaller side.
    assert_eq!([tuples("--fanout 1"), tuples("--preset paper")], [60_000, 40_000]);
}

#[test]
fn a_report_names_the_settings_that_had_no_effect() {
    for (join, expected) in [
        ("blsj", "learned"),
        ("mpsm", "models sorter learned"),
        ("lphj", "models sorter"),
        ("nphj", "models sorter learned fanout sample_percent shuffle transfer"),
        ("grmi-inlj", "models sorter learned spline_error fanout sample_percent shuffle transfer"),
    ] {
        let report = json(&format!("--numa-nodes 2 run {join} --size 1K"));
        assert_eq!(
            report["settings"]["without_effect"],
            json!(expected.split(' ').collect::<Vec<_>>()),
            "{join}"
        );
    }
}

#[test]
fn with_local_visits_every_tuple_is_copied_once_and_only_remote_ones_count_as_traffic() {
    let sum =
        |bytes: &Value| bytes.as_array().unwrap().iter().map(|bytes| bytes.as_u64().unwrap()).sum::<u64>();
    for line in [
        "run mway --preset paper",
        "run blsj --preset paper --models shared",
        "shuffle --repeat 1 --shuffle ring --transfer inline",
    ] {
        let [off, on] = ["off", "on"].map(|mode| {
            let report = json(&format!("--numa-nodes 2 --threads 5 {line} --size 40K --local-visits {mode}"));
            report.pointer("/runs/0").unwrap_or(&report)["shuffle"].clone()
        });
        assert_eq!(
            (&on["bytes"], &on["remote_share"], sum(&off["local_bytes"])),
            (&off["bytes"], &off["remote_share"], 0)
        );
        let all = sum(&on["bytes"][0]) + sum(&on["bytes"][1]) + sum(&on["local_bytes"]);
        // A partition that two nodes share has its smaller side copied twice.
        assert!((80_000 * 16..81_000 * 16).contains(&all), "{line}: {all}");
    }
}

#[test]
fn on_two_sockets_the_model_tells_the_orders_apart_only_with_local_visits() {
    let naive_over_ring = |mode: &str| {
        let line = format!(
            "shuffle --size 40K --predict mesh:2 --core-gbps 5 --shuffle naive,ring --local-visits {mode}"
        );
        let seconds = [0, 1].map(|at| json(&line)["strategies"][at]["predicted_seconds"].as_f64().unwrap());
        seconds[0] / seconds[1]
    };
    assert!((naive_over_ring("off") - 1.0).abs() < 0.01 && naive_over_ring("on") > 1.3);
}

#[test]
fn the_split_of_a_lookup_goes_through_the_buffers_of_a_buffered_join() {
    for preset in ["default", "paper"] {
        let [plain, buffered] = ["grmi", "bgrmi"]
            .map(|join| json(&format!("lookup {join} --size 50K --preset {preset}"))["lookups"].take());
        assert_eq!([&plain["buffered"], &buffered["buffered"]], [false, true]);
        assert_eq!((&plain["probes"], &plain["mean_steps"]), (&buffered["probes"], &buffered["mean_steps"]));
    }
}
