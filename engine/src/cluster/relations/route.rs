//! The coordinator's part of [routing](ljcoord_worker::relations::route): who sends how much to whom.

use std::ops::Range;

use anyhow::Result;
use ljcoord_joins::{Environment, Executor, Need};
use ljcoord_kernels::Tuple;
use ljcoord_protocol::{Area, AreaPart, Geometry};
use ljcoord_worker::Gather;
use ljcoord_worker::relations::route::{
    Count, Histogram, OUTBOX, PASSES, Received, Routing, Rule, Scatter, inbox,
};

/// A relation whose tuples have been counted, and can travel pass by pass.
pub struct Route<R> {
    stage: &'static str,
    routing: Routing<R>,
    geometry: Geometry,
    /// For each sender, its tuples in the buckets before each bucket, and then in all.
    starts: Vec<Vec<usize>>,
}

/// The sum of the counts before each count, and then of all.
pub(super) fn starts_of(counts: &[usize]) -> Vec<usize> {
    let ends = counts.iter().scan(0, |sum, count| {
        *sum += count;
        Some(*sum)
    });
    std::iter::once(0).chain(ends).collect()
}

pub(super) fn part_of_tuples(node: usize, area: Area, tuples: Range<usize>) -> AreaPart {
    AreaPart {
        node,
        area,
        offset: tuples.start * size_of::<Tuple>(),
        bytes: tuples.len() * size_of::<Tuple>(),
    }
}

impl<R: Rule> Route<R> {
    pub fn count(executor: &mut dyn Executor, stage: &'static str, routing: Routing<R>) -> Result<Self> {
        let histograms = executor.ask(stage, Count(routing.clone()))?;
        let starts = histograms.iter().map(|histogram| starts_of(histogram)).collect();
        Ok(Self { stage, routing, geometry: executor.environment().geometry.clone(), starts })
    }

    /// The outbox and the inbox of the largest pass.
    pub fn needs(&self, environment: &Environment) -> Vec<Need> {
        let need = |area, tuples: fn(&Self, usize, usize) -> usize| {
            environment.need::<Tuple>(area, |node| {
                (0..PASSES).map(|pass| tuples(self, pass, node)).fold(0, usize::max)
            })
        };
        vec![need(OUTBOX, Self::sent_by), need(inbox(self.routing.side), Self::sent_to)]
    }

    /// Where the tuples that one node sends to another lie in its outbox.
    pub(super) fn piece(&self, pass: usize, sender: usize, receiver: usize) -> Range<usize> {
        let starts = &self.starts[sender];
        let origin = starts[self.routing.buckets.of_passes(pass..pass + 1).start];
        let buckets = self.routing.buckets.of_node(&self.geometry, pass, receiver);
        starts[buckets.start] - origin..starts[buckets.end] - origin
    }

    pub(super) fn sent_by(&self, pass: usize, sender: usize) -> usize {
        let buckets = self.routing.buckets.of_passes(pass..pass + 1);
        self.starts[sender][buckets.end] - self.starts[sender][buckets.start]
    }

    pub(super) fn sent_to(&self, pass: usize, receiver: usize) -> usize {
        self.geometry.nodes().map(|sender| self.piece(pass, sender, receiver).len()).sum()
    }

    pub fn received(&self, pass: usize, receiver: usize) -> Received {
        let buckets = self.routing.buckets.of_node(&self.geometry, pass, receiver);
        let histogram = |starts: &Vec<usize>| -> Histogram {
            buckets.clone().map(|bucket| starts[bucket + 1] - starts[bucket]).collect()
        };
        Received { side: self.routing.side, by_sender: self.starts.iter().map(histogram).collect() }
    }

    /// Brings the tuples of a pass to the inboxes.
    pub fn send(&self, executor: &mut dyn Executor, pass: usize) -> Result<()> {
        executor.ask(self.stage, Scatter { routing: self.routing.clone(), pass })?;
        let gather = |receiver| {
            let part = |sender| part_of_tuples(sender, OUTBOX, self.piece(pass, sender, receiver));
            Gather { into: inbox(self.routing.side), parts: self.geometry.nodes().map(part).collect() }
        };
        executor.run_each(self.stage, gather).map(drop)
    }

    /// Returns the tuples in the inboxes to the places in the outboxes from which they came.
    pub(super) fn send_back(&self, executor: &mut dyn Executor, pass: usize) -> Result<()> {
        let inbox_starts = |receiver| {
            let pieces = self.geometry.nodes().map(|sender| self.piece(pass, sender, receiver).len());
            starts_of(&pieces.collect::<Vec<_>>())
        };
        let inboxes: Vec<_> = self.geometry.nodes().map(inbox_starts).collect();
        let gather = |sender: usize| {
            let part = |(receiver, starts): (usize, &Vec<usize>)| {
                part_of_tuples(receiver, inbox(self.routing.side), starts[sender]..starts[sender + 1])
            };
            Gather { into: OUTBOX, parts: inboxes.iter().enumerate().map(part).collect() }
        };
        executor.run_each(self.stage, gather).map(drop)
    }
}
