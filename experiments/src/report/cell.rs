//! One measured point within a figure, and the words of its label.

use crate::figure::Metric;
use crate::plan::Point;
use crate::results::State;
use crate::sample::{Sample, Spread};
use crate::units::{parse_rows, rounded_rows};

/// Tags that follow from other tags, and so never need to appear in a label.
pub const DERIVED: [&str; 3] = ["family", "interconnect", "sockets"];

/// A value on the horizontal axis of a figure of lines.
pub struct Position {
    pub value: f64,
    pub label: String,
}

/// One point on one machine, as a bar or as a marker on a line.
pub struct Cell<'a> {
    /// The machine's position among those of the report.
    pub machine: usize,
    pub point: &'a Point,
    pub state: State<'a>,
    /// The bar or the line that the point belongs to.
    pub label: String,
    /// The predicted time of the cell's line at the fewest threads, to which its speed-up refers.
    pub baseline_seconds: Option<f64>,
    /// Whether it shows the model's prediction for the point's shuffle, beside the cell with its measured time.
    pub is_model: bool,
}

impl Cell<'_> {
    pub fn spread(&self, metric: Metric) -> Option<Spread> {
        Spread::of(self.state.samples(), |sample| match metric {
            _ if self.is_model => sample.model_seconds(),
            Metric::PredictedSpeedUp => {
                let speed_up = self.baseline_seconds? / sample.value(Metric::PredictedSeconds)?;
                speed_up.is_finite().then_some(speed_up)
            }
            _ => sample.value(metric),
        })
    }

    /// Whether the runs have the metric, or for a speed-up the times that it is worked out from.
    pub fn has(&self, metric: Metric) -> bool {
        let needed = if metric == Metric::PredictedSpeedUp { Metric::PredictedSeconds } else { metric };
        self.spread(needed).is_some()
    }

    pub fn threads(&self) -> Option<usize> {
        self.state.samples().first()?.threads
    }

    /// If `key` is a size and other rows were joined than it asks for, those rows. For `size` they are R's.
    pub fn corrected_rows(&self, key: &str) -> Option<u64> {
        let run = self.state.samples().first()?;
        let joined = match key {
            "size" if self.point.tag("r-size").is_none() => run.r_rows?,
            "r-size" => run.r_rows?,
            "size" | "s-size" => run.s_rows?,
            _ => return None,
        };
        (parse_rows(self.point.tag(key)?)? != joined).then_some(joined)
    }

    /// Where the cell lies on the axis of `key`. A size stands at the rows that were joined.
    pub fn position(&self, key: &str) -> Option<Position> {
        Some(match self.corrected_rows(key) {
            Some(rows) => Position { value: rows as f64, label: rounded_rows(rows) },
            None => Position { value: self.point.number(key)?, label: self.point.tag(key)?.into() },
        })
    }

    /// What stands in place of a missing value.
    pub fn absence(&self) -> &'static str {
        if self.state.samples().is_empty() { self.state.status().name() } else { "unavailable" }
    }

    /// The run of median time; of two, the slower.
    pub fn median_run(&self) -> Option<&Sample> {
        let mut samples: Vec<_> = self.state.samples().iter().collect();
        samples.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        samples.get(samples.len() / 2).copied()
    }
}

/// An option and its value, in a label.
pub fn setting(key: &str, value: &str) -> String {
    match (key, value) {
        ("label" | "group" | "dataset", _) => value.into(),
        (_, "true") => key.into(),
        (_, "false") => format!("no {key}"),
        _ => format!("{key} {value}"),
    }
}
