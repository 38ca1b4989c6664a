//! The command line as one rank of an MPI job. Every rank has the same words, and rank 0 executes them.

use std::process::ExitCode;

use anyhow::Result;
use ljcoord_errors::Error;
use ljcoord_protocol::report::Workload;
use ljcoord_worker::ranks::Connection;

use super::args::{Cli, Command};
use super::launcher::Launch;
use super::{execute, fail, status};
use crate::cluster::workers::ranks::connect;
use crate::job::BUILD;
use crate::session;
use crate::session::tables::{open_store, prepare_rank};

pub fn serve(cli: Cli) -> Result<ExitCode> {
    let launch = Launch::of_this_process();
    // Rank 0 reports any fault in the flags, and then no rank is asked to store pairs.
    let job = match &cli.command {
        Command::Run { algorithm, options } => options.job(algorithm, Workload::Join).ok(),
        _ => None,
    };
    if let Some(job) = &job {
        prepare_rank(&cli.machine.machine(), job);
    }
    let store =
        |rank, ranks| open_store(job.as_ref().ok_or(Error::usage("only `run` writes pairs"))?, rank, ranks);
    // Rank 0 reports before any rank ends, as the launcher may kill the job at the first exit.
    let coordinate = |connection: Connection| {
        launch.with_ranks(connection.ranks).inspect(|warning| eprintln!("warning: {warning}"));
        let abandon = |error| std::process::exit(fail(&error).into());
        status(connect(connection, abandon).and_then(|()| execute(cli)).map(|()| ExitCode::SUCCESS))
    };
    Ok(ljcoord_worker::ranks::serve(BUILD, session::stages(), &store, coordinate)?
        .unwrap_or(ExitCode::SUCCESS))
}
