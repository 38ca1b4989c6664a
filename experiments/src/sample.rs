//! One timed run, and the median and spread of several.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::figure::Metric;

/// The bytes that a shuffle moved from node to node, as `matrix[from][to]`.
pub type TrafficMatrix = Vec<Vec<u64>>;

/// One timed run. The fields have the names and meanings of `run --json`, except those with a comment.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Sample {
    pub seconds: f64,
    pub throughput: Option<f64>,
    pub r_rows: Option<u64>,
    pub s_rows: Option<u64>,
    pub matches: Option<u64>,
    pub checksum: Option<String>,
    pub index_seconds: Option<f64>,
    pub index_bytes: Option<u64>,
    pub pages: Option<String>,
    pub simd: Option<String>,
    pub stages: Vec<Stage>,
    pub settings: Value,
    pub index: Value,
    pub lookups: Option<Lookups>,
    pub counters: Option<Vec<Counters>>,
    /// Version 0.1.0 did not report this, and neither does a shuffle alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<Timed>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub guard_fired: bool,
    /// Version 0.1.0 did not report this, and always had 16.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tuple_bytes: Option<usize>,
    /// The bytes that went between nodes to merge a semi-join filter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filter_bytes: Option<u64>,
    /// For a shuffle with `--check-model`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<Model>,
    /// The number of nodes.
    pub workers: usize,
    /// The threads of all nodes together. A shuffle alone does not report them.
    pub threads: Option<usize>,
    /// Whether any node was emulated.
    pub emulated: bool,
    /// Whether `seconds` comes from the bandwidth model.
    pub predicted: bool,
    /// The `shuffle.bytes` of the run's report.
    pub traffic: TrafficMatrix,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stage {
    pub name: String,
    pub seconds: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    cpu_seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    serial_seconds: Option<f64>,
}

/// The model's prediction for a measured shuffle, and the measured rates that it rests on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Model {
    seconds: f64,
    /// The rate of the slowest host's port, if there are several hosts.
    pub port_gbps: Option<f64>,
    pub core_gbps: Option<f64>,
}

impl Model {
    /// Reads the `model` of `shuffle --check-model` with one strategy.
    fn from_check(check: &Value) -> Option<Self> {
        let machine = &check["machine"];
        let ports =
            machine["port_bytes_per_second"].as_array().into_iter().flatten().filter_map(Value::as_f64);
        Some(Self {
            seconds: check["strategies"][0]["predicted_seconds"].as_f64()?,
            port_gbps: ports.filter(|&rate| rate > 0.0).reduce(f64::min).map(|rate| rate / 1e9),
            core_gbps: machine["core_bytes_per_second"].as_f64().map(|rate| rate / 1e9),
        })
    }
}

/// What a join did with its matches while it was timed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Timed {
    Count,
    Pairs,
}

