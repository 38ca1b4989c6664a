//! The coordinator's requests, and the one reply that each gets.

use std::io::{Read, Write};

use anyhow::Result;
use bytes::Bytes;
use ljcoord_errors::Error;
use ljcoord_kernels::simd::Simd;
use ljcoord_shm::{Limits, Node, WorkerBinding};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::frame;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    /// The name under which errors, traces and counters list this round.
    pub stage: String,
    /// Whether the round belongs to a join, and not to the upkeep of the workers.
    pub counted: bool,
    /// Whether the worker first forgets what earlier stages have left, as a new run of a join begins.
    pub begins_run: bool,
    /// Whether a file descriptor follows the request on its socket.
    pub has_descriptor: bool,
    pub order: Order,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    /// Asks a rank of an MPI job for its [`Introduction`], at any time.
    Introduce,
    /// Makes the process a worker, in place of any that it was before. The reply is [`Started`].
    Start(Start),
    /// Runs a stage. The reply is the stage's output.
    Run(Envelope),
    /// Does nothing, while other nodes obey an order of their own.
    Idle,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reply {
    /// What the order gave, or why it failed.
    pub output: Result<Payload, Error>,
    pub cpu: WorkerCpu,
}

/// What a forked worker sends after its greeting.
#[derive(Debug, Serialize, Deserialize)]
pub enum FromWorker {
    Reply(Reply),
    /// What is known of a panic, for which the process is about to end.
    Panic(String),
}

// The coordinator sends and receives on the clock. It is compiled without optimisation, and so would be its own
// copy of the generic functions of `frame`.
impl Request {
    pub fn write(&self, stream: &mut dyn Write) -> Result<()> {
        frame::write(stream, self)
    }
}

impl FromWorker {
    /// `None` if the worker has closed the stream.
    pub fn read(stream: &mut dyn Read) -> Result<Option<Self>> {
        frame::read(stream)
    }
}

/// The CPU seconds that a worker has spent on one order.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct WorkerCpu {
    pub main_thread: f64,
    pub other_threads: f64,
}

/// A stage on its way to a worker.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Envelope {
    /// The name of the stage's type, by which the worker finds its code.
    pub type_name: String,
    pub stage: Payload,
}

/// An encoded value whose type only the two ends know. Clones share their bytes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Payload(Bytes);

impl Payload {
    pub fn encode(value: &impl Serialize) -> Result<Self> {
        let mut bytes = Vec::new();
        frame::encode(value, &mut bytes)?;
        Ok(Self(bytes.into()))
    }

    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        frame::decode(&self.0)
    }
}

/// The order in which a join lists its matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PairOrder {
    Any,
    ByKey,
}

/// The code path that kernels should take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum SimdChoice {
    /// The fastest on the CPU, as far as we have measured.
    #[default]
    Auto,
    Portable,
    Avx2,
    Avx512,
    Neon,
}

impl SimdChoice {
    pub const NAMED: [(&str, Self); 5] = [
        ("auto", Self::Auto),
        ("portable", Self::Portable),
        ("avx2", Self::Avx2),
        ("avx512", Self::Avx512),
        ("neon", Self::Neon),
    ];

    /// The code path that this gives on the calling process's CPU.
    pub fn path(self) -> Result<Simd> {
        if self == Self::Auto {
            return Ok(Simd::detect());
        }
        let (wanted, _) = Self::NAMED.into_iter().find(|&(_, choice)| choice == self).expect("all are named");
        let paths = Simd::available();
        paths.iter().copied().find(|path| path.name() == wanted).ok_or_else(|| {
            let names: Vec<_> = paths.iter().map(|path| path.name()).collect();
            Error::usage(format!("this CPU cannot run --simd {wanted}; use auto, {}", names.join(", ")))
                .into()
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Start {
    pub node: usize,
    pub binding: WorkerBinding,
    /// The number of threads on each node.
    pub threads: Vec<usize>,
    /// Whether all nodes map the same segments.
    pub shares_memory: bool,
    pub simd: SimdChoice,
    /// Whether threads record a timeline.
    pub trace: bool,
    /// The host of each node, numbered from 0.
    pub hosts: Vec<usize>,
    /// If the worker is to read performance counters around each round, the events besides the usual ones.
    pub counters: Option<Vec<String>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Started {
    /// The name of the code path that the worker's kernels take.
    pub simd: String,
}

/// A rank of an MPI job, and its machine.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Introduction {
    /// The rank's [`greeting`](crate::report::Build::greeting).
    pub build: String,
    pub host: String,
    /// This is equal for hosts that are containers or namespaces of one machine, and so share its CPUs and memory.
    pub kernel: String,
    pub pid: u32,
    /// The host's nodes, with the CPUs that the launcher has left to the rank.
    pub nodes: Vec<Node>,
    pub limits: Limits,
    pub available_bytes: u64,
}
