//! A runner that joins nothing.

use std::collections::HashMap;

use anyhow::{Result, bail, ensure};
use ljcoord_experiments::{Context, Forecast, Runner};
use serde_json::{Value, json};

const JOINS: [(&str, &str); 3] = [
    ("sort", "blsj lsj mway mway-ls mpsm mpsm-ls"),
    ("hash", "nphj phj lnphj lphj"),
    (
        "index",
        "rmi-inlj grmi-inlj bgrmi-inlj pgrmi-inlj rshash-inlj alex-inlj art-inlj css-inlj bcss-inlj hash-inlj cuckoo-inlj",
    ),
];
const DATA_FLAGS: &str = "dataset size r-size s-size seed r r-share permute sigma s-sigma theta duplicates dedup miss-ratio locality repeat predict check-model";
const MACHINE_FLAGS: &str = "threads numa-nodes nodes pages placement memory-nodes";
const TUNING_FLAGS: &str = "preset pack models sorter fanout sample shuffle result verify counters profile-lookups gaps spline-error prefetch payload-bytes materialize transfer local-visits semi-filter";

pub struct Fake {
    /// The command lines that ran, without `list` and `topology`.
    pub calls: Vec<String>,
    /// How often each has run, with any seed.
    counts: HashMap<String, usize>,
    /// From a command line, and how often it has run before with any seed.
    pub seconds: fn(&str, usize) -> Result<f64>,
    pub matches: fn(&str) -> u64,
    /// Whether the guard fires in the run of a command line.
    pub guard_fired: fn(&str) -> bool,
    /// The rows that are joined, from a command line and the rows that it asks for.
    pub rows: fn(&str, u64) -> u64,
    /// Whether reports have only the fields of version 0.1.0.
    pub first_release: bool,
    pub real_nodes: usize,
    /// Whether there is a further node, with memory alone.
    pub has_cpuless_node: bool,
    pub huge_pages: bool,
    pub available_bytes: u64,
    pub machine_words: &'static str,
    pub commit: &'static str,
    /// Joins that the registry has besides the usual ones, each as its family and its name.
    pub more_joins: Vec<(&'static str, &'static str)>,
    /// The flags that those joins bring, without their dashes.
    pub more_flags: Vec<&'static str>,
}

impl Default for Fake {
    fn default() -> Self {
        Self {
            calls: Vec::new(),
            counts: HashMap::new(),
            seconds: |_, before| Ok(0.5 + before as f64 / 4.0),
            matches: |_| 7,
            guard_fired: |_| false,
            rows: |_, asked| asked,
            first_release: false,
            real_nodes: 1,
            has_cpuless_node: false,
            huge_pages: true,
            available_bytes: u64::MAX,
            machine_words: "--numa-nodes 2",
            commit: "1a2b3c4",
            more_joins: Vec::new(),
            more_flags: Vec::new(),
        }
    }
}

fn flag<'a>(words: &'a [String], name: &str) -> Option<&'a str> {
    words.windows(2).find(|pair| pair[0] == name).map(|pair| pair[1].as_str())
}

fn names(flags: &str) -> Vec<String> {
    flags.split(' ').map(String::from).collect()
}

/// Adds what version 0.1.0 did not report. Each of the two stages has 4 CPU seconds in the pools and a
/// tenth of a second outside them.
fn add_later_fields(report: &mut Value, words: &[String], guard_fired: bool) {
    report["result"] = flag(words, "--result").unwrap_or("count").into();
    report["tuple_bytes"] = if flag(words, "--pack") == Some("auto") { 8 } else { 16 }.into();
    report["guard_fired"] = guard_fired.into();
    for stage in report["stages"].as_array_mut().unwrap() {
        stage["cpu_seconds"] = 4.1.into();
        stage["serial_seconds"] = 0.1.into();
    }
    if let Some(threads) = flag(words, "--threads") {
        report["nodes"][0]["cpus"] = vec![0; threads.parse().unwrap()].into();
        report["nodes"][1]["cpus"] = json!([]);
    }
}

fn rows(words: &[String], name: &str) -> u64 {
    let size = flag(words, name).or(flag(words, "--size")).unwrap_or("16M");
    size.replace('K', "e3").replace('M', "e6").parse::<f64>().unwrap() as u64
}

impl Runner for Fake {
    fn check(&self, words: &[String]) -> Result<Forecast> {
        for name in words.iter().filter_map(|word| word.strip_prefix("--")) {
            let mut usual = [DATA_FLAGS, MACHINE_FLAGS, TUNING_FLAGS].into_iter().flat_map(names);
            let known = usual.any(|known| known == name) || self.more_flags.contains(&name);
            ensure!(known, "unexpected argument '--{name}' found");
        }
        ensure!(flag(words, "--fanout") != Some("0"), "give a number from 1");
        let per_row = if words.iter().any(|word| word == "--verify") { 150 } else { 100 };
        let refusal =
            (flag(words, "--pages") == Some("huge") && !self.huge_pages).then(|| "no huge pages".into());
        let rows = ["--r-size", "--s-size"].map(|name| rows(words, name));
        Ok(Forecast { bytes: per_row * rows[0], rows, refusal, tuning_flags: names(TUNING_FLAGS) })
    }

