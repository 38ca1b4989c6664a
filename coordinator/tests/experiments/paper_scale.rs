//! Every built-in experiment at `--paper-scale`, shrunk: what each point really joined, and how.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{expect, json, read, runs};

/// The paper's 640M rows shrink to this many.
const BASE_ROWS: u64 = 6400;
/// The rows of each file that stands for a real dataset. Some of its keys repeat.
const FILE_ROWS: u64 = 3000;

/// The keys that `gen` writes for some flags.
fn generated_keys(folder: &Path, flags: &str, file: &str) -> Vec<u64> {
    expect(folder, &format!("gen {flags} --output {file}"), 0);
    let bytes = fs::read(folder.join(file)).unwrap();
    bytes[8..].chunks(8).map(|key| u64::from_le_bytes(key.try_into().unwrap())).collect()
}

fn distinct(keys: &[u64]) -> u64 {
    keys.iter().collect::<BTreeSet<_>>().len() as u64
}

/// The rows of R and of S that a point's tags ask for.
fn asked_rows(tags: &Value) -> [u64; 2] {
    let [r, s] = ["r-size", "s-size"].map(|key| {
        let text = tags[key].as_str().or(tags["size"].as_str()).unwrap();
        text.replace('K', "e3").replace('M', "e6").parse::<f64>().unwrap().round() as u64
    });
    [share_of_r(tags, r), s]
}

fn share_of_r(tags: &Value, rows: u64) -> u64 {
    tags["r-share"]
        .as_str()
        .map_or(rows, |share| (share.parse::<f64>().unwrap() * rows as f64).round() as u64)
}

/// A point that ran, with the report of its one run.
struct Run<'a> {
    experiment: &'a str,
    tags: &'a Value,
    sample: &'a Value,
}

