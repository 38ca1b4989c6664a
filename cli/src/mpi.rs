//! The command line as one rank of an MPI job. Every rank has the same words, and rank 0 executes them.

use std::process::ExitCode;

use anyhow::Result;
use ljcoord_engine::cluster::workers::ranks::connect;
use ljcoord_engine::job::{BUILD, Job, Machine};
use ljcoord_protocol::report::Workload;
use ljcoord_worker::ranks::Connection;

use crate::args::{Cli, Command};
use crate::launcher::Launch;
use crate::progress::Spinner;
use crate::{Program, execute, fail, status};

pub fn serve<P: Program>(machine: &Machine, cli: Cli<P>) -> Result<ExitCode> {
    let launch = Launch::of_this_process();
    // Rank 0 reports any fault in the flags, and then no rank is asked for its part.
    if let Command::Run { algorithm, options } = &cli.command
        && let Ok(job) = Job::new(algorithm, Workload::Join, &options.given)
    {
        P::prepare_rank(machine, &job, &options.given, Spinner::new().events());
    } else if let Command::OfProgram(command) = &cli.command {
        P::prepare_rank_for(machine, command, Spinner::new().events());
    }
    // Rank 0 reports before any rank ends, as the launcher may kill the job at the first exit.
    let coordinate = |connection: Connection| {
        launch.with_ranks(connection.ranks).inspect(|warning| eprintln!("warning: {warning}"));
        let abandon = |error| std::process::exit(fail(&error).into());
        status(connect(connection, abandon).and_then(|()| execute(machine, cli)).map(|()| ExitCode::SUCCESS))
    };
    Ok(ljcoord_worker::ranks::serve(BUILD, P::stages(), coordinate)?.unwrap_or(ExitCode::SUCCESS))
}
