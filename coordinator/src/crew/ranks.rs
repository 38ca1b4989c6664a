//! Workers that are the ranks of an MPI job.

use std::os::fd::OwnedFd;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ljcoord_protocol::{Introduction, Order, Reply, frame};
use ljcoord_worker::ranks::Line;

use super::Control;
use crate::engine::replies;

/// A process is in one MPI job for all its life, however many engines it starts in turn.
static JOB: OnceLock<(Mutex<Line>, Vec<Introduction>)> = OnceLock::new();

/// Takes the line to the ranks, and hears who they are.
pub fn connect(line: Line) -> Result<()> {
    let answers = round(&line, "start", None, &|_| Order::Introduce)?;
    let ranks = replies!(answers, (Reply::Introduction(rank), _) => rank)?;
    if let Some(other) = ranks.iter().find(|rank| rank.version != frame::VERSION) {
        bail!(
            "{} runs {}, and rank 0 {}; install one version on all",
            other.host,
            other.version,
            frame::VERSION
        );
    }
    ensure!(JOB.set((Mutex::new(line), ranks)).is_ok(), "MPI is in use already");
    Ok(())
}

pub fn introductions() -> &'static [Introduction] {
    JOB.get().map_or(&[], |(_, ranks)| ranks)
}

pub struct Ranks {
    pub timeout: Option<Duration>,
}

impl Control for Ranks {
    fn command(
        &mut self,
        stage: &str,
        _: Option<&OwnedFd>,
        order: &dyn Fn(usize) -> Order,
    ) -> Result<Vec<(Reply, Instant)>> {
        let (line, _) = JOB.get().context("this process is in no MPI job")?;
        round(&line.lock().expect("a panic ends the process"), stage, self.timeout, order)
    }

    fn pid(&self, node: usize) -> u32 {
        introductions()[node].pid
    }
}

fn round(
    line: &Line,
    stage: &str,
    timeout: Option<Duration>,
    order: &dyn Fn(usize) -> Order,
) -> Result<Vec<(Reply, Instant)>> {
    let sent = Instant::now();
    line.orders
        .send(Some((stage.into(), (0..line.ranks).map(order).collect())))
        .ok()
        .context("rank 0 has ended")?;
    let mut answers = Vec::new();
    while answers.len() < line.ranks {
        let left = timeout.unwrap_or(Duration::MAX).saturating_sub(sent.elapsed());
        let Ok(answer) = line.answers.recv_timeout(left) else {
            // Ranks that are stuck cannot be told to end. The launcher ends them when this one leaves.
            eprintln!(
                "error: not all ranks finished stage {stage} within --timeout; raise it unless a rank is stopped"
            );
            std::process::exit(1);
        };
        answers.push(answer);
    }
    answers.sort_by_key(|&(rank, _)| rank);
    let checked = answers.into_iter().map(|answer| match answer {
        (rank, (Reply::Failed(cause), _)) => bail!("node {rank}, stage {stage}: {cause}"),
        // Rank 0 collects replies only after its own work, so each rank tells its time itself.
        (_, (reply, took)) => Ok((reply, sent + took)),
    });
    checked.collect()
}