impl Run<'_> {
    fn number(&self, key: &str) -> Option<f64> {
        self.tags[key].as_str().map(|text| text.parse().unwrap())
    }

    /// The rows that the paper's rules leave: keys that repeat by chance go, and all others stay.
    fn expected_rows(&self, folder: &Path, file_keys: u64) -> [u64; 2] {
        let dataset = self.tags["dataset"].as_str().unwrap();
        let is_lookup = self.experiment == "lookups";
        if ["face", "osm", "wiki"].contains(&dataset) {
            if self.experiment == "ratios" && self.tags["r-share"] != "1" {
                // A random share of the file has few of its repeated keys, and every key of it is in S.
                let r = self.sample["r_rows"].as_u64().unwrap();
                let asked = share_of_r(self.tags, FILE_ROWS);
                assert!((asked * 9 / 10..=asked).contains(&r), "{}", self.tags);
                return [r, file_keys];
            }
            return [file_keys, if is_lookup { file_keys / 2 } else { file_keys }];
        }
        let [r, s] = asked_rows(self.tags);
        if !["unif", "lognorm"].contains(&dataset) {
            return [r, s];
        }
        let unique = |side| {
            let sigma = self.number("sigma").filter(|_| side == "r").unwrap_or(1.0);
            let file = format!("{dataset}-{r}-{s}-{sigma}-{side}");
            let flags = format!("{dataset} --r-size {r} --s-size {s} --sigma {sigma} --side {side}");
            distinct(&generated_keys(folder, &flags, &file))
        };
        [unique("r"), if is_lookup { s } else { unique("s") }]
    }

    fn assert_settings(&self) {
        let Self { experiment, tags, sample } = *self;
        let settings = &sample["settings"];
        let check = |actual: &Value, expected: Value| assert_eq!(*actual, expected, "{experiment}: {tags}");
        let is_paper = tags["preset"] == "paper";
        assert!(
            is_paper || tags["preset"] == "default" || experiment == "scalability",
            "{experiment}: {tags}"
        );
        let either = |paper: &str, ours: &str| json!(if is_paper { paper } else { ours });

        check(
            &sample["result"],
            json!(if ["duplicates", "payloads"].contains(&experiment) { "pairs" } else { "count" }),
        );
        check(&settings["shuffle"], tags.get("shuffle").cloned().unwrap_or(either("next", "ring")));
        check(
            &sample["threads"],
            json!(self.number("threads").or(self.number("use-nodes")).unwrap_or(2.0) as u64),
        );
        if is_paper || ["shuffle", "traffic", "payloads", "selectivity"].contains(&experiment) {
            check(&sample["tuple_bytes"], json!(16));
        }
        if is_paper && tags["family"] == "sort" {
            let papers = match tags["algorithm"].as_str().unwrap() {
                "mway" => 128,
                "mway-ls" => sample["threads"].as_u64().unwrap(),
                "mpsm" | "mpsm-ls" => 1,
                _ => 10_000,
            };
            check(&settings["fanout"], json!(self.number("fanout").map_or(papers, |given| given as u64)));
        }
        if tags["family"] == "index" {
            check(&sample["index"]["probe"], either("single", "batch"));
        }
        match tags["algorithm"].as_str().unwrap() {
            "blsj" | "lsj" => {
                check(&settings["models"], either("separate", "shared"));
                check(&settings["sorter"], either("bitonic", "model"));
                check(&settings["partitioning"], either("two-pass", "one-pass"));
                check(&settings["transfer"], either("push", "pull"));
                assert!(!is_paper || settings["sample_percent"] == 1.0, "{experiment}: {tags}");
            }
            "mway" | "mpsm" => check(&settings["run_sort"], either("bitonic", "radix")),
            "mway-ls" | "mpsm-ls" => check(&settings["learned_sort"], either("published", "tuned")),
            "lnphj" | "lphj" => {
                check(&settings["hash_table"], either("plain", "adaptive"));
                assert!(!is_paper || settings["sample_percent"] == 2.0, "{experiment}: {tags}");
            }
            "hash-inlj" | "cuckoo-inlj" | "bgrmi-inlj" | "bcss-inlj" => {
                check(&sample["index"]["prefetch"], json!(!is_paper && tags["prefetch"] != "off"));
                check(&sample["index"]["gaps"], json!(self.number("gaps").unwrap_or(4.0) as u64));
            }
            "rshash-inlj" => {
                check(
                    &sample["index"]["spline_error"],
                    json!(self.number("spline-error").unwrap_or(32.0) as u64),
                );
            }
            _ => {}
        }
    }

    /// The matches tell whether foreign keys and duplicates have survived.
    fn assert_matches(&self) {
        let Self { experiment, tags, sample } = *self;
        let matches = sample["matches"].as_u64().unwrap();
        if ["ratios", "workloads"].contains(&experiment) {
            let referring = if tags["dataset"] == "osm" { "r_rows" } else { "s_rows" };
            assert_eq!(matches, sample[referring], "{experiment}: {tags}");
        }
        if let Some(percent) = self.number("duplicates") {
            assert_eq!(matches > BASE_ROWS, percent > 0.0, "{tags}");
        }
    }
}

#[test]
fn every_point_joins_its_sizes_with_its_settings() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    // One real dataset is enough, and those that use `osm` are the most.
    let file_keys = generated_keys(folder, &format!("unif --size {FILE_ROWS}"), "osm_cellids_800M_uint64");
    let file_keys = distinct(&file_keys);
    assert!(file_keys < FILE_ROWS);
    let mut files = Vec::new();
    for experiment in json(folder, "experiment list", 0).as_array().unwrap() {
        let name = experiment["name"].as_str().unwrap();
        // Its points follow from the machine, and have no settings of the paper.
        if name == "sockets" {
            continue;
        }
        let shown = json(folder, &format!("experiment show {name}"), 0);
        // The points of `threads` would be skipped on a machine with fewer CPUs than the paper's.
        let opening = if name == "threads" { "oversubscribe = true\n" } else { "" };
        files.push(format!("{name}.toml"));
        fs::write(
            folder.join(format!("{name}.toml")),
            format!("{opening}{}", shown["toml"].as_str().unwrap()),
        )
        .unwrap();
    }
    let flags = format!("--paper-scale --base-size {BASE_ROWS} --repeats 1 --sosd .");
    expect(folder, &format!("experiment {} {flags}", files.join(" ")), 0);

    let runs = runs(folder);
    let records = read(folder, "results.jsonl");
    let records = records.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let plans: Vec<_> = records.filter(|record| record["kind"] == "plan").collect();
    assert_eq!(plans.len(), files.len());
    let mut rows_by_data = BTreeMap::new();
    for plan in plans.iter().filter(|plan| plan["command"] != "shuffle") {
        let experiment = plan["name"].as_str().unwrap();
        for point in plan["points"].as_array().unwrap() {
            if let Some(why) = point["skipped"].as_str() {
                assert!(why.starts_with("the --sosd folder has no"), "{experiment}: {why}");
                continue;
            }
            let sample = &runs.iter().find(|run| run["point"] == point["id"]).unwrap()["sample"];
            let run = Run { experiment, tags: &point["tags"], sample };
            let data = point["data"].as_str().unwrap();
            let rows = rows_by_data.entry(data).or_insert_with(|| run.expected_rows(folder, file_keys));
            assert_eq!(json!([sample["r_rows"], sample["s_rows"]]), json!(rows), "{}", point["id"]);
            run.assert_settings();
            run.assert_matches();
        }
    }
}

