//! The paper's forms of probing, of the learned hash joins and of LearnedSort.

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
