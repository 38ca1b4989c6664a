//! The shuffle alone, measured here or predicted for another machine, and the memory that it runs on.

pub mod bandwidth;
mod interconnect;
pub mod predict;
mod shuffles;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use ljcoord_datasets::Dataset;
use ljcoord_errors::Error;
use ljcoord_joins::common::packing::Pack;
use ljcoord_protocol::report::Transport;
use ljcoord_protocol::shuffle::{Strategy, Transfer};
pub use shuffles::{MeasuredShuffle, copy_seconds, measure};

use crate::job::{Generation, Machine, mpi_limits};

pub struct ShuffleStudy {
    pub dataset: Dataset,
    pub generation: Generation,
    pub dedup: bool,
    /// The strategies to try. If it is empty, all that the transport allows are tried.
    pub strategies: Vec<Strategy>,
    pub transfer: Transfer,
    pub pack: Pack,
    /// The numbers of workers to try. If it is empty, the machine's is used.
    pub node_counts: Vec<usize>,
    pub repeat: usize,
    /// If given, the shuffle is predicted for this machine, and not timed.
    pub target: Option<Target>,
}

/// A machine that is only described.
pub struct Target {
    /// A preset, an hwloc XML file or an hwloc synthetic description.
    pub description: String,
    /// The threads on each socket of a preset.
    pub socket_threads: usize,
    pub link_gbps: Option<f64>,
    pub memory_gbps: Option<f64>,
    /// A saved measurement, for the bandwidths that are not given.
    pub bandwidths: Option<PathBuf>,
}

impl ShuffleStudy {
    pub fn check(&self, machine: &Machine) -> Result<()> {
        mpi_limits::check_shuffle(machine, &self.strategies, self.transfer)?;
        if machine.transport == Transport::Mpi {
            ensure!(
                self.target.is_none(),
                Error::usage("--predict starts workers of its own; run it without --transport mpi")
            );
        }
        Ok(())
    }

    /// The strategies to try, with their names.
    fn named_strategies(&self, transport: Transport) -> Vec<(&'static str, Strategy)> {
        let is_wanted = |&(_, strategy): &(&str, Strategy)| {
            let is_possible = strategy != Strategy::Direct || transport == Transport::Shm;
            self.strategies.is_empty() && is_possible || self.strategies.contains(&strategy)
        };
        Strategy::NAMED.into_iter().filter(is_wanted).collect()
    }
}
