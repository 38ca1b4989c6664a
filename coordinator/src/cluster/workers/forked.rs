//! Workers that are child processes: starting them, talking to them, noticing their deaths, ending them.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use ljcoord_errors::{Error, Interrupt};
use ljcoord_protocol::{Reply, Request, frame};

use super::{Arrival, Control};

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
    ///
    /// Workers that are `detached` have process groups of their own. A Ctrl-C that their program survives, as
    /// an interpreter does, then leaves them alive too.
    pub fn start(program: &Path, count: usize, timeout: Option<Duration>, detached: bool) -> Result<Self> {
        let (sender, events) = crossbeam_channel::unbounded();
        let mut forked = Self { workers: Vec::new(), events, timeout };
        for node in 0..count {
            let mut command = Command::new(program);
            if detached {
                command.process_group(0);
            }
            forked
                .spawn(command, node, sender.clone())
                .with_context(|| Error::worker(format!("cannot start the worker of node {node}")))?;
        }
        Ok(forked)
    }

    fn spawn(&mut self, mut command: Command, node: usize, events: Sender<Event>) -> Result<()> {
        let (ours, theirs) = UnixStream::pair()?;
        let reader = ours.try_clone()?;
        ours.set_write_timeout(self.timeout)?;
        frame::greet(&ours)?;
        command
            .arg0("ljcoord")
            .args(["worker", &std::process::id().to_string()])
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null());
        let (send_child, child) = crossbeam_channel::bounded(1);
        // The kernel kills a worker when the thread that forked it ends, and this one outlives its worker.
        std::thread::Builder::new().stack_size(256 << 10).spawn(move || {
            let _ = send_child.send(command.spawn());
            drop(command);
            let relay = || -> Result<Reply> {
                frame::expect_greeting(&reader)?;
                loop {
                    events.send((node, Ok(frame::read(&reader)?.context("it hung up")?)))?;
                }
            };
            // No one listens once the workers have been dropped.
            let _ = events.send((node, relay()));
        })?;
        self.workers.push((child.recv()??, ours));
        Ok(())
    }

    /// The error for a worker that can no longer be reached.
    fn lost(&mut self, node: usize, stage: &str, error: anyhow::Error) -> anyhow::Error {
        let child = &mut self.workers[node].0;
        // A socket closes a moment before its process can be waited for.
        for _ in 0..250 {
            if let Ok(Some(status)) = child.try_wait() {
                return Error::worker(format!("the worker of node {node} died in stage {stage} ({status})"))
                    .into();
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        error.context(Error::worker(format!(
            "the worker of node {node} took no orders in stage {stage}, or not within --timeout"
        )))
    }

    /// Returns `None` once the deadline has passed.
    fn next_event(&self, deadline: Option<Instant>, interrupt: &Interrupt) -> Result<Option<Event>> {
        const PATIENCE: Duration = Duration::from_millis(50);
        loop {
            let next_look = interrupt.0.is_some().then(|| Instant::now() + PATIENCE);
            let Some(until) = deadline.into_iter().chain(next_look).min() else {
                return Ok(self.events.recv().ok());
            };
            match self.events.recv_deadline(until) {
                Err(RecvTimeoutError::Timeout) if Some(until) != deadline => interrupt.check()?,
                event => return Ok(event.ok()),
            }
        }
    }

    fn send(&self, node: usize, request: &Request, descriptor: Option<&OwnedFd>) -> Result<()> {
        let (_, socket) = &self.workers[node];
        frame::write(socket, request)?;
        descriptor
            .filter(|_| request.has_descriptor)
            .map_or(Ok(()), |fd| ljcoord_shm::process::send_fd(socket, fd))
    }
}

impl Control for Forked {
    fn pid(&self, node: usize) -> u32 {
        self.workers[node].0.id()
    }

    fn coordinator_cpu(&self) -> f64 {
        ljcoord_shm::clock::process_seconds()
    }

    fn exchange(
        &mut self,
        requests: Vec<Request>,
        descriptor: Option<&OwnedFd>,
        interrupt: &Interrupt,
    ) -> Result<Vec<Arrival>> {
        let stage = &requests[0].stage;
        let deadline = self.timeout.map(|timeout| Instant::now() + timeout);
        for (node, request) in requests.iter().enumerate() {
            self.send(node, request, descriptor).map_err(|error| self.lost(node, stage, error))?;
        }
        let mut arrivals: Vec<Option<Arrival>> = self.workers.iter().map(|_| None).collect();
        for _ in 0..arrivals.len() {
            let Some((node, reply)) = self.next_event(deadline, interrupt)? else {
                let silent: Vec<_> = (0..arrivals.len()).filter(|&node| arrivals[node].is_none()).collect();
                bail!(Error::worker(format!(
                    "nodes {silent:?} did not finish stage {stage} within --timeout; raise it unless a worker is stopped"
                )));
            };
            let reply = reply.map_err(|error| self.lost(node, stage, error))?;
            arrivals[node] = Some(Arrival::of(reply, Instant::now(), node, stage)?);
        }
        Ok(arrivals.into_iter().flatten().collect())
    }
}

impl Drop for Forked {
    fn drop(&mut self) {
        // Workers hold nothing that the kernel does not free. Both calls fail only for one that is gone.
        self.workers.iter_mut().for_each(|(child, _)| drop(child.kill()));
        self.workers.iter_mut().for_each(|(child, _)| drop(child.wait()));
    }
}
