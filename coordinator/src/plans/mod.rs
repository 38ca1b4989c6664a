//! The registry of joins. `list`, `--help` and the tests all read it.

pub mod assignment;
mod auto;
mod cuts;
mod hash;
mod indexed;
pub mod learned_sort;
mod mpsm;
mod mway;
mod steps;

use anyhow::Result;
use ljcoord_kernels::index::{Kind, Probing};
use ljcoord_kernels::partition::Stores;
use ljcoord_kernels::sink::Tally;
use ljcoord_kernels::sort::Method;

use ljcoord_protocol::report::{Choice, Settings};

use crate::engine::{Engine, Need};

pub struct Algorithm {
    pub name: &'static str,
    pub family: &'static str,
    pub summary: &'static str,
    plan: Plan,
}

enum Plan {
    /// The scratch to fault before the clock starts, and the stages.
    Direct(fn(&Engine, &Settings) -> Vec<Need>, fn(&mut Engine, &Settings) -> Result<Outcome>),
    Indexed(Kind, Probing),
}

/// A join that is ready for the clock.
pub enum Ready {
    Direct(fn(&mut Engine, &Settings) -> Result<Outcome>),
    Indexed(indexed::Built),
}

impl Ready {
    pub fn run(&self, engine: &mut Engine, settings: &Settings) -> Result<Outcome> {
        match self {
            Self::Direct(run) => run(engine, settings),
            Self::Indexed(index) => index.probe(engine, settings),
        }
    }

    pub fn index(&self) -> Option<&indexed::Built> {
        match self {
            Self::Direct(_) => None,
            Self::Indexed(index) => Some(index),
        }
    }
}

/// The memory of a join, in bytes.
pub struct Footprint {
    /// Inputs and scratch that the engine does not hold yet.
    pub areas: usize,
    /// An estimate.
    pub index: usize,
}

impl Algorithm {
    fn needs(&self, engine: &Engine, settings: &Settings) -> Vec<Need> {
        let scratch = match self.plan {
            Plan::Direct(needs, _) => needs(engine, settings),
            Plan::Indexed(..) => indexed::needs(engine, settings),
        };
        [engine.input_needs(), scratch].concat()
    }

    pub fn footprint(&self, engine: &Engine, settings: &Settings) -> Footprint {
        let index = match self.plan {
            Plan::Direct(..) => 0,
            Plan::Indexed(kind, _) => indexed::most_bytes(engine, settings, kind),
        };
        Footprint { areas: engine.total(self.needs(engine, settings)), index }
    }

    /// Fails if the inputs and the scratch cannot fit.
    pub fn admit(&self, engine: &mut Engine, settings: &Settings) -> Result<()> {
        engine.make_room(self.needs(engine, settings), self.footprint(engine, settings).index)
    }

    /// Faults the scratch.
    pub fn reserve(&self, engine: &mut Engine, settings: &Settings) -> Result<()> {
        self.admit(engine, settings)?;
        engine.reserve(self.needs(engine, settings))
    }

    /// Builds the index, if the join has one.
    pub fn prepare(&self, engine: &mut Engine, settings: &Settings) -> Result<Ready> {
        match self.plan {
            Plan::Direct(_, run) => Ok(Ready::Direct(run)),
            Plan::Indexed(kind, probing) => {
                indexed::build(engine, settings, kind, probing).map(Ready::Indexed)
            }
        }
    }

    /// Whether its threads work in a table that all nodes share.
    pub fn needs_one_space(&self) -> bool {
        matches!(self.name, "nphj" | "lnphj")
    }
}

const fn indexed(name: &'static str, kind: Kind, probing: Probing, summary: &'static str) -> Algorithm {
    Algorithm { name, family: "index", summary, plan: Plan::Indexed(kind, probing) }
}

#[derive(Default)]
pub struct Outcome {
    pub tally: Tally,
    pub presorted: [bool; 2],
    pub choice: Option<Choice>,
    /// If the plan has changed them.
    pub settings: Option<Settings>,
}

