//! Routing: a [`Rule`] puts tuples into buckets, and all of a bucket comes together on one node.
//!
//! ```text
//! chunk --Scatter--> outbox --Gather--> inbox of the bucket's node --Gather--> outbox, if answers return
//!                    by bucket          by sender, then by bucket
//! ```
//!
//! The buckets travel in [`PASSES`] passes, so the boxes hold only that fraction of a relation. Within a
//! bucket, tuples keep the order of their rows.

use std::ops::Range;

use anyhow::Result;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::{Area, Geometry, Sharing};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Areas, Node, Stage, StageContext, StageTable};

pub const PASSES: usize = 4;

// Nothing here is timed, so no area is mapped by the other nodes in advance.
pub const OUTBOX: Area = Area::named("outbox", Sharing::Owner);

pub fn inbox(side: Side) -> Area {
    match side {
        Side::R => Area::named("routed-r", Sharing::Owner),
        Side::S => Area::named("routed-s", Sharing::Owner),
    }
}

pub(super) fn stages<R: Rule>(table: &mut StageTable) {
    table.add::<Count<R>>().add::<Scatter<R>>();
}

/// The buckets are numbered pass by pass, and within a pass node by node. Each thread stands for as many.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Buckets {
    threads: usize,
    per_thread: usize,
}

impl Buckets {
    /// Buckets for `rows` tuples that fit a core's cache, as far as one scatter can write that many.
    pub fn new(geometry: &Geometry, rows: usize) -> Self {
        const WANTED_ROWS: usize = 1 << 14;
        const MOST_PER_PASS: usize = 4096;
        let threads = geometry.all_threads();
        let wanted = rows.div_ceil(WANTED_ROWS * PASSES * threads);
        Self { threads, per_thread: wanted.min(MOST_PER_PASS / threads).max(2) }
    }

    fn per_pass(self) -> usize {
        self.threads * self.per_thread
    }

    pub fn total(self) -> usize {
        self.per_pass() * PASSES
    }

    pub fn of_passes(self, passes: Range<usize>) -> Range<usize> {
        passes.start * self.per_pass()..passes.end * self.per_pass()
    }

    /// The buckets that a node receives in a pass.
    pub fn of_node(self, geometry: &Geometry, pass: usize, node: usize) -> Range<usize> {
        let first = pass * self.per_pass() + geometry.first_thread(node) * self.per_thread;
        first..first + geometry.threads[node] * self.per_thread
    }

    /// The private bytes of a thread that routes, and then keeps `bytes_per_key` for each distinct key of
    /// one bucket of a relation of `rows`. Hashing keeps those below twice the mean.
    pub fn thread_bytes(self, rows: usize, bytes_per_key: usize) -> usize {
        let histograms = Side::BOTH.len() * self.total() * size_of::<usize>();
        let cursors = self.per_pass() * size_of::<&[Tuple]>();
        histograms + cursors + 2 * rows.div_ceil(self.total()) * bytes_per_key
    }

    #[inline]
    pub(super) fn of_hash(self, hash: u64) -> usize {
        ((u128::from(hash) * self.total() as u128) >> 64) as usize
    }
}

/// One thread's rows, and what is wanted of them.
pub struct Scan<'a> {
    pub(super) node: &'a Node,
    pub(super) buckets: Buckets,
    pub(super) passes: Range<usize>,
    pub(super) tuples: &'a [Tuple],
    /// The place of the first of `tuples` in the whole relation.
    pub(super) first_row: usize,
}

/// Decides which tuples travel, and to which bucket.
pub trait Rule: Clone + Serialize + DeserializeOwned + Sync {
    /// Emits the bucket and the tuple of all that travels in the scan's passes, and the same on every call.
    /// Tuples of other passes may be emitted too.
    fn visit(&self, scan: Scan, emit: impl FnMut(usize, Tuple));
}

/// A relation and the way in which it is routed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Routing<R> {
    pub side: Side,
    pub buckets: Buckets,
    pub rule: R,
}

impl<R: Rule> Routing<R> {
    fn scan<'a>(&self, node: &'a Node, areas: &'a Areas, thread: usize, passes: Range<usize>) -> Scan<'a> {
        let rows = node.rows_of_thread(self.side, thread);
        let first_row = node.geometry.chunk(self.side, node.number).start + rows.start;
        Scan { node, buckets: self.buckets, passes, tuples: &node.chunk(areas, self.side)[rows], first_row }
    }
}

/// The number of tuples in each bucket.
pub type Histogram = Vec<usize>;

