//! Which node joins what, and the shuffle that brings it there.

use anyhow::Result;
use ljcoord_kernels::Tuple;
use ljcoord_protocol::report::Settings;
use ljcoord_protocol::{Area, Claim, Order, Shuffle};

use crate::engine::Engine;

/// The tuples in each partition of R and of S.
pub type Counts = [Vec<usize>; 2];
/// The parts of R and of S that a node joins.
pub type Claims = [Claim; 2];

pub struct Assignment {
    claims: Vec<Claims>,
    /// For each node, at least as many tuples as it claims.
    pub tuples: Vec<usize>,
    /// The same, of those that lie on other nodes.
    remote: Vec<usize>,
}

impl Assignment {
    /// `cut` turns the sum of the nodes' counts into a claim for each.
    pub fn new(engine: &Engine, local: &[Counts], cut: impl FnOnce(&Counts) -> Vec<Claims>) -> Self {
        let sum = |side: usize, partition: usize| local.iter().map(|node| node[side][partition]).sum();
        let global: Counts = [0, 1].map(|side| (0..local[0][side].len()).map(|p| sum(side, p)).collect());
        let claims = cut(&global);
        let claimed = |counts: &Counts, node: usize| -> usize {
            let side = |(claim, counts): (&Claim, &Vec<usize>)| {
                claim.partitions().map(|p| claim.part_of(p, counts[p]).len()).sum::<usize>()
            };
            claims[node].iter().zip(counts).map(side).sum()
        };
        // Each producer rounds its own share of a divided partition.
        let rounding = 8 * engine.geometry.all_threads();
        let tuples: Vec<usize> = engine.nodes().map(|node| claimed(&global, node) + rounding).collect();
        let remote = engine.nodes().map(|node| tuples[node] - claimed(&local[node], node)).collect();
        Self { claims, tuples, remote }
    }

    pub fn shuffle(&self, engine: &mut Engine, settings: &Settings) -> Result<()> {
        let (strategy, transfer) = (settings.shuffle, settings.transfer);
        if strategy != Shuffle::Direct {
            engine.reserve(vec![engine.need::<Tuple>(Area::Inbox, |node| self.remote[node])])?;
        }
        engine
            .stage("shuffle", |node| Order::Shuffle { strategy, transfer, claims: self.claims[node].clone() })
            .map(drop)
    }
}