    fn run(&mut self, words: &[String]) -> Result<Value> {
        let line = words.join(" ");
        let emulated = self.real_nodes < 2;
        let workers = json!([{"cpus": [0, 1], "emulated": emulated}, {"cpus": [2, 3], "emulated": emulated}]);
        match words[0].as_str() {
            "list" => {
                let family = |(family, names): (&'static str, &'static str)| {
                    names.split(' ').map(move |name| json!({"name": name, "family": family}))
                };
                return Ok(JOINS.into_iter().chain(self.more_joins.clone()).flat_map(family).collect());
            }
            "topology" => {
                let each = 4 / self.real_nodes;
                let node = |id| json!({"id": id, "socket": (self.real_nodes > 2).then_some(id / 2), "cpus": (id * each..(id + 1) * each).collect::<Vec<_>>(), "memory_bytes": 1u64 << 36});
                let cpuless = json!({"id": self.real_nodes, "cpus": [], "memory_bytes": 1u64 << 36});
                let nodes: Vec<_> =
                    (0..self.real_nodes).map(node).chain(self.has_cpuless_node.then_some(cpuless)).collect();
                // As in the engine, memory without CPUs is measured only when it is named.
                let memories =
                    flag(words, "--memory-nodes").map_or(self.real_nodes, |ids| ids.split(',').count());
                let matrix =
                    |local: f64, remote: f64, without_cpus: f64| {
                        let cell = |memory, cpus| match memory {
                            _ if memory == cpus => local,
                            _ if memory == self.real_nodes => without_cpus,
                            _ => remote,
                        };
                        Vec::from_iter((0..memories).map(|memory| {
                            Vec::from_iter((0..self.real_nodes).map(|cpus| cell(memory, cpus)))
                        }))
                    };
                let measured = json!({
                    "nodes": Vec::from_iter(0..self.real_nodes), "memory_nodes": Vec::from_iter(0..memories),
                    "read_gbps": matrix(100.0, 40.0, 20.0), "write_gbps": matrix(50.0, 20.0, 10.0),
                    "latency_ns": matrix(80.0, 140.0, 250.0), "together_gbps": [],
                });
                return Ok(json!({"nodes": nodes, "workers": workers, "measured": measured}));
            }
            "doctor" => return Ok(json!([{"check": "governor", "found": "powersave", "remedy": "set it"}])),
            "run" | "lookup" | "shuffle" => {}
            other => bail!("no command {other}"),
        }
        let seed = flag(words, "--seed").unwrap();
        let count = self
            .counts
            .entry(line.replace(" --verify", "").replace(&format!("--seed {seed}"), ""))
            .or_default();
        let before = std::mem::replace(count, *count + 1);
        self.calls.push(line.clone());
        let seconds = (self.seconds)(&line, before)?;
        let bytes = json!([[0, 3_000_000], [1_000_000, 0]]);
        if line.contains("--predict") {
            return Ok(
                json!({"predicted": true, "bytes": bytes, "strategies": [{"predicted_seconds": seconds}]}),
            );
        }
        if words[0] == "shuffle" {
            return Ok(
                json!({"runs": [{"emulated": emulated, "seconds": seconds, "shuffle": {"bytes": bytes}}], "model": line.contains("--check-model").then(|| json!({"strategies": [{"predicted_seconds": 1.0}]}))}),
            );
        }
        let r = (self.rows)(&line, rows(words, "--r-size"));
        let s = (self.rows)(&line, rows(words, "--s-size"));
        let mut report = json!({
            "r_rows": r, "s_rows": s, "matches": (self.matches)(&line), "checksum": "18446744073709551615",
            "seconds": seconds, "throughput": (r + s) as f64 / seconds,
            "index_seconds": if words[1].ends_with("inlj") { 3.0 } else { 0.0 }, "index_bytes": 64,
            "stages": [{"name": "sort", "seconds": seconds * 0.75}, {"name": "join", "seconds": seconds * 0.25}],
            "nodes": workers, "shuffle": {"bytes": bytes}, "simd": "avx2",
            "pages": if self.huge_pages && flag(words, "--pages") != Some("4k") { "thp" } else { "4k" },
        });
        if !self.first_release {
            add_later_fields(&mut report, words, (self.guard_fired)(&line));
        }
        if line.contains("--profile-lookups") {
            report["lookups"] = json!({"predict_seconds": 0.1, "search_seconds": 0.3, "mean_steps": 2.0});
        }
        if line.contains("--counters") {
            let counters = |node| json!({"stage": "join", "node": node, "events": {"cycles": null, "task_clock_ns": 21 * (r + s)}});
            report["counters"] = json!([counters(0), counters(1)]);
        }
        Ok(report)
    }

    fn context(&self) -> Context {
        Context {
            machine_words: self.machine_words.split(' ').map(String::from).collect(),
            machine_flags: names(MACHINE_FLAGS),
            version: "1.2.3".into(),
            commit: self.commit.into(),
            available_bytes: self.available_bytes,
        }
    }
}
