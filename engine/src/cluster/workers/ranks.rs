//! Workers that are the ranks of an MPI job.

use std::os::fd::OwnedFd;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ljcoord_errors::{Error, Interrupt};
use ljcoord_protocol::{Introduction, Order, Request, stage};
use ljcoord_worker::ranks::Connection;

use super::{Arrival, Control};

/// Reports an error and ends this process. Ranks that are stuck cannot be told to end, and MPI cannot be
/// shut down without them, but the launcher ends them when this rank leaves.
pub type Abandon = fn(Error) -> !;

struct MpiJob {
    connection: Mutex<Connection>,
    ranks: Vec<Introduction>,
    abandon: Abandon,
}

/// A process is in one MPI job for all its life, however many clusters it starts in turn.
static JOB: OnceLock<MpiJob> = OnceLock::new();

/// Takes the connection to the ranks, and hears who they are.
pub fn connect(connection: Connection, abandon: Abandon) -> Result<()> {
    let request = Request {
        stage: stage::START.into(),
        counted: false,
        begins_run: false,
        has_descriptor: false,
        order: Order::Introduce,
    };
    let arrivals = round(&connection, vec![request; connection.ranks], None, abandon)?;
    let ranks: Vec<Introduction> =
        arrivals.iter().map(|arrival| arrival.output.decode()).collect::<Result<_>>()?;
    if let Some(other) = ranks.iter().find(|rank| rank.build != ranks[0].build) {
        bail!(Error::worker(format!(
            "{} runs {}, and rank 0 {}; install one build on all",
            other.host, other.build, ranks[0].build
        )));
    }
    ensure!(
        JOB.set(MpiJob { connection: Mutex::new(connection), ranks, abandon }).is_ok(),
        "MPI is in use already"
    );
    Ok(())
}

pub fn introductions() -> &'static [Introduction] {
    JOB.get().map_or(&[], |job| &job.ranks)
}

pub struct Ranks {
    pub timeout: Option<Duration>,
}

impl Control for Ranks {
    fn exchange(
        &mut self,
        requests: Vec<Request>,
        _: Option<&OwnedFd>,
        _: &Interrupt,
    ) -> Result<Vec<Arrival>> {
        let job = JOB.get().context("this process is in no MPI job")?;
        round(&job.connection.lock().expect("a panic ends the process"), requests, self.timeout, job.abandon)
    }

    /// The coordinator is one thread of rank 0.
    fn coordinator_cpu(&self) -> f64 {
        ljcoord_shm::clock::thread_seconds()
    }

    fn pid(&self, node: usize) -> u32 {
        introductions()[node].pid
    }
}

fn round(
    connection: &Connection,
    requests: Vec<Request>,
    timeout: Option<Duration>,
    abandon: Abandon,
) -> Result<Vec<Arrival>> {
    let stage = requests[0].stage.clone();
    let sent = Instant::now();
    connection.requests.send(Some(requests)).map_err(|_| Error::worker("rank 0 has ended"))?;
    let mut answers = Vec::new();
    while answers.len() < connection.ranks {
        let left = timeout.unwrap_or(Duration::MAX).saturating_sub(sent.elapsed());
        answers.push(connection.answers.recv_timeout(left).unwrap_or_else(|_| {
            abandon(Error::worker(format!(
                "not all ranks finished stage {stage} within --timeout; raise it unless a rank is stopped"
            )))
        }));
    }
    answers.sort_by_key(|answer| answer.rank);
    // Rank 0 collects the replies only after its own work, so each rank tells its time itself.
    answers
        .into_iter()
        .map(|answer| Arrival::of(answer.reply, sent + answer.took, answer.rank, &stage))
        .collect()
}
