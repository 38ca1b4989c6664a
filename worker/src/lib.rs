//! The worker process: it holds one node's share of the data and runs stages on the coordinator's word.
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

mod areas;
mod broadcast;
mod claimed;
mod directory;
mod exchange;
mod faults;
mod hash_join;
mod index_join;
mod matches;
mod partition;
mod pool;
#[cfg(feature = "mpi")]
pub mod ranks;
mod runs;
mod shuffle;
mod sort_join;
mod station;
mod trace;

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, bail};
use ljcoord_kernels::Tuple;
use ljcoord_kernels::model::{Cdf, Spread};
use ljcoord_kernels::partition::{Buckets, Rule, Stores};
use ljcoord_kernels::simd::Simd;
use ljcoord_protocol::{Area, Audit, Events, Geometry, Moved, Order, Reply, Start, frame};
use ljcoord_shm::{Counters, Policy, Segment, process};

use crate::areas::Areas;
use crate::claimed::{Claimed, Fragment};
use crate::exchange::{Exchange, SharedMemory};
use crate::matches::Outlet;
use crate::pool::Pool;
use crate::station::Station;

/// Tuples that a thread takes at a time from a node's chunk.
const MORSEL: usize = 1 << 16;

/// Serves the coordinator `parent` over the socket that is standard input, until it hangs up.
pub fn serve(parent: u32) -> Result<()> {
    process::die_with_parent(parent)?;
    faults::abort_on_panic();
    let socket = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    frame::greet(&socket)?;
    frame::expect_greeting(&socket)?;
    let mut station = Station::default();
    while let Some((stage, order)) = frame::read::<(String, Order)>(&socket)? {
        let descriptor = order.has_descriptor().then(|| process::receive_fd(&socket)).transpose()?;
        frame::write(&socket, &station.obey(stage, order, descriptor, &SharedMemory))?;
    }
    Ok(())
}

struct Worker {
    node: usize,
    memory_node: u32,
    simd: Simd,
    pool: Pool,
    areas: Areas,
    geometry: Geometry,
    run: Run,
    /// Where the next join stage lists its matches.
    outlet: Option<Outlet>,
    draft: Option<index_join::Draft>,
    counters: Option<Counters>,
    counted: Vec<(String, Events)>,
}

/// What one repeat has learned. The next starts without it.
#[derive(Default)]
struct Run {
    models: Vec<Cdf>,
    presorted: [bool; 2],
    /// Takes the place of the models in partitioning.
    rule: Option<Rule>,
    unpartitioned: Option<usize>,
    /// What each thread has published.
    buckets: Vec<[Buckets; 2]>,
    spread: Option<Spread>,
    claimed: [Claimed; 2],
    moved: Moved,
    /// The pieces that a `direct` shuffle has left on each thread of each node.
    unread: Vec<Vec<Vec<Fragment>>>,
}

impl Run {
    fn fanout(&self) -> u32 {
        self.rule.as_ref().map_or_else(|| self.model(0).partitions(), Rule::buckets)
    }

    fn model(&self, side: usize) -> &Cdf {
        &self.models[side.min(self.models.len() - 1)]
    }

    /// Where a relation's partitions lie. Sorted input is partitioned as it stands.
    fn source(&self, side: usize) -> Area {
        if self.presorted[side] { Area::INPUTS[side] } else { Area::Scratch }
    }
}

impl Worker {
    fn start(Start { node, seat, shared, portable, trace, counters, threads }: Start) -> Result<Self> {
        process::bind_thread(&seat.cpus)?;
        // Before the pool, whose threads inherit them.
        let counters = counters.then(Counters::open);
        let mut pool = Pool::pinned(&seat.cpus)?;
        pool.trace.enabled = trace;
        Ok(Self {
            node,
            memory_node: seat.memory_node,
            simd: if portable { Simd::PORTABLE } else { Simd::detect() },
            pool,
            areas: Areas::new(node, threads.len(), shared),
            geometry: Geometry { threads, rows: [0; 2] },
            run: Run::default(),
            outlet: None,
            draft: None,
            counters,
            counted: Vec::new(),
        })
    }

