//! All that a stage can reach.

use std::os::fd::OwnedFd;
use std::rc::Rc;

use anyhow::Result;
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::shuffle::ThreadId;
use ljcoord_protocol::{Geometry, Start, share};
use ljcoord_shm::{Counters, process};

use crate::exchange::{Exchange, SharedMemory};
use crate::outlet::Outlet;
use crate::state::RunState;
use crate::trace::RoundCounts;
use crate::{Areas, Pool};

/// A worker, as a stage sees it. The parts are separate fields, so that they can be borrowed separately.
pub struct StageContext {
    pub node: Node,
    pub areas: Areas,
    pub state: RunState,
    /// What outlasts the runs of a join, such as the tables whose keys are being joined.
    pub kept: RunState,
    pub(crate) exchange: Rc<dyn Exchange>,
    /// The file descriptor that came with the present request.
    pub descriptor: Option<OwnedFd>,
    pub(crate) counters: Option<Counters>,
    /// The counts of the rounds since the coordinator last asked for them.
    pub(crate) counts: Vec<RoundCounts>,
    /// Whether the last of those is the round that has just ended.
    pub(crate) has_just_counted: bool,
}

/// The facts about this node, and its threads.
pub struct Node {
    /// This node's place among the workers, from 0.
    pub number: usize,
    pub simd: Simd,
    pub pool: Pool,
    pub geometry: Geometry,
    /// The host of each node, numbered from 0.
    pub(crate) hosts: Vec<usize>,
    /// The real node on which this one's segments should lie.
    pub(crate) memory_node: u32,
    /// Where the next join stage lists its matches.
    pub(crate) outlet: Option<Outlet>,
    /// Whether a join stage without an outlet still writes its pairs, and does not just count them.
    pub(crate) buffers_pairs: bool,
}

impl StageContext {
    pub(crate) fn start(start: Start, exchange: Rc<dyn Exchange>) -> Result<Self> {
        process::bind_thread(&start.binding.cpus)?;
        // The counters are opened before the pool starts, because its threads inherit them.
        let counts_uncore = is_first_of_host(&start.hosts, start.node);
        let counters = start.counters.map(|further| Counters::open(&further, counts_uncore));
        let mut pool = Pool::pinned(&start.binding.cpus)?;
        pool.trace.enabled = start.trace;
        let simd = start.simd.path()?;
        let areas = Areas::new(start.node, start.threads.len(), start.shares_memory, simd);
        let geometry = Geometry::new(start.threads, PerSide::default());
        let node = Node {
            number: start.node,
            hosts: start.hosts,
            memory_node: start.binding.memory_node,
            ..Node::first(pool, geometry, simd)
        };
        Ok(Self { counters, ..Self::new(node, areas, exchange) })
    }

    /// A single node within the calling process, for stages that need that process's memory.
    pub fn in_process(pool: Pool, simd: Simd) -> Self {
        let geometry = Geometry::new(vec![pool.threads()], PerSide::default());
        Self::new(Node::first(pool, geometry, simd), Areas::new(0, 1, true, simd), Rc::new(SharedMemory))
    }

    fn new(node: Node, areas: Areas, exchange: Rc<dyn Exchange>) -> Self {
        Self {
            node,
            areas,
            state: RunState::default(),
            kept: RunState::default(),
            exchange,
            descriptor: None,
            counters: None,
            counts: Vec::new(),
            has_just_counted: false,
        }
    }
}

fn is_first_of_host(hosts: &[usize], node: usize) -> bool {
    !hosts[..node].contains(&hosts[node])
}

impl Node {
    fn first(pool: Pool, geometry: Geometry, simd: Simd) -> Self {
        Self {
            number: 0,
            simd,
            pool,
            geometry,
            hosts: vec![0],
            memory_node: 0,
            outlet: None,
            buffers_pairs: false,
        }
    }

    pub fn is_first_of_host(&self) -> bool {
        is_first_of_host(&self.hosts, self.number)
    }

    /// The number of rows of a relation that this node holds.
    pub fn chunk_len(&self, side: Side) -> usize {
        self.geometry.chunk(side, self.number).len()
    }

    /// The tuples of a relation that this node has loaded or, behind a semi-join filter, those that have passed it.
    pub fn chunk<'a>(&self, areas: &'a Areas, side: Side) -> &'a [Tuple] {
        &areas.own(self.geometry.area(side))[..self.chunk_len(side)]
    }

    /// A thread's share of this node's chunk, as indexes into it.
    pub fn rows_of_thread(&self, side: Side, thread: usize) -> std::ops::Range<usize> {
        share(self.chunk_len(side), thread, self.pool.threads())
    }

    pub(crate) fn thread_id(&self, thread: usize) -> ThreadId {
        ThreadId { node: self.number, thread }
    }
}