impl Timed {
    pub fn name(self) -> &'static str {
        match self {
            Self::Count => "count",
            Self::Pairs => "pairs",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lookups {
    pub predict_seconds: Option<f64>,
    pub search_seconds: Option<f64>,
    pub mean_steps: Option<f64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub buffered: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Counters {
    stage: String,
    node: usize,
    events: BTreeMap<String, Option<f64>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    pub matches: u64,
    pub checksum: String,
}

impl std::fmt::Display for Answer {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{} matches with checksum {}", self.matches, self.checksum)
    }
}

impl Sample {
    /// Reads the JSON of `run`, `lookup` or `shuffle`.
    pub fn from_report(mut report: Value) -> Result<Self> {
        let only = |rows: &Value| {
            let rows = rows.as_array().filter(|rows| rows.len() == 1);
            rows.map(|rows| rows[0].clone()).context("a point is one shuffle; list several as a TOML array")
        };
        if report["predicted"] == true {
            let seconds = &only(&report["strategies"])?["predicted_seconds"];
            report = json!({"seconds": seconds, "predicted": true, "traffic": report["bytes"]});
        } else if report["runs"].is_array() {
            let run = only(&report["runs"])?;
            report = json!({
                "seconds": run["seconds"], "emulated": run["emulated"], "traffic": run["shuffle"]["bytes"],
                "tuple_bytes": run["tuple_bytes"], "counters": run["counters"], "model": Model::from_check(&report["model"]),
            });
        } else {
            ensure!(
                report["matches"].is_u64() && report["checksum"].is_string(),
                "the run reported no answer"
            );
            let nodes = report["nodes"].as_array().cloned().unwrap_or_default();
            report["threads"] =
                json!(nodes.iter().filter_map(|node| node["cpus"].as_array()).flatten().count());
            report["emulated"] = json!(nodes.iter().any(|node| node["emulated"] == true));
            report["traffic"] = report["shuffle"]["bytes"].clone();
            report["filter_bytes"] = report["semi_filter"]["moved_bytes"].clone();
        }
        let mut sample: Self = serde_json::from_value(report).context("cannot read the run's report")?;
        sample.workers = sample.traffic.len();
        Ok(sample)
    }

    pub fn answer(&self) -> Option<Answer> {
        Some(Answer { matches: self.matches?, checksum: self.checksum.clone()? })
    }

    /// Whether this is a join of version 0.1.0, which always counted and whose buffered joins always
    /// prefetched.
    pub fn is_of_first_release(&self) -> bool {
        self.matches.is_some() && self.result.is_none()
    }

    /// Whether this is a join of a build whose preset gave every join one fan-out, and kept some of our own baselines.
    pub fn has_one_fanout_for_all(&self) -> bool {
        self.settings.is_object() && self.settings.get("fanout_counts").is_none()
    }

    pub fn model_seconds(&self) -> Option<f64> {
        Some(self.model.as_ref()?.seconds)
    }

    /// The time of the stages with these names, unless there are none.
    pub fn stage_seconds(&self, names: &[&str]) -> Option<f64> {
        let stages = self.stages.iter().filter(|stage| names.contains(&stage.name.as_str()));
        stages.map(|stage| stage.seconds).reduce(|a, b| a + b)
    }

    pub fn is_packed(&self) -> bool {
        self.tuple_bytes == Some(8)
    }

    pub fn timed(&self) -> Timed {
        self.result.unwrap_or(Timed::Count)
    }

    pub fn cpu_seconds(&self) -> Option<f64> {
        self.over_stages(|stage| stage.cpu_seconds)
    }

    pub fn serial_seconds(&self) -> Option<f64> {
        self.over_stages(|stage| stage.serial_seconds)
    }

    /// The sum of a time over the stages, unless there are none or any lacks it.
    fn over_stages(&self, seconds: impl Fn(&Stage) -> Option<f64>) -> Option<f64> {
        self.stages.first().and(self.stages.iter().map(seconds).sum())
    }

    /// The CPU time of the mean pool thread.
    fn mean_thread_seconds(&self) -> Option<f64> {
        Some((self.cpu_seconds()? - self.serial_seconds()?) / self.threads? as f64)
    }

    fn predicted_seconds(&self) -> Option<f64> {
        Some(self.mean_thread_seconds()? + self.serial_seconds()?)
    }

    pub fn tuples(&self) -> Option<f64> {
        Some(self.r_rows? as f64 + self.s_rows? as f64)
    }

    /// Whether the kernel gave the run no huge pages of any kind.
    pub fn has_small_pages(&self) -> bool {
        self.pages.as_deref() == Some("4k")
    }

    pub fn moved_bytes(&self) -> f64 {
        self.traffic.iter().flatten().map(|&bytes| bytes as f64).sum()
    }

    /// An event's sum over the stages and nodes, unless any of them lacks it.
    pub fn event(&self, name: &str) -> Option<f64> {
        let counters = self.counters.as_ref().filter(|counters| !counters.is_empty())?;
        counters.iter().map(|counters| *counters.events.get(name)?).sum()
    }

    /// The metric in the unit of its axis, or None if this run does not have it. No run has a speed-up by
    /// itself.
    pub fn value(&self, metric: Metric) -> Option<f64> {
        let per_tuple = |event| Some(self.event(event)? / self.tuples()?);
        let value = match metric {
            Metric::Throughput => self.throughput? / 1e6,
            Metric::ThroughputWithBuild => {
                self.throughput? / 1e6 * self.seconds / (self.seconds + self.index_seconds?)
            }
            Metric::Seconds => self.seconds,
            Metric::IndexSeconds => self.index_seconds?,
            Metric::IndexBytes => self.index_bytes? as f64 / 1e6,
            Metric::SearchSteps => self.lookups.as_ref()?.mean_steps?,
            Metric::Bandwidth => self.moved_bytes() / 1e9 / self.shuffle_seconds()?,
            Metric::RemoteBytes => (self.moved_bytes() + self.filter_bytes.unwrap_or(0) as f64) / 1e6,
            Metric::Cycles => per_tuple("cycles")?,
            Metric::Instructions => per_tuple("instructions")?,
            Metric::L1Misses => per_tuple("l1_misses")?,
            Metric::LlcMisses => per_tuple("llc_misses")?,
            Metric::DtlbMisses => per_tuple("dtlb_misses")?,
            Metric::BranchMisses => per_tuple("branch_misses")?,
            Metric::RemoteLoads => per_tuple("remote_loads")?,
            Metric::TaskClock => per_tuple("task_clock_ns")?,
            Metric::PageFaults => per_tuple("page_faults")? * 1e6,
            Metric::BusyShare => 100.0 * self.mean_thread_seconds()? / self.predicted_seconds()?,
            Metric::PredictedSeconds => self.predicted_seconds()?,
            Metric::PredictedSpeedUp => return None,
        };
        value.is_finite().then_some(value)
    }

    /// The time of the shuffle, which is the whole run if that has no stages. None for the `direct` strategy,
    /// where the next stage reads the remote pieces in place.
    fn shuffle_seconds(&self) -> Option<f64> {
        if self.stages.is_empty() {
            return Some(self.seconds);
        }
        self.stage_seconds(&["shuffle"]).filter(|_| self.settings["shuffle"] != "direct")
    }
}

/// The values of one measure over a point's runs: at least one, in rising order.
pub struct Spread(Vec<f64>);

/// The two ends of some values.
pub struct Interval {
    pub least: f64,
    pub most: f64,
}

impl Spread {
    /// None if there are no samples, or any lacks the value.
    pub fn of(samples: &[Sample], value: impl Fn(&Sample) -> Option<f64>) -> Option<Self> {
        Self::new(samples.iter().map(value).collect::<Option<_>>()?)
    }

    /// None if there are no values.
    pub fn new(mut values: Vec<f64>) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        (!values.is_empty()).then_some(Self(values))
    }

    pub fn median(&self) -> f64 {
        (self.0[(self.0.len() - 1) / 2] + self.0[self.0.len() / 2]) / 2.0
    }

    pub fn range(&self) -> Interval {
        Interval { least: self.0[0], most: self.0[self.0.len() - 1] }
    }
}
