//! What a sweep file says about a figure.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Figure {
    pub name: Option<String>,
    pub title: Option<String>,
    pub kind: Kind,
    pub x: Option<String>,
    /// Several metrics get a panel each.
    pub y: Vec<Metric>,
    pub panel: Option<String>,
    /// Keeps the points that have one of the values under every key.
    pub only: BTreeMap<String, Vec<String>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    #[default]
    Bars,
    Lines,
    Stages,
    LookupSplit,
    Traffic,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Metric {
    Throughput,
    ThroughputWithBuild,
    Seconds,
    IndexSeconds,
    IndexBytes,
    SearchSteps,
    Bandwidth,
    RemoteBytes,
    Cycles,
    Instructions,
    L1Misses,
    LlcMisses,
    DtlbMisses,
    BranchMisses,
    RemoteLoads,
    TaskClock,
    PageFaults,
    /// The share of the cores that would be busy if every thread had one.
    BusyShare,
    /// The time that a run would take if every thread had a core.
    PredictedSeconds,
    /// The predicted time with the fewest threads, over that with these.
    PredictedSpeedUp,
}

impl Figure {
    pub fn is_by_family(&self) -> bool {
        self.panel.as_deref() == Some("family")
    }
}

impl Metric {
    /// The axis title, with the unit. `lookups` is set for the points of `lookup`, which count no tuples.
    pub fn axis(self, lookups: bool) -> &'static str {
        match self {
            Self::Throughput if lookups => "throughput (million lookups/s)",
            Self::Throughput => "throughput (million tuples/s)",
            Self::ThroughputWithBuild if lookups => "with index build (million lookups/s)",
            Self::ThroughputWithBuild => "with index build (million tuples/s)",
            Self::Seconds => "time (s)",
            Self::IndexSeconds => "index build (s)",
            Self::IndexBytes => "index size (MB)",
            Self::SearchSteps => "search steps per lookup",
            Self::Bandwidth => "shuffle bandwidth (GB/s)",
            Self::RemoteBytes => "bytes between nodes (MB)",
            Self::Cycles => "cycles per tuple",
            Self::Instructions => "instructions per tuple",
            Self::L1Misses => "L1 misses per tuple",
            Self::LlcMisses => "LLC misses per tuple",
            Self::DtlbMisses => "dTLB misses per tuple",
            Self::BranchMisses => "branch misses per tuple",
            Self::RemoteLoads => "remote loads per tuple",
            Self::TaskClock => "CPU time (ns per tuple)",
            Self::PageFaults => "page faults per million tuples",
            Self::BusyShare => "predicted share of busy cores (%)",
            Self::PredictedSeconds => "predicted time (s)",
            Self::PredictedSpeedUp => "predicted speed-up",
        }
    }

    /// Whether the metric is worked out from CPU times, and so ignores memory bandwidth.
    pub fn is_predicted(self) -> bool {
        matches!(self, Self::BusyShare | Self::PredictedSeconds | Self::PredictedSpeedUp)
    }

    /// Whether the metric leaves out the building of an index.
    pub fn omits_build(self) -> bool {
        !matches!(self, Self::ThroughputWithBuild | Self::IndexSeconds | Self::IndexBytes | Self::SearchSteps)
    }
}
