//! What the workers can tell after a run: its traffic, its counts, its placement and its timeline.

use std::io::Write;
use std::ops::Add;
use std::path::Path;

use anyhow::Result;
use ljcoord_datasets::{SyncPolicy, write_whole};
use ljcoord_joins::Settings;
use ljcoord_protocol::report::{Audit, Counted, Traffic};
use ljcoord_protocol::shuffle::{Strategy, Transfer};
use ljcoord_protocol::stage;
use ljcoord_worker::Moved;
use ljcoord_worker::observe::{AuditPlacement, ReportCounts, ReportSpans, ReportWork, RoundCounts, Work};
use serde_json::json;

use super::Cluster;

/// A table with a row for each source node and a column for each target, and apart from it its diagonal.
fn from_to<T: Copy + Default + Add<Output = T>>(
    nodes: &[Work],
    of: fn(&Moved) -> &[T],
) -> (Vec<Vec<T>>, Vec<T>) {
    let cell =
        |from: usize, to: usize| of(&nodes[from].traffic.pushed)[to] + of(&nodes[to].traffic.pulled)[from];
    let remote = |from: usize, to: usize| if from == to { T::default() } else { cell(from, to) };
    let all = || 0..nodes.len();
    (
        all().map(|from| all().map(|to| remote(from, to)).collect()).collect(),
        all().map(|node| cell(node, node)).collect(),
    )
}

/// What the nodes have moved and joined in a run.
pub struct RunWork {
    pub traffic: Traffic,
    /// The tuples that each node has joined.
    pub tuples: Vec<usize>,
    pub tuple_bytes: usize,
}

impl RunWork {
    /// The work of a run in which the workers have had no part.
    pub fn none(nodes: usize, settings: &Settings) -> Self {
        Self::of(&(0..nodes).map(|_| Work::none(nodes)).collect::<Vec<_>>(), vec![0.0; nodes], settings)
    }

    /// `waits` are the nodes' waits at the ends of rounds.
    fn of(nodes: &[Work], waits: Vec<f64>, settings: &Settings) -> Self {
        let transfer = if settings.shuffle == Strategy::Direct { Transfer::Pull } else { settings.transfer };
        let (bytes, local_bytes) = from_to(nodes, |moved| &moved.bytes);
        let (seconds, _) = from_to(nodes, |moved| &moved.seconds);
        let tuples: Vec<usize> = nodes.iter().map(|node| node.tuples).collect();
        let tuple_bytes = nodes[0].tuple_bytes;
        let remote_bytes: u64 = bytes.iter().flatten().sum();
        let payload_bytes = nodes.iter().map(|node| node.traffic.payload_bytes).sum();
        // Where the next stage did the reading there are bytes, but no copy that could have been timed.
        let was_timed = remote_bytes == 0 || seconds.iter().flatten().any(|&seconds| seconds > 0.0);
        let traffic = Traffic {
            strategy: settings.shuffle,
            transfer,
            payload_bytes,
            remote_share: (remote_bytes - payload_bytes) as f64
                / (tuples.iter().sum::<usize>() * tuple_bytes).max(1) as f64,
            seconds: was_timed.then_some(seconds),
            bytes,
            local_bytes,
            wait_seconds: nodes
                .iter()
                .zip(waits)
                .map(|(node, wait)| {
                    node.traffic.pulled.wait_seconds + node.traffic.pushed.wait_seconds + wait
                })
                .collect(),
        };
        Self { traffic, tuples, tuple_bytes }
    }
}

impl Cluster {
    pub fn last_work(&mut self, settings: &Settings) -> Result<RunWork> {
        let waits = self.workers.waits.clone();
        let nodes = self.workers.run(stage::REPORT, ReportWork)?;
        Ok(RunWork::of(&nodes, waits, settings))
    }

    /// The events of each stage and node since the last call. Rounds of the same name are added up.
    pub fn counters(&mut self) -> Result<Vec<Counted>> {
        let mut all: Vec<Counted> = Vec::new();
        for (node, rounds) in self.workers.run(stage::REPORT, ReportCounts)?.into_iter().enumerate() {
            for RoundCounts { stage, events } in rounds {
                let Some(counted) =
                    all.iter_mut().find(|counted| counted.node == node && counted.stage == stage)
                else {
                    all.push(Counted { stage, node, events: events.into_iter().collect() });
                    continue;
                };
                for (name, count) in events {
                    counted.events.entry(name).and_modify(|sum| *sum = sum.zip(count).map(|(a, b)| a + b));
                }
            }
        }
        Ok(all)
    }

    pub fn audit(&mut self) -> Result<Vec<Audit>> {
        self.workers.run(stage::AUDIT, AuditPlacement)
    }

    /// Writes the workers' spans in Chrome's trace event format, which Perfetto reads too.
    pub fn write_trace(&mut self, path: &Path, sync: SyncPolicy) -> Result<()> {
        let nodes = self.workers.run(stage::REPORT, ReportSpans)?;
        let origin = nodes.iter().flatten().map(|span| span.micros.start).min().unwrap_or(0);
        let mut events = Vec::new();
        for (node, (spans, binding)) in nodes.iter().zip(&self.bindings).enumerate() {
            let pid = self.workers.pid(node);
            let label = |kind, tid, name: String| json!({"ph": "M", "name": kind, "pid": pid, "tid": tid, "args": {"name": name}});
            let emulated = if binding.emulated { " (emulated)" } else { "" };
            events.push(label("process_name", 0, format!("node {node}{emulated}")));
            for (thread, cpu) in binding.cpus.iter().enumerate() {
                events.push(label("thread_name", thread, format!("thread {thread}, CPU {cpu}")));
            }
            for span in spans {
                let start = span.micros.start - origin;
                let length = span.micros.end.saturating_sub(span.micros.start);
                events.push(json!({"ph": "X", "name": span.name, "pid": pid, "tid": span.thread, "ts": start, "dur": length}));
            }
        }
        let trace = json!({"traceEvents": events, "otherData": {"version": 1}}).to_string();
        write_whole(path, sync, |file| Ok(file.write_all(trace.as_bytes())?)).map(drop)
    }
}
