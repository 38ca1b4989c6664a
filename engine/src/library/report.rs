//! The library's view of a report.

/// The answer of a job and what it cost.
#[derive(Debug)]
pub struct Report(Box<ljcoord_protocol::report::Report>);

pub fn public_report(report: ljcoord_protocol::report::Report) -> Report {
    Report(report.into())
}

impl Report {
    /// The number of matching pairs.
    pub fn matches(&self) -> u64 {
        self.0.matches
    }

    /// The rows of the result, which for an inner join are its matches.
    pub fn output_rows(&self) -> u64 {
        self.0.output_rows
    }

    /// The join's wall time without loading; of several repeats, the median.
    pub fn seconds(&self) -> f64 {
        self.0.seconds
    }

    /// Whether there were more workers than real nodes, so that the time says nothing about NUMA.
    pub fn is_emulated(&self) -> bool {
        self.0.nodes.iter().any(|node| node.emulated)
    }

    /// All fields, as `ljcoord run --json` prints them.
    pub fn to_json(&self) -> String {
        serde_json::to_string(&self.0).expect("a report has only strings as keys")
    }
}
