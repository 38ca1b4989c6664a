//! Workers that are child processes: starting them, talking to them, noticing their deaths, ending them.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use crossbeam_channel::{Receiver, Sender};
use ljcoord_protocol::{Order, Reply, frame};

use super::Control;

/// A node's reply, or why it will give no more.
type Event = (usize, Result<Reply>);

/// Workers die with this process, and when this is dropped.
pub struct Forked {
    workers: Vec<(Child, UnixStream)>,
    events: Receiver<Event>,
    timeout: Option<Duration>,
}

impl Forked {
    /// `program` must serve when it is called as `ljcoord worker PID`.
    pub fn start(program: &Path, count: usize, timeout: Option<Duration>) -> Result<Self> {
        let (sender, events) = crossbeam_channel::unbounded();
        let mut crew = Self { workers: Vec::new(), events, timeout };
        for node in 0..count {
            crew.spawn(program, node, sender.clone())
                .with_context(|| format!("cannot start the worker of node {node}"))?;
        }
        Ok(crew)
    }

    fn spawn(&mut self, program: &Path, node: usize, events: Sender<Event>) -> Result<()> {
        let (ours, theirs) = UnixStream::pair()?;
        let reader = ours.try_clone()?;
        ours.set_write_timeout(self.timeout)?;
        frame::greet(&ours)?;
        let mut command = Command::new(program);
        command
            .arg0("ljcoord")
            .args(["worker", &std::process::id().to_string()])
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null());
        let (born, birth) = crossbeam_channel::bounded(1);
        // The kernel kills a worker when the thread that forked it ends, and this one outlives its worker.
        std::thread::Builder::new().stack_size(256 << 10).spawn(move || {
            let _ = born.send(command.spawn());
            drop(command);
            let relay = || -> Result<Reply> {
                frame::expect_greeting(&reader)?;
                loop {
                    events.send((node, Ok(frame::read(&reader)?.context("it hung up")?)))?;
                }
            };
            // No one listens once the crew is gone.
            let _ = events.send((node, relay()));
        })?;
        self.workers.push((birth.recv()??, ours));
        Ok(())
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

impl Control for Forked {
    fn pid(&self, node: usize) -> u32 {
        self.workers[node].0.id()
    }

    fn command(
        &mut self,
        stage: &str,
        fd: Option<&OwnedFd>,
        order: &dyn Fn(usize) -> Order,
    ) -> Result<Vec<(Reply, Instant)>> {
        let deadline = self.timeout.map(|timeout| Instant::now() + timeout);
        for node in 0..self.workers.len() {
            let (socket, order) = (&self.workers[node].1, order(node));
            let (sent, fd) = (frame::write(socket, &(stage, &order)), fd.filter(|_| order.has_descriptor()));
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
        Ok(replies.into_iter().flatten().collect())
    }
}

impl Drop for Forked {
    fn drop(&mut self) {
        // Workers hold nothing that the kernel does not free. Both calls fail only for one that is gone.
        self.workers.iter_mut().for_each(|(child, _)| drop(child.kill()));
        self.workers.iter_mut().for_each(|(child, _)| drop(child.wait()));
    }
}
