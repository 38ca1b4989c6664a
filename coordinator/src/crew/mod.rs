//! The workers as the coordinator sees them: each takes an order and gives a reply.

pub mod forked;
#[cfg(feature = "mpi")]
pub mod ranks;

use std::os::fd::OwnedFd;
use std::time::Instant;

use anyhow::{Context, Result};
use ljcoord_protocol::{Order, Reply};

/// The way in which orders reach the workers.
pub trait Control: Send {
    /// Gives each node its order, with `fd` if there is one, and returns each reply with the time of its
    /// arrival. A failed order, a lost worker or a timeout is an error that names the node and the stage.
    fn command(
        &mut self,
        stage: &str,
        fd: Option<&OwnedFd>,
        order: &dyn Fn(usize) -> Order,
    ) -> Result<Vec<(Reply, Instant)>>;

    fn pid(&self, node: usize) -> u32;
}

#[derive(Default)]
pub struct Crew {
    /// None for a crew that is only planned.
    control: Option<Box<dyn Control>>,
    /// How long each node has waited for the slowest at the ends of stages.
    pub waits: Vec<f64>,
}

impl Crew {
    pub fn new(control: impl Control + 'static, nodes: usize) -> Self {
        Self { control: Some(Box::new(control)), waits: vec![0.0; nodes] }
    }

    pub fn pid(&self, node: usize) -> u32 {
        self.control.as_ref().map_or(0, |control| control.pid(node))
    }

    pub fn ask(
        &mut self,
        stage: &str,
        fd: Option<&OwnedFd>,
        order: impl Fn(usize) -> Order,
    ) -> Result<Vec<Reply>> {
        let control = self.control.as_mut().context("no workers have been started")?;
        let (replies, times): (Vec<_>, Vec<_>) = control.command(stage, fd, &order)?.into_iter().unzip();
        let ended = times.iter().copied().max().expect("a worker");
        self.waits.iter_mut().zip(times).for_each(|(wait, time)| *wait += (ended - time).as_secs_f64());
        Ok(replies)
    }
}
