//! What the whole program adds to the command line for keys: tables, sweeps and the manual.

mod join;
mod manual;
mod resident;
mod sweep;
mod sweep_args;
mod sweep_flags;
mod sweep_progress;

use std::path::Path;

use anyhow::Result;
use clap::Subcommand;
use ljcoord_cli::{Answer, KeysOnly, Program, Stream};
use ljcoord_engine::events::Events;
use ljcoord_engine::job::{Job, Machine};
use ljcoord_engine::session::Session;
use ljcoord_engine::settings::{Declaration, Given};
use ljcoord_protocol::report::Report;
use ljcoord_table_joins::TableJob;
use ljcoord_worker::StageTable;

pub struct Whole;

#[derive(Subcommand)]
pub enum Command {
    /// Join two tables and write the rows, as CSV to standard output unless -o names a file
    #[command(display_order = 0)]
    Join(join::JoinArgs),
    #[command(flatten)]
    Resident(resident::ResidentCommand),
    #[command(flatten)]
    Experiments(sweep_args::ExperimentCommand),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man,
}

impl Program for Whole {
    type Command = Command;

    fn answer(machine: &Machine, command: Command, events: &Events) -> Result<Answer> {
        match command {
            Command::Join(join) => join.answer(machine, events),
            Command::Resident(command) => resident::answer(command, machine.admission, events),
            Command::Experiments(command) => {
                sweep::answer(machine, command, &events.clone().without_repeats())
            }
            Command::Completions { shell } => Ok(manual::completions(shell)),
            Command::Man => manual::man_page(),
        }
    }

    fn settings() -> Vec<Declaration> {
        crate::api::settings().to_vec()
    }

    fn stages() -> StageTable {
        ljcoord_table_joins::stages()
    }

    fn is_table(path: &Path) -> bool {
        ljcoord_table_joins::is_table(path)
    }

    fn run(session: &mut Session, machine: &Machine, job: &Job, given: &Given) -> Result<(Report, Stream)> {
        let Some(job) = TableJob::new(job, given)? else {
            return KeysOnly::run(session, machine, job, given);
        };
        let stream =
            if job.writes_to_standard_output() { Stream::StandardError } else { Stream::StandardOutput };
        Ok((ljcoord_table_joins::run(session, machine, &job)?, stream))
    }

    fn compare(session: &mut Session, machine: &Machine, jobs: &[Job], given: &Given) -> Result<Vec<Report>> {
        match TableJob::new(&jobs[0], given)? {
            Some(job) => ljcoord_table_joins::compare(session, machine, &job, jobs),
            None => KeysOnly::compare(session, machine, jobs, given),
        }
    }

    fn prepare_rank(machine: &Machine, job: &Job, given: &Given, events: Events) {
        if let Ok(Some(job)) = TableJob::new(job, given) {
            ljcoord_table_joins::prepare_rank(machine, job, events);
        }
    }

    fn prepare_rank_for(machine: &Machine, command: &Command, events: Events) {
        if let Command::Join(join) = command {
            join.prepare_rank(machine, events);
        }
    }
}
