//! What a program adds to the command line for keys.

use std::path::Path;

use anyhow::Result;
use clap::Subcommand;
use ljcoord_engine::events::Events;
use ljcoord_engine::job::{Job, Machine, settings};
use ljcoord_engine::session::Session;
use ljcoord_engine::settings::{Declaration, Given};
use ljcoord_protocol::report::Report;
use ljcoord_worker::StageTable;

use crate::{Answer, Stream};

/// Where a method takes `given`, those are all settings of the command, from which its jobs were made.
pub trait Program: 'static {
    /// The commands beside those for keys.
    type Command: Subcommand + Send;

    fn answer(machine: &Machine, command: Self::Command, events: &Events) -> Result<Answer>;

    /// The settings of `run`, `lookup` and `compare`.
    fn settings() -> Vec<Declaration>;

    /// The stages that the program's workers can run.
    fn stages() -> StageTable;

    /// Whether the program would read this file as a table, and not as keys.
    fn is_table(path: &Path) -> bool;

    /// Runs a job, and says where its report is to be printed.
    fn run(session: &mut Session, machine: &Machine, job: &Job, given: &Given) -> Result<(Report, Stream)>;

    /// Runs jobs that differ only in their join, and returns their reports from the cheapest on.
    fn compare(session: &mut Session, machine: &Machine, jobs: &[Job], given: &Given) -> Result<Vec<Report>>;

    /// Tells a rank of an MPI job what rank 0 is about to run, and gives it `events` of its own.
    fn prepare_rank(machine: &Machine, job: &Job, given: &Given, events: Events);

    /// The same for one of the program's own commands.
    fn prepare_rank_for(_: &Machine, _: &Self::Command, _: Events) {}
}

/// The program that joins generated data and SOSD files, and nothing else.
pub struct KeysOnly;

#[derive(Subcommand)]
pub enum NoCommand {}

impl Program for KeysOnly {
    type Command = NoCommand;

    fn answer(_: &Machine, command: NoCommand, _: &Events) -> Result<Answer> {
        match command {}
    }

    fn settings() -> Vec<Declaration> {
        settings::all()
    }

    fn stages() -> StageTable {
        ljcoord_joins::registry::stages()
    }

    fn is_table(_: &Path) -> bool {
        false
    }

    fn run(session: &mut Session, machine: &Machine, job: &Job, _: &Given) -> Result<(Report, Stream)> {
        Ok((session.run(machine, &job.as_last_on_its_inputs())?, Stream::StandardOutput))
    }

    fn compare(session: &mut Session, machine: &Machine, jobs: &[Job], _: &Given) -> Result<Vec<Report>> {
        session.compare(machine, jobs, &mut |session| session.open(machine, &jobs[0]))
    }

    /// For keys, all that a rank has to know comes with its stages.
    fn prepare_rank(_: &Machine, _: &Job, _: &Given, _: Events) {}
}
