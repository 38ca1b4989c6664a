//! What the workers can tell after a run: its traffic, its placement and its timeline.

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use ljcoord_kernels::Tuple;
use ljcoord_protocol::report::{Counted, Settings, Traffic};
use ljcoord_protocol::{Audit, Order, Reply, Shuffle, Transfer};
use serde_json::json;

use crate::engine::{Engine, replies};

impl Engine {
    /// The last shuffle's traffic, and how many tuples each node joined.
    pub fn traffic(&mut self, settings: &Settings) -> Result<(Traffic, Vec<usize>)> {
        let waits = self.crew.waits.clone();
        let nodes = replies!(self.crew.ask("report", None, |_| Order::Traffic)?, Reply::Traffic { moved, tuples } => (moved, tuples))?;
        let pushed = settings.transfer == Transfer::Push && settings.shuffle != Shuffle::Direct;
        let counted =
            |from: usize, to: usize| if pushed { (&nodes[from].0, to) } else { (&nodes[to].0, from) };
        let pairs = |from| self.nodes().map(move |to| counted(from, to));
        let bytes: Vec<Vec<u64>> =
            self.nodes().map(|from| pairs(from).map(|(by, other)| by.bytes[other]).collect()).collect();
        let seconds: Vec<Vec<f64>> =
            self.nodes().map(|from| pairs(from).map(|(by, other)| by.seconds[other]).collect()).collect();
        let tuples: Vec<usize> = nodes.iter().map(|&(_, tuples)| tuples).collect();
        let remote: u64 = bytes.iter().flatten().sum();
        let traffic = Traffic {
            strategy: settings.shuffle,
            transfer: if pushed { Transfer::Push } else { Transfer::Pull },
            remote_share: remote as f64 / (tuples.iter().sum::<usize>() * size_of::<Tuple>()).max(1) as f64,
            seconds: (remote == 0 || seconds.iter().flatten().any(|&seconds| seconds > 0.0))
                .then_some(seconds),
            bytes,
            wait_seconds: nodes
                .iter()
                .zip(waits)
                .map(|((moved, _), wait)| moved.wait_seconds + wait)
                .collect(),
        };
        Ok((traffic, tuples))
    }

    /// The events of each stage and node since the last call.
    pub fn counters(&mut self) -> Result<Vec<Counted>> {
        let nodes =
            replies!(self.crew.ask("report", None, |_| Order::Counters)?, Reply::Counters(orders) => orders)?;
        let mut all: Vec<Counted> = Vec::new();
        for (node, orders) in nodes.into_iter().enumerate() {
            for (stage, events) in
                orders.into_iter().filter(|(stage, _)| !["report", "setup"].contains(&&**stage))
            {
                match all.iter_mut().find(|counted| (counted.node, &counted.stage) == (node, &stage)) {
                    None => all.push(Counted { stage, node, events: events.into_iter().collect() }),
                    Some(counted) => events.into_iter().for_each(|(name, count)| {
                        counted
                            .events
                            .entry(name)
                            .and_modify(|sum| *sum = sum.zip(count).map(|(a, b)| a + b));
                    }),
                }
            }
        }
        Ok(all)
    }

    pub fn audit(&mut self) -> Result<Vec<Audit>> {
        replies!(self.crew.ask("audit", None, |_| Order::Audit)?, Reply::Audit(audit) => audit)
    }

    /// Writes the workers' spans in Chrome's trace event format, which Perfetto reads too.
    pub fn write_trace(&mut self, path: &Path) -> Result<()> {
        let nodes = replies!(self.crew.ask("report", None, |_| Order::Spans)?, Reply::Spans(spans) => spans)?;
        let origin = nodes.iter().flatten().map(|span| span.micros.start).min().unwrap_or(0);
        let mut events = Vec::new();
        for (node, (spans, seat)) in nodes.iter().zip(&self.seats).enumerate() {
            let pid = self.crew.pid(node);
            let label = |kind, tid, name: String| json!({"ph": "M", "name": kind, "pid": pid, "tid": tid, "args": {"name": name}});
            events.push(label(
                "process_name",
                0,
                format!("node {node}{}", if seat.emulated { " (emulated)" } else { "" }),
            ));
            events.extend(
                seat.cpus
                    .iter()
                    .enumerate()
                    .map(|(tid, cpu)| label("thread_name", tid, format!("thread {tid}, CPU {cpu}"))),
            );
            events.extend(spans.iter().map(|span| {
                let (start, length) = (span.micros.start - origin, span.micros.end.saturating_sub(span.micros.start));
                json!({"ph": "X", "name": span.name, "pid": pid, "tid": span.thread, "ts": start, "dur": length})
            }));
        }
        let trace = json!({"traceEvents": events, "otherData": {"version": 1}}).to_string();
        ljcoord_datasets::write_whole(path, |file| Ok(file.write_all(trace.as_bytes())?))
    }
}
