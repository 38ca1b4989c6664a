//! What a plan drives: the workers, their shared areas and the stage clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ljcoord_datasets::Source;
use ljcoord_kernels::Tuple;
use ljcoord_protocol::report::{Placement, Stage};
use ljcoord_protocol::{Area, Geometry, Order, Reply};
use ljcoord_shm::{PageKind, Pages, Policy, Seat, Segment, Topology, memory};

use crate::cli::{Machine, Misuse};
use crate::crew::Crew;

/// The bytes of an area that each node needs.
pub type Need = (Area, Vec<usize>);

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
    areas: BTreeMap<Area, (Segment, PageKind)>,
    pub crew: Crew,
    pub seats: Vec<Seat>,
    pub geometry: Geometry,
    pub topology: Topology,
    pub simd: String,
    pub placement: Placement,
    pages: Pages,
    policies: Vec<Policy>,
    warned_of_placement: bool,
    stages: Vec<Stage>,
    lap_started: Instant,
}

pub fn seats(machine: &Machine, topology: &Topology) -> Result<Vec<Seat>> {
    let mut chosen = topology.clone();
    if !machine.nodes.is_empty() {
        chosen.keep(&machine.nodes).map_err(|error| Misuse(format!("--nodes: {error}")))?;
    }
    let seats = chosen.seats(machine.numa_nodes, machine.threads);
    if let Some(threads) = machine.threads.filter(|&threads| threads < seats.len()) {
        bail!(Misuse(format!(
            "--threads {threads} leaves some of the {} nodes without one; raise it or lower --numa-nodes",
            seats.len()
        )));
    }
    Ok(seats)
}

/// Refuses work that would not fit in memory.
pub fn admit(what: &str, bytes: usize) -> Result<()> {
    let (available, limit) = memory::available();
    ensure!(
        bytes as u64 <= available,
        "{what} needs {bytes} bytes, but {available} are available in {limit}; use fewer rows"
    );
    Ok(())
}

fn policies(placement: Placement, seats: &[Seat]) -> Vec<Policy> {
    let in_use: std::collections::BTreeSet<u32> = seats.iter().map(|seat| seat.memory_node).collect();
    let policy = |seat: &Seat| match placement {
        Placement::Local => Policy::Bind(seat.memory_node),
        Placement::Interleave => Policy::Interleave(in_use.iter().copied().collect()),
        Placement::Single => Policy::Bind(seats[0].memory_node),
    };
    seats.iter().map(policy).collect()
}

impl Engine {
    /// Starts the workers for relations of these sizes.
    pub fn start(machine: &Machine, rows: [usize; 2], trace: bool) -> Result<Self> {
        let topology = Topology::discover()?;
        let seats = seats(machine, &topology)?;
        let geometry = Geometry { threads: seats.iter().map(|seat| seat.cpus.len()).collect(), rows };
        let mut crew = Crew::start(seats.len(), machine.timeout.map(Duration::from_secs_f64))?;
        let policies = policies(machine.placement, &seats);
        let start = |node: usize| Order::Start {
            node,
            seat: seats[node].clone(),
            policy: policies[node].clone(),
            portable: machine.portable,
            trace,
            geometry: geometry.clone(),
        };
        let simd = replies!(crew.ask("start", None, start)?, Reply::Started { simd } => simd)?.swap_remove(0);
        let (areas, stages, lap_started) = (BTreeMap::new(), Vec::new(), Instant::now());
        Ok(Self {
            areas,
            crew,
            seats,
            geometry,
            topology,
            simd,
            pages: machine.pages,
            placement: machine.placement,
            policies,
            warned_of_placement: false,
            stages,
            lap_started,
        })
    }

    pub fn nodes(&self) -> std::ops::Range<usize> {
        0..self.seats.len()
    }

    pub fn need<T>(&self, area: Area, items: impl Fn(usize) -> usize) -> Need {
        (area, self.nodes().map(|node| items(node) * size_of::<T>()).collect())
    }

    pub fn input_needs(&self) -> Vec<Need> {
        (0..2)
            .map(|side| self.need::<Tuple>(Area::INPUTS[side], |node| self.geometry.chunk(side, node).len()))
            .collect()
    }

    /// Makes areas at least this large, placed and faulted. One that has to grow loses its contents.
    pub fn reserve(&mut self, mut needs: Vec<Need>) -> Result<()> {
        needs.retain(|(area, bytes)| {
            let fits = |segment: &Segment| {
                self.nodes().all(|node| segment.layout().region(node).len() >= bytes[node])
            };
            !self.areas.get(area).is_some_and(|(segment, _)| fits(segment))
        });
        if !needs.is_empty() {
            self.admit(&needs)?;
        }
        needs.iter().try_for_each(|(area, bytes)| self.allocate(*area, bytes, true))
    }