#[test]
fn in_full_the_sizes_are_the_published_ones() {
    const M: u64 = 1_000_000;
    let folder = TempDir::new().unwrap();
    let equal = |sizes: &[u64]| sizes.iter().map(|millions| [millions * M; 2]).collect::<Vec<_>>();
    for (names, expected) in [
        ("datasets duplicates breakdown threads counters write-combining", equal(&[640])),
        ("sizes", equal(&[32, 128, 640, 1664])),
        ("ratios", [800_000, 8 * M, 80 * M, 800 * M].map(|r| [r, 800 * M]).into()),
        ("skew", vec![[640 * M, 32 * M]]),
        ("lookups", vec![[640 * M, 320 * M]]),
        ("spline-error gaps pages", equal(&[200])),
        ("shuffle", equal(&[800])),
        ("fanout scalability", equal(&[128])),
        ("workloads", vec![[16 << 20, 256 << 20], [128 * M; 2]]),
    ] {
        let plan = json(folder.path(), &format!("experiment {names} --paper-scale --dry-run"), 0);
        let tags = plan["points"].as_array().unwrap().iter().map(|point| &point["tags"]);
        let generated = tags.filter(|tags| tags["size"].is_string() || tags["r-size"].is_string());
        let sizes: BTreeSet<_> = generated.map(asked_rows).collect();
        assert_eq!(Vec::from_iter(sizes), expected, "{names}");
    }
}

#[test]
fn the_workloads_have_primary_and_foreign_keys_with_their_skew() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    let plan = json(folder, "experiment workloads --base-size 16K --dry-run", 0);
    let tags = plan["points"].as_array().unwrap().iter().map(|point| &point["tags"]);
    let workloads: BTreeMap<_, _> = tags.map(|tags| (tags["group"].as_str().unwrap(), tags)).collect();
    for (name, theta) in
        [("workload A", Some(0.0)), ("workload A with Zipf 1.05", Some(1.05)), ("workload B", None)]
    {
        let tags = workloads[name];
        let [r_rows, s_rows] = asked_rows(tags);
        let dataset = tags["dataset"].as_str().unwrap();
        let flags = format!(
            "{dataset} --r-size {r_rows} --s-size {s_rows} --theta {}",
            tags["theta"].as_str().unwrap_or("1")
        );
        let r = generated_keys(folder, &format!("{flags} --side r"), "r");
        let mut references: BTreeMap<u64, u64> = r.iter().map(|&key| (key, 0)).collect();
        assert_eq!(references.len() as u64, r_rows, "{name}");
        for key in generated_keys(folder, &format!("{flags} --side s"), "s") {
            *references.get_mut(&key).expect("a key of R") += 1;
        }
        let mut counts: Vec<_> = references.into_values().collect();
        counts.sort_by(|a, b| b.cmp(a));
        let Some(theta) = theta else {
            assert!(counts.iter().all(|&count| count == 1));
            continue;
        };
        assert_eq!(s_rows / r_rows, 16);
        // The ten most frequent keys have 40% of the rows at 1.05, 36% at 1, and under 1% without skew.
        let weight = |keys: u64| (1..=keys).map(|rank| (rank as f64).powf(-theta)).sum::<f64>();
        let share = counts[..10].iter().sum::<u64>() as f64 / s_rows as f64;
        assert!((share - weight(10) / weight(r_rows)).abs() < 0.01, "{name}: {share}");
    }
}