/// Each thread's histogram of each relation that is being routed.
#[derive(Default)]
struct ThreadHistograms(PerSide<Vec<Histogram>>);

/// Counts the node's tuples for the buckets of all passes.
#[derive(Serialize, Deserialize)]
pub struct Count<R>(pub Routing<R>);

impl<R: Rule> Stage for Count<R> {
    type Output = Histogram;

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<Histogram> {
        let Self(routing) = self;
        let by_thread = node.pool.each(|thread| {
            let mut histogram = vec![0; routing.buckets.total()];
            routing
                .rule
                .visit(routing.scan(node, areas, thread, 0..PASSES), |bucket, _| histogram[bucket] += 1);
            histogram
        });
        let mut sums = vec![0; routing.buckets.total()];
        for histogram in &by_thread {
            sums.iter_mut().zip(histogram).for_each(|(sum, count)| *sum += count);
        }
        let mut histograms: ThreadHistograms = state.take().unwrap_or_default();
        histograms.0[routing.side] = by_thread;
        state.put(histograms);
        Ok(sums)
    }
}

/// Writes the node's tuples of one pass to its outbox, after [`Count`].
#[derive(Serialize, Deserialize)]
pub struct Scatter<R> {
    pub routing: Routing<R>,
    pub pass: usize,
}

impl<R: Rule> Stage for Scatter<R> {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        let Self { routing, pass } = self;
        let histograms = &state.get::<ThreadHistograms>()?.0[routing.side];
        let wanted = routing.buckets.of_passes(pass..pass + 1);
        areas.writing(OUTBOX, |mut free: &mut [Tuple], areas| {
            let mut rooms: Vec<_> = histograms.iter().map(|_| Vec::with_capacity(wanted.len())).collect();
            for bucket in wanted.clone() {
                for (rooms, histogram) in rooms.iter_mut().zip(histograms) {
                    rooms.push(free.split_off_mut(..histogram[bucket]).expect("the plan reserves room"));
                }
            }
            node.pool.each_with(rooms, |thread, rooms| {
                scatter(&routing.rule, routing.scan(node, areas, thread, pass..pass + 1), rooms);
            });
        });
        Ok(())
    }
}

/// Fills the room of each bucket of the scan's pass.
fn scatter(rule: &impl Rule, scan: Scan, mut rooms: Vec<&mut [Tuple]>) {
    const BATCH: usize = 256;
    let wanted = scan.buckets.of_passes(scan.passes.clone());
    let mut write = |batch: &[(usize, Tuple)]| {
        for &(room, tuple) in batch {
            *rooms[room].split_off_first_mut().expect("the tuple was counted") = tuple;
        }
    };
    // A tuple's pass cannot be predicted, so those of this pass are collected without a branch.
    let mut batch = [(0, Tuple::default()); BATCH];
    let mut len = 0;
    rule.visit(scan, |bucket, tuple| {
        let room = bucket.wrapping_sub(wanted.start);
        batch[len] = (room, tuple);
        len += usize::from(room < wanted.len());
        if len == BATCH {
            write(&batch);
            len = 0;
        }
    });
    write(&batch[..len]);
}

/// What a node's inbox holds after a pass.
#[derive(Serialize, Deserialize)]
pub struct Received {
    pub side: Side,
    /// For each sender, its tuples in each of the node's buckets.
    pub by_sender: Vec<Histogram>,
}

impl Received {
    pub fn tuples(&self) -> usize {
        self.by_sender.iter().flatten().sum()
    }

    /// The fragments of each bucket, in the order of their rows.
    pub(super) fn buckets<'a>(&self, areas: &'a Areas) -> Vec<Vec<&'a [Tuple]>> {
        let mut rest = areas.own(inbox(self.side));
        self.by_bucket(|len| rest.split_off(..len))
    }

    pub(super) fn buckets_mut<'a>(&self, mut inbox: &'a mut [Tuple]) -> Vec<Vec<&'a mut [Tuple]>> {
        self.by_bucket(|len| inbox.split_off_mut(..len))
    }

    fn by_bucket<T>(&self, mut next_fragment: impl FnMut(usize) -> Option<T>) -> Vec<Vec<T>> {
        let mut buckets: Vec<_> = self.by_sender[0].iter().map(|_| Vec::new()).collect();
        for histogram in &self.by_sender {
            for (fragments, &len) in buckets.iter_mut().zip(histogram) {
                fragments.push(next_fragment(len).expect("the plan reserves room"));
            }
        }
        buckets
    }
}