pub static ALGORITHMS: &[Algorithm] = &[
    Algorithm {
        name: "blsj",
        family: "sort",
        summary: "learned sort join, with write-combining buffers and streaming stores",
        plan: Plan::Direct(learned_sort::needs_unless_sorted, |engine, settings| {
            learned_sort::run(engine, settings, Stores::Combined)
        }),
    },
    Algorithm {
        name: "lsj",
        family: "sort",
        summary: "learned sort join, with plain stores",
        plan: Plan::Direct(learned_sort::needs_unless_sorted, |engine, settings| {
            learned_sort::run(engine, settings, Stores::Plain)
        }),
    },
    Algorithm {
        name: "mway",
        family: "sort",
        summary: "radix partitioning, SIMD sort and multi-way merge",
        plan: Plan::Direct(steps::needs, |engine, settings| mway::run(engine, settings, Method::Radix)),
    },
    Algorithm {
        name: "mway-ls",
        family: "sort",
        summary: "MWAY with LearnedSort",
        plan: Plan::Direct(steps::needs, |engine, settings| mway::run(engine, settings, Method::Learned)),
    },
    Algorithm {
        name: "mpsm",
        family: "sort",
        summary: "each range of the smaller relation against every sorted run of the other",
        plan: Plan::Direct(mpsm::needs, |engine, settings| mpsm::run(engine, settings, Method::Radix)),
    },
    Algorithm {
        name: "mpsm-ls",
        family: "sort",
        summary: "MPSM with LearnedSort",
        plan: Plan::Direct(mpsm::needs, |engine, settings| mpsm::run(engine, settings, Method::Learned)),
    },
    Algorithm {
        name: "lmpsm",
        family: "sort",
        summary: "MPSM that partitions and sorts by the broadcast model",
        plan: Plan::Direct(steps::needs, mpsm::run_learned),
    },
    Algorithm {
        name: "nphj",
        family: "hash",
        summary: "one lock-free hash table, shared by all nodes",
        plan: Plan::Direct(hash::table_needs, |engine, _| hash::unpartitioned(engine, None)),
    },
    Algorithm {
        name: "phj",
        family: "hash",
        summary: "radix join with cache-sized tables",
        plan: Plan::Direct(steps::needs, hash::partitioned),
    },
    Algorithm {
        name: "lnphj",
        family: "hash",
        summary: "NPHJ with a sampled CDF in place of the hash",
        plan: Plan::Direct(hash::table_needs, hash::learned_unpartitioned),
    },
    Algorithm {
        name: "lphj",
        family: "hash",
        summary: "PHJ with a sampled CDF in place of the hash",
        plan: Plan::Direct(steps::needs, hash::learned_partitioned),
    },
    indexed("rmi-inlj", Kind::Rmi, Probing::Plain, "recursive model index with bounded binary search"),
    indexed("brmi-inlj", Kind::Rmi, Probing::Buffered, "RMI behind request buffers"),
    indexed("prmi-inlj", Kind::Rmi, Probing::Prefetched, "RMI with lookups interleaved by prefetching"),
    indexed("grmi-inlj", Kind::Grmi, Probing::Plain, "gapped RMI with exponential search"),
    indexed("bgrmi-inlj", Kind::Grmi, Probing::Buffered, "gapped RMI behind hierarchical request buffers"),
    indexed(
        "pgrmi-inlj",
        Kind::Grmi,
        Probing::Prefetched,
        "gapped RMI with lookups interleaved by prefetching",
    ),
    indexed("rs-inlj", Kind::Rs, Probing::Plain, "RadixSpline with bounded search"),
    indexed(
        "rshash-inlj",
        Kind::RsHash,
        Probing::Plain,
        "chained table with a RadixSpline as its hash function",
    ),
    indexed("alex-inlj", Kind::Alex, Probing::Plain, "bulk-loaded ALEX: linear models over gapped leaves"),
    indexed("art-inlj", Kind::Art, Probing::Plain, "adaptive radix tree"),
    indexed("css-inlj", Kind::Css, Probing::Plain, "cache-sensitive search tree"),
    indexed("bcss-inlj", Kind::Css, Probing::Buffered, "CSS tree behind request buffers"),
    indexed("hash-inlj", Kind::Hash, Probing::Prefetched, "hash index with chained buckets of four"),
    indexed("cuckoo-inlj", Kind::Cuckoo, Probing::Prefetched, "two-table cuckoo hash index"),
    Algorithm {
        name: "auto",
        family: "auto",
        summary: "picks a join from the sizes and a sample, and says why",
        plan: Plan::Direct(auto::needs, auto::run),
    },
];