    /// Refuses areas that the machine, or a node that they are bound to, cannot hold.
    fn admit(&self, needs: &[Need]) -> Result<()> {
        let mut by_node = BTreeMap::<u32, usize>::new();
        for (worker, policy) in self.policies.iter().enumerate() {
            let shared: usize =
                needs.iter().map(|(_, bytes)| Segment::padded(bytes[worker], self.pages)).sum();
            // Buffers and lists of extents, at a generous guess.
            let bytes = shared + shared / 32;
            let nodes = policy.nodes();
            nodes.iter().for_each(|&node| *by_node.entry(node).or_default() += bytes / nodes.len());
        }
        admit("the join", by_node.values().sum())?;
        for (node, bytes) in by_node.into_iter().filter(|_| self.topology.nodes.len() > 1) {
            let available = memory::available_on(node).unwrap_or(u64::MAX);
            ensure!(
                bytes as u64 <= available,
                "the join needs {bytes} bytes on node {node}, but {available} are available; use fewer rows or more nodes"
            );
        }
        Ok(())
    }

    fn allocate(&mut self, area: Area, bytes: &[usize], try_pool: bool) -> Result<()> {
        self.areas.remove(&area);
        let (fd, segment) = Segment::create(bytes, self.pages, try_pool)?;
        let mapped =
            self.crew.ask("setup", Some(&fd), |_| Order::Map { area, layout: segment.layout().clone() })?;
        let mapped = replies!(mapped, Reply::Mapped { pages, placed } => (pages, placed))?;
        let Some(kind) = mapped.iter().map(|&(kind, _)| kind).min().flatten() else {
            // A pool can be large enough in all, yet short on one node or under a cgroup's limit.
            ensure!(
                segment.layout().in_pool(),
                "the kernel has no memory for {} more bytes; use fewer rows",
                segment.layout().bytes()
            );
            drop((fd, segment));
            return self.allocate(area, bytes, false);
        };
        ensure!(
            self.pages != Pages::Huge || kind != PageKind::Small,
            "the kernel gave no huge pages; reserve 2 MiB pages with `sudo sysctl vm.nr_hugepages=N`, or use --pages auto"
        );
        if self.topology.nodes.len() > 1
            && mapped.iter().any(|&(_, placed)| !placed)
            && !self.warned_of_placement
        {
            eprintln!(
                "warning: memory could not be bound to every node (containers need CAP_SYS_NICE); it goes where first touched"
            );
            self.warned_of_placement = true;
        }
        // Attaching costs each worker time for every region, which many workers would not earn back.
        if area != Area::Sorted && self.seats.len() <= 32 {
            self.crew.ask("setup", None, |_| Order::Attach(area))?;
        }
        self.areas.insert(area, (segment, kind));
        Ok(())
    }

    pub fn load(&mut self, side: usize, source: &Source) -> Result<()> {
        let Source::Keys(_) = source else {
            return self.crew.ask("load", None, |_| Order::Load { side, source: source.clone() }).map(drop);
        };
        // Keys that only this process holds go through the segment, as all tuples do.
        let (segment, _) = self.areas.get_mut(&Area::INPUTS[side]).expect("inputs are reserved first");
        (0..self.seats.len()).try_for_each(|node| {
            let rows = self.geometry.chunk(side, node);
            source.fill(rows.start, &mut segment.region_mut(node)[..rows.len()])
        })
    }

    /// A loaded relation, chunk by chunk.
    pub fn relation(&self, side: usize) -> Vec<&[Tuple]> {
        let (segment, _) = &self.areas[&Area::INPUTS[side]];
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
        self.lap_started = Instant::now();
        Ok((plan(self)?, std::mem::take(&mut self.stages)))
    }

    /// The worst kind of page under any area that holds a tenth of the shared memory or more.
    pub fn page_kind(&self) -> PageKind {
        let large =
            self.areas.values().filter(|(segment, _)| segment.layout().bytes() * 10 >= self.shared_bytes());
        large.map(|&(_, kind)| kind).min().unwrap_or(PageKind::Small)
    }

    fn shared_bytes(&self) -> usize {
        self.areas.values().map(|(segment, _)| segment.layout().bytes()).sum()
    }

    /// The segments, once, and every process's private peak.
    pub fn peak_bytes(&mut self) -> Result<u64> {
        let private = replies!(self.crew.ask("report", None, |_| Order::Memory)?, Reply::Memory { private_peak } => private_peak)?;
        Ok(self.shared_bytes() as u64 + memory::private_peak() + private.iter().sum::<u64>())
    }
}
