//! The worker processes: starting them, talking to them, noticing their deaths, ending them.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use crossbeam_channel::{Receiver, Sender};
use ljcoord_protocol::{Order, Reply, frame};

/// A node's reply, or why it will give no more.
type Event = (usize, Result<Reply>);

/// Workers die with the thread that starts them, and when this is dropped.
pub struct Crew {
    workers: Vec<(Child, UnixStream)>,
    events: Receiver<Event>,
    timeout: Option<Duration>,
    /// How long each node has waited for the slowest at the ends of stages.
    pub waits: Vec<f64>,
}

impl Crew {
    pub fn start(count: usize, timeout: Option<Duration>) -> Result<Self> {
        let (sender, events) = crossbeam_channel::unbounded();
        let mut crew = Self { workers: Vec::new(), events, timeout, waits: vec![0.0; count] };
        for node in 0..count {
            crew.spawn(node, sender.clone())
                .with_context(|| format!("cannot start the worker of node {node}"))?;
        }
        Ok(crew)
    }

    fn spawn(&mut self, node: usize, events: Sender<Event>) -> Result<()> {
        let (ours, theirs) = UnixStream::pair()?;
        let reader = ours.try_clone()?;
        ours.set_write_timeout(self.timeout)?;
        frame::greet(&ours)?;
        let child = Command::new(std::env::current_exe()?)
            .arg0("ljcoord")
            .args(["worker", &std::process::id().to_string()])
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .spawn()?;
        self.workers.push((child, ours));
        std::thread::Builder::new().stack_size(256 << 10).spawn(move || {
            let relay = || -> Result<Reply> {
                frame::expect_greeting(&reader)?;
                loop {
                    events.send((node, Ok(frame::read(&reader)?.context("it hung up")?)))?;
                }
            };
            // No one listens once the crew is gone.
            let _ = events.send((node, relay()));
        })?;
        Ok(())
    }

    pub fn pid(&self, node: usize) -> u32 {
        self.workers[node].0.id()
    }

    /// Gives each node its order, followed by `fd` if there is one, and waits for all replies.
    pub fn ask(
        &mut self,
        stage: &str,
        fd: Option<&OwnedFd>,
        order: impl Fn(usize) -> Order,
    ) -> Result<Vec<Reply>> {
        let deadline = self.timeout.map(|timeout| Instant::now() + timeout);
        for node in 0..self.workers.len() {
            let socket = &self.workers[node].1;
            let sent = frame::write(socket, &(stage, order(node)));
            if let Err(error) =
                sent.and_then(|()| fd.map_or(Ok(()), |fd| ljcoord_shm::process::send_fd(socket, fd)))
            {
                return Err(self.lost(node, stage, error));
            }
        }
        let mut replies: Vec<Option<(Reply, Instant)>> = self.workers.iter().map(|_| None).collect();
        for _ in 0..replies.len() {
            let Some(event) =
                deadline.map_or_else(|| self.events.recv().ok(), |at| self.events.recv_deadline(at).ok())
            else {
                let silent: Vec<_> = (0..replies.len()).filter(|&node| replies[node].is_none()).collect();
                bail!(
                    "nodes {silent:?} did not finish stage {stage} within --timeout; raise it unless a worker is stopped"
                );
            };
            match event {
                (node, Ok(Reply::Failed(cause))) => bail!("node {node}, stage {stage}: {cause}"),
                (node, Ok(reply)) => replies[node] = Some((reply, Instant::now())),
                (node, Err(error)) => return Err(self.lost(node, stage, error)),
            }
        }
        let (replies, times): (Vec<_>, Vec<_>) = replies.into_iter().flatten().unzip();
        let ended = times.iter().copied().max().expect("a worker");
        self.waits.iter_mut().zip(times).for_each(|(wait, time)| *wait += (ended - time).as_secs_f64());
        Ok(replies)
    }

    fn lost(&mut self, node: usize, stage: &str, error: anyhow::Error) -> anyhow::Error {
        let child = &mut self.workers[node].0;
        // A socket closes a moment before its process can be waited for.
        for _ in 0..250 {
            if let Ok(Some(status)) = child.try_wait() {
                return anyhow!("the worker of node {node} died in stage {stage} ({status})");
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        error.context(format!(
            "the worker of node {node} took no orders in stage {stage}, or not within --timeout"
        ))
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        // Workers hold nothing that the kernel does not free. Both calls fail only for one that is gone.
        self.workers.iter_mut().for_each(|(child, _)| drop(child.kill()));
        self.workers.iter_mut().for_each(|(child, _)| drop(child.wait()));
    }
}