    fn obey(&mut self, order: Order, descriptor: Option<OwnedFd>, exchange: &dyn Exchange) -> Result<Reply> {
        let descriptor = || descriptor.context("an order came without its descriptor");
        match order {
            Order::Start(_) | Order::Introduce => bail!("the worker has started already"),
            Order::Idle => {}
            Order::Resize(rows) => self.geometry.rows = rows,
            Order::Map { area, layout, policy } => {
                self.areas.release(area);
                return self.settle(area, Segment::map(&descriptor()?, layout)?, &policy);
            }
            Order::Allocate { area, bytes, pages, try_pool, policy } => {
                self.areas.release(area);
                return self.settle(area, Segment::create(&[bytes], pages, try_pool)?.1, &policy);
            }
            Order::Unmap(area) => drop(self.areas.release(area)),
            Order::List { ordered } => self.outlet = Some(Outlet::new(descriptor()?.into(), ordered)),
            Order::Counters => return Ok(Reply::Counters(std::mem::take(&mut self.counted))),
            Order::Attach(area) => self.areas.segment(area).attach(),
            Order::Load { side, source } => {
                let rows = self.geometry.chunk(side, self.node);
                let load = |own: &mut [Tuple], _: &Areas| {
                    self.pool.install(|| source.fill(rows.start, &mut own[..rows.len()]))
                };
                self.areas.writing(Area::INPUTS[side], load)?;
            }
            Order::Sample { counts, seed } => {
                return Ok(Reply::Samples([0, 1].map(|side| self.sample(side, counts[side], seed))));
            }
            Order::Models { models, sorted, except } => {
                self.run = Run { models, unpartitioned: except, presorted: sorted, ..Run::default() }
            }
            Order::Partition(stores) => return Ok(Reply::Histograms(self.partition(stores))),
            Order::Shuffle { strategy, transfer, claims } => {
                self.shuffle(exchange, strategy, transfer, claims)
            }
            Order::ReadInPlace => self.read_in_place(),
            Order::Traffic => {
                let moved = Moved::new(self.geometry.threads.len()).merged(self.run.moved.clone());
                // A join without partitions works on the node's own chunks.
                let claimed = self.run.claimed.iter().map(Claimed::tuples).sum();
                let tuples =
                    if self.run.buckets.is_empty() { self.chunk_lens().iter().sum() } else { claimed };
                return Ok(Reply::Traffic { moved, tuples });
            }
            Order::Audit => {
                let thread_cpus =
                    self.pool.each(|_| process::current_cpu()).into_iter().collect::<Result<_>>()?;
                return Ok(Reply::Audit(Audit {
                    memory_node: self.memory_node,
                    thread_cpus,
                    segments: self.areas.audit()?,
                }));
            }
            Order::Spans => return Ok(Reply::Spans(self.pool.trace.take())),
            Order::SortJoin(sorter) => return Ok(Reply::Joined(self.sort_join(sorter))),
            Order::Sort(sorter) => self.sort(sorter),
            Order::ChunkedJoin => return Ok(Reply::Joined(self.chunked_join())),
            Order::PartitionBy { rule, except } => {
                self.run = Run { rule: Some(rule), unpartitioned: except, ..Run::default() };
                return Ok(Reply::Histograms(self.partition(Stores::Combined)));
            }
            Order::SortPartitions { method, sides, ranges } => {
                return Ok(Reply::Histograms(self.sort_partitions(method, &sides, ranges.as_ref())));
            }
            Order::SortUnpartitioned(method) => {
                return Ok(Reply::Histograms(self.sort_unpartitioned(method)));
            }
            Order::MergeJoin => return Ok(Reply::Joined(self.merge_join())),
            Order::RangeJoin(method) => return Ok(Reply::Joined(self.range_join(method))),
            Order::HashJoin(placement) => return Ok(Reply::Joined(self.hash_join(placement))),
            Order::ClearTable(spread) => {
                self.run = Run { spread, ..Run::default() };
                self.clear_table();
            }
            Order::BuildTable => self.build_table(),
            Order::ProbeTable => return Ok(Reply::Joined(self.probe_table())),
            Order::Gather { into, parts } => drop(self.gather(exchange, into, &parts)),
            Order::Broadcast => self.broadcast(exchange),
            Order::ArrayJoin => return Ok(Reply::Joined(self.array_join())),
            Order::FilteredJoin(spec) => return Ok(Reply::Joined(self.filtered_join(spec))),
            Order::TrainIndex { spec, sorted, cpus } => {
                return self.train_index(spec, sorted, cpus.as_deref());
            }
            Order::WriteIndex(into) => self.write_index(into),
            Order::ProbeIndex { image, probing, cache_bytes } => {
                return Ok(Reply::Joined(self.probe_index(image, probing, cache_bytes)));
            }
            Order::ProfileIndex(image) => return Ok(Reply::Profile(self.profile_index(image))),
            Order::Copy => self.copy(),
            Order::Memory => return Ok(Reply::Memory { private_peak: ljcoord_shm::memory::private_peak() }),
        }
        Ok(Reply::Done)
    }

    /// Places and faults this node's region of a new segment.
    fn settle(&mut self, area: Area, segment: Segment, policy: &Policy) -> Result<Reply> {
        let region = self.areas.region(self.node);
        let placed = segment.place(region, policy).is_ok();
        let threads = self.pool.threads();
        let faulted = self.pool.each(|thread| segment.fault(region, thread, threads).is_ok());
        let pages = (!faulted.contains(&false)).then(|| segment.page_kind()).transpose()?;
        let bytes = segment.layout().region(region).len();
        self.areas.insert(area, segment);
        Ok(Reply::Mapped { pages, placed, bytes })
    }
}
