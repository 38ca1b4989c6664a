//! The shuffle alone, measured here or predicted for another machine, and the memory that it runs on.

pub mod bandwidth;
pub mod check;
mod described;
pub mod model;
pub mod predict;
mod shuffles;
mod target;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::common::delivery::LOCAL_VISITS;
use ljcoord_joins::common::payloads::{self, MATERIALIZE, Materialize};
use ljcoord_protocol::report::Transport;
use ljcoord_protocol::shuffle::{Strategy, Transfer};
pub use shuffles::{MeasuredShuffle, copy_seconds, measure};
pub use target::Target;

use crate::job::{Job, Machine, mpi_limits};

pub struct ShuffleStudy {
    /// The BL-SJ whose partitions are shuffled.
    pub job: Job,
    /// The strategies to try. If it is empty, all that the transport allows are tried.
    pub strategies: Vec<Strategy>,
    /// The numbers of workers to try. If it is empty, the machine's is used.
    pub node_counts: Vec<usize>,
    pub aim: Aim,
}

pub enum Aim {
    Measure,
    Predict(Target),
    /// Both, for this machine.
    CheckModel,
}

impl ShuffleStudy {
    pub fn check(&self, machine: &Machine) -> Result<()> {
        mpi_limits::check_shuffle(machine, &self.strategies, self.transfer())?;
        self.job.check(machine)?;
        ensure!(
            machine.transport == Transport::Shm || !matches!(self.aim, Aim::Predict(_)),
            Error::usage("--predict starts workers of its own; run it without --transport mpi")
        );
        ensure!(
            !(self.job.measurement.counters && matches!(self.aim, Aim::Predict(_))),
            Error::usage(
                "a prediction has no events to count; leave out --counters and --events, or --predict"
            )
        );
        let tuning = &self.job.options.tuning;
        ensure!(
            !(payloads::are_wide(tuning)? && LOCAL_VISITS.is_given(tuning, true)),
            Error::usage("wide payloads make no local visits; leave out --local-visits or --payload-bytes")
        );
        let is_late = payloads::are_wide(tuning)? && MATERIALIZE.is_given(tuning, Materialize::Late);
        ensure!(
            !is_late || matches!(self.aim, Aim::Measure),
            Error::usage("the model knows only copies of whole pieces; use --materialize early")
        );
        Ok(())
    }

    fn transfer(&self) -> Transfer {
        self.job.options.transfer.unwrap_or_default()
    }

    /// The strategies to try, with their names.
    fn named_strategies(&self, is_over_mpi: bool) -> Vec<(&'static str, Strategy)> {
        let is_wanted = |&(_, strategy): &(&str, Strategy)| {
            let is_possible = strategy != Strategy::Direct || !is_over_mpi;
            self.strategies.is_empty() && is_possible || self.strategies.contains(&strategy)
        };
        Strategy::NAMED.into_iter().filter(is_wanted).collect()
    }
}
