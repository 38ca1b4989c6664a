//! What a plan drives: the workers, their shared areas and the stage clock.

mod areas;
mod listing;
mod observe;
mod seating;

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Result;
pub use areas::{Need, admit};
pub use listing::Listing;
#[cfg(feature = "mpi")]
pub use listing::relay;
use ljcoord_datasets::Source;
use ljcoord_kernels::Tuple;
use ljcoord_protocol::report::{Placement, Stage, Transport};
use ljcoord_protocol::{Area, Geometry, Order, Reply, Start};
use ljcoord_shm::{Pages, Seat, Topology};
pub use seating::{ranks, seats};

use crate::cli::{Machine, Run};
use crate::crew::Crew;

/// Writes a relation's tuples, from the given one on.
pub type Fill<'a> = dyn Fn(usize, &mut [Tuple]) -> Result<()> + Sync + 'a;

/// A relation on its way to the workers.
pub enum Input<'a> {
    Source(Source),
    /// Tuples that the coordinator writes.
    Filled {
        rows: usize,
        fill: &'a Fill<'a>,
    },
}

impl Input<'_> {
    pub fn rows(&self) -> usize {
        match self {
            Self::Source(source) => source.rows(),
            Self::Filled { rows, .. } => *rows,
        }
    }
}

/// What the workers record from their start on.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Observers {
    trace: bool,
    counters: bool,
}

impl Observers {
    pub fn of(options: &Run) -> Self {
        Self { trace: options.trace.is_some(), counters: options.counters }
    }
}

/// Takes one variant's contents out of each reply.
macro_rules! replies {
    ($replies:expr, $variant:pat => $contents:expr) => {
        $replies
            .into_iter()
            .map(|reply| match reply {
                $variant => Ok($contents),
                other => Err(anyhow::anyhow!("a worker gave the wrong reply: {other:?}")),
            })
            .collect::<anyhow::Result<Vec<_>>>()
    };
}
pub(crate) use replies;

pub struct Engine {
    // Before `crew`, so that the workers unmap last and free the pages side by side.
    areas: BTreeMap<Area, areas::Held>,
    pub crew: Crew,
    pub seats: Vec<Seat>,
    pub geometry: Geometry,
    pub topology: Topology,
    pub simd: String,
    pub placement: Placement,
    pub transport: Transport,
    /// Whether the join lists its matches, and if so, whether in key order.
    pub listing: Option<bool>,
    /// Whether both relations are known to be sorted. This decides which memory is faulted, and nothing else.
    pub sorted: bool,
    pages: Pages,
    warned_of_placement: bool,
    stages: Vec<Stage>,
    lap_started: Instant,
}

impl Engine {
    /// An engine without workers, to work out what a join would need.
    pub fn outline(machine: &Machine, rows: [usize; 2]) -> Result<Self> {
        let topology = Topology::discover()?;
        let seats = seats(machine, &topology)?;
        Ok(Self {
            areas: BTreeMap::new(),
            crew: Crew::default(),
            geometry: Geometry { threads: seats.iter().map(|seat| seat.cpus.len()).collect(), rows },
            seats,
            topology,
            simd: String::new(),
            pages: machine.pages,
            placement: machine.placement,
            transport: machine.transport,
            listing: None,
            sorted: false,
            warned_of_placement: false,
            stages: Vec::new(),
            lap_started: Instant::now(),
        })
    }

    /// Starts the workers, which hold no relations yet.
    pub fn start(machine: &Machine, Observers { trace, counters }: Observers) -> Result<Self> {
        let outline = Self::outline(machine, [0; 2])?;
        let mut crew = seating::hire(machine, outline.seats.len())?;
        let start = |node: usize| {
            Order::Start(Start {
                node,
                seat: outline.seats[node].clone(),
                shared: outline.shared(),
                portable: machine.portable,
                trace,
                counters,
                threads: outline.geometry.threads.clone(),
            })
        };
        let mut paths = replies!(crew.ask("start", None, start)?, Reply::Started { simd } => simd)?;
        paths.sort();
        paths.dedup();
        Ok(Self { crew, simd: paths.join("+"), ..outline })
    }

    pub fn nodes(&self) -> std::ops::Range<usize> {
        0..self.seats.len()
    }

    /// Whether all workers and the coordinator map the same segments.
    pub fn shared(&self) -> bool {
        self.transport == Transport::Shm
    }

    /// Prepares for relations of these sizes. Areas made for other sizes are given up.
    pub fn resize(&mut self, rows: [usize; 2]) -> Result<()> {
        self.sorted = false;
        if rows != self.geometry.rows {
            self.release(|_| true)?;
            self.geometry.rows = rows;
            self.crew.ask("setup", None, |_| Order::Resize(rows))?;
        }
        Ok(())
    }

    pub fn load(&mut self, side: usize, input: &Input) -> Result<()> {
        let fill: &Fill = match input {
            Input::Filled { fill, .. } => fill,
            Input::Source(source @ Source::Keys(_)) => &|first, out| source.fill(first, out),
            Input::Source(source) => {
                return self
                    .crew
                    .ask("load", None, |_| Order::Load { side, source: source.clone() })
                    .map(drop);
            }
        };
        // Keys that only this process holds go through the segment, as all tuples do.
        let segment = self.areas.get_mut(&Area::INPUTS[side]).and_then(|held| held.segment.as_mut());
        let segment = segment.expect("inputs are reserved first, in shared memory");
        (0..self.seats.len()).try_for_each(|node| {
            let rows = self.geometry.chunk(side, node);
            fill(rows.start, &mut segment.region_mut(node)[..rows.len()])
        })
    }

    /// A relation that is loaded in shared memory, chunk by chunk.
    pub fn relation(&self, side: usize) -> Vec<&[Tuple]> {
        let segment = self.areas[&Area::INPUTS[side]].segment.as_ref().expect("shared memory");
        self.nodes().map(|node| &segment.region(node)[..self.geometry.chunk(side, node).len()]).collect()
    }

    /// Runs a stage on all workers. It is charged all the time since the stage before.
    pub fn stage(&mut self, name: &'static str, order: impl Fn(usize) -> Order) -> Result<Vec<Reply>> {
        let replies = self.crew.ask(name, None, order)?;
        self.lap(name);
        Ok(replies)
    }

    /// Ends a stage.
    pub fn lap(&mut self, name: &'static str) {
        let now = Instant::now();
        self.stages.push(Stage { name, seconds: (now - self.lap_started).as_secs_f64() });
        self.lap_started = now;
    }

    /// Gives `fraction` of the last stage's time to the stage `name`, which was fused with it.
    pub fn split_last_stage(&mut self, name: &'static str, fraction: f64) {
        let last = self.stages.last_mut().expect("a stage has run");
        let seconds = last.seconds * fraction;
        last.seconds -= seconds;
        self.stages.push(Stage { name, seconds });
    }

    /// Runs a plan on the clock. Its stages add up to its whole time.
    pub fn timed<T>(&mut self, plan: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, Vec<Stage>)> {
        self.crew.waits.fill(0.0);
        self.stages.clear();
        self.lap_started = Instant::now();
        Ok((plan(self)?, std::mem::take(&mut self.stages)))
    }
}
