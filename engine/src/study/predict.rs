//! Replays a shuffle's schedule and counted bytes on a described machine.

use anyhow::Result;
use ljcoord_protocol::shuffle::Strategy;

use super::model::{self, Interconnect, PredictedStrategy};
use super::shuffles::PartitionedData;
use super::{ShuffleStudy, Target};
use crate::events::Events;
use crate::job::Machine;

pub struct Prediction {
    pub machine: Interconnect,
    /// `[from][to]` has the bytes that real workers moved between two nodes, or in local visits.
    pub bytes: Vec<Vec<u64>>,
    pub strategies: Vec<PredictedStrategy>,
}

/// Counts the bytes with one real worker for each node of `target`, and replays them there.
pub fn predict(
    machine: &Machine,
    study: &ShuffleStudy,
    target: &Target,
    events: &Events,
) -> Result<Prediction> {
    study.check(machine)?;
    events.activity("shuffling");
    let described = Interconnect::new(target, &machine.memory_nodes)?;
    let workers = Some(described.homes.len());
    let counting =
        Machine { numa_nodes: workers, threads: workers, memory_nodes: Vec::new(), ..machine.clone() };
    // Only bytes are counted, so advice on where these workers run would mislead.
    let counted = PartitionedData::new(&counting, study, &Events::ignored())?.shuffle(Strategy::Ring)?;
    let bytes = model::with_local_visits(&counted.traffic);
    // The hosts on a switch are the ranks of an MPI job.
    let strategies = study.named_strategies(!described.ports.is_empty()).into_iter();
    let strategies =
        strategies.map(|strategy| model::replay(&described, strategy, study.transfer(), &bytes)).collect();
    Ok(Prediction { machine: described, bytes, strategies })
}
