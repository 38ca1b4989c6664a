//! The joins other than BL-SJ, `auto` and `compare`.

use std::path::Path;

use serde_json::Value;

use crate::{answer, json, json_in, refuses, sosd, stdout_in};

fn field<'a>(array: &'a Value, name: &str) -> Vec<&'a str> {
    array.as_array().unwrap().iter().map(|item| item[name].as_str().unwrap()).collect()
}

#[test]
fn compare_ranks_the_named_joins_and_families() {
    let results = &json(
        "--numa-nodes 2 compare hash MWAY phj --dataset sparse --size 20K --learned partition --verify",
    )["results"];
    let mut names = field(results, "algorithm");
    names.sort_unstable();
    assert_eq!(names, ["lnphj", "lphj", "mway", "nphj", "phj", "uhj"]);
    let results = results.as_array().unwrap();
    assert!(results.is_sorted_by_key(|result| result["seconds"].as_f64()));
    assert!(results.iter().all(|result| answer(result).0 == 20_000 && result.get("peak_bytes").is_none()));
    assert!(stdout_in(Path::new("."), "compare auto --size 100").contains("picked nphj"));
    refuses(Path::new("."), "compare hsah", 2, "did you mean 'hash'");
}

#[test]
fn each_join_reports_its_own_phases() {
    for (name, stages) in [
        ("mway", "sample partition sort shuffle merge join"),
        ("mpsm", "sample partition sort-runs shuffle sort join"),
        ("lmpsm", "sample train broadcast partition sort-runs shuffle sort join"),
        ("phj", "partition shuffle join"),
        ("uhj", "partition shuffle build probe"),
        ("lnphj", "sample train clear build probe"),
    ] {
        assert_eq!(field(&json(&format!("run {name} --size 100"))["stages"], "name").join(" "), stages);
    }
}

#[test]
fn hot_keys_and_useless_models_are_joined_by_all() {
    let all = "--numa-nodes 2 --threads 4 compare";
    let one_key = json(&format!("{all} --dataset sparse --size 300K --duplicates 100"));
    assert_eq!(one_key["results"][0]["matches"], 300_000u64 * 300_000);
    json(&format!("{all} --dataset zipf --theta 1.5 --r-size 5K --s-size 400K --verify"));
    json(&format!("{all} --dataset clustered --r-size 300K --s-size 100K --sample 0 --verify"));
    json("--numa-nodes 1 run phj --dataset unif --size 1.1M --fanout 1 --verify");
}

#[test]
fn auto_fits_the_fanout_to_the_smaller_relation_unless_one_is_given() {
    let fanout = |line| {
        json(&format!("--threads 1 --numa-nodes 1 run {line} --dataset sparse --r-size 530K --s-size 3M"))["settings"]["fanout"].as_u64()
    };
    assert!(fanout("auto") < fanout("phj"));
    assert_eq!(fanout("auto --fanout 77"), Some(77));
}

#[test]
fn auto_follows_the_data() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("sorted"), sosd(&(0..600_000).collect::<Vec<_>>())).unwrap();
    for (data, expected) in [
        ("--dataset sparse --r-size 100K --s-size 1K", "broadcast"),
        ("--dataset lognorm --r-size 1K --s-size 100K", "broadcast"),
        ("--r-size 100K --s-size 1K", "broadcast"),
        ("--dataset sparse --r-size 1K --s-size 100K", "hash-inlj"),
        ("--r-size 100K --s-size 20K", "lphj"),
        ("--dataset sparse --size 100K", "nphj"),
        ("--dataset sparse --size 100K --duplicates 99.9", "phj"),
        ("--size 600K", "lphj"),
        ("--dataset clustered --size 600K", "phj"),
        ("--r sorted", "blsj"),
    ] {
        let report = json_in(folder.path(), &format!("--numa-nodes 2 --threads 2 run auto {data} --verify"));
        assert_eq!(report["choice"]["algorithm"], expected, "{data}");
    }
}
