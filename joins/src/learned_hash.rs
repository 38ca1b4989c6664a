//! What LPHJ and LNPHJ share: the choice of their tables, and the report of the guard.

use anyhow::Result;
use ljcoord_worker::{JoinStats, Stage};
use serde::{Deserialize, Serialize};

use crate::{ChoiceParameter, Executor, Outcome, Preset};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum HashTable {
    /// The table makes up for a poor model, and turns to a hash after a few collisions.
    Adaptive,
    /// The sampled model is the table's hash function. Only a guard against quadratic time overrules it.
    Plain,
}

pub const HASH_TABLE: ChoiceParameter<HashTable> = ChoiceParameter {
    flag: "hash-table",
    field: "hash_table",
    help: "Whether the tables of `lphj` and `lnphj` make up for a poor model, or just use it as their hash function [default: adaptive]",
    choices: &[("adaptive", HashTable::Adaptive), ("plain", HashTable::Plain)],
    default: |settings| match settings.preset {
        Preset::Default => HashTable::Adaptive,
        Preset::Paper => HashTable::Plain,
    },
    shared_memory_only: &[],
};

/// One node's answer from a stage that probes hash tables.
#[derive(Serialize, Deserialize)]
pub struct GuardedStats {
    pub stats: JoinStats,
    pub guard_fired: bool,
}

/// Runs the stage that finds the matches, and adds up the nodes' answers.
pub fn join<S: Stage<Output = GuardedStats>>(
    executor: &mut dyn Executor,
    name: &'static str,
    stage: S,
) -> Result<Outcome> {
    let nodes = executor.run(name, stage)?;
    let stats: JoinStats = nodes.iter().map(|node| node.stats).sum();
    let seconds = stats.sort_seconds + stats.join_seconds + stats.shuffle_seconds;
    crate::common::split_off_shuffle(executor, stats.shuffle_seconds, seconds);
    Ok(Outcome {
        tally: stats.tally,
        guard_fired: nodes.iter().any(|node| node.guard_fired),
        ..Outcome::default()
    })
}
