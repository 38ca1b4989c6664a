//! From the parsed command line to the exit status, alone or as a rank of an MPI job.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};
use ljcoord_protocol::report::Transport;

use crate::cli::{Cli, Command, Misuse};
use crate::commands;

pub fn launch(cli: Cli) -> ExitCode {
    status(match cli.machine.transport {
        Transport::Shm => execute(cli).map(|()| ExitCode::SUCCESS),
        Transport::Mpi => as_rank(cli),
    })
}

fn status(outcome: Result<ExitCode>) -> ExitCode {
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(if error.is::<Misuse>() { 2 } else { 1 })
    })
}

fn execute(Cli { machine, json, command }: Cli) -> Result<()> {
    let json = json && !matches!(command, Command::Worker { .. });
    let answer = commands::answer(&machine, command)?;
    let output = if json { format!("{}\n", answer.json) } else { answer.text };
    let printed = match answer.aside {
        true => std::io::stderr().write_all(output.as_bytes()),
        false => std::io::stdout().write_all(output.as_bytes()),
    };
    match printed {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => bail!("cannot print the result: {error}"),
        _ => answer.failure.map_or(Ok(()), |failure| Err(anyhow!(failure))),
    }
}

#[cfg(feature = "mpi")]
fn as_rank(cli: Cli) -> Result<ExitCode> {
    // Every rank has the same command line.
    let run = if let Command::Run { options, .. } = &cli.command { Some(options.clone()) } else { None };
    let store = |rank, ranks| {
        crate::tables::store(run.as_ref().ok_or(anyhow!("only `run` writes pairs"))?, rank, ranks)
    };
    // Rank 0 reports before any rank ends, as the launcher may kill the job at the first exit.
    let coordinate = |line| {
        status(crate::crew::ranks::connect(line).and_then(|()| execute(cli)).map(|()| ExitCode::SUCCESS))
    };
    Ok(ljcoord_worker::ranks::serve(&store, coordinate)?.unwrap_or(ExitCode::SUCCESS))
}

#[cfg(not(feature = "mpi"))]
fn as_rank(_: Cli) -> Result<ExitCode> {
    bail!(Misuse(
        "this build has no MPI; install libopenmpi-dev, openmpi-bin and libclang-dev, and build with `--features mpi`".into()
    ))
}
