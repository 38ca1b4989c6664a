//! The registry of joins. `list`, `--help` and the tests all read it.

pub mod assignment;
mod auto;
mod cuts;
mod hash;
pub mod learned_sort;
mod mpsm;
mod mway;
mod steps;

use anyhow::Result;
use ljcoord_kernels::partition::Stores;
use ljcoord_kernels::sink::Tally;
use ljcoord_kernels::sort::Method;
use ljcoord_protocol::report::{Choice, Settings};

use crate::engine::{Engine, Need};

pub struct Algorithm {
    pub name: &'static str,
    pub family: &'static str,
    pub summary: &'static str,
    /// The scratch to fault before the clock starts.
    needs: fn(&Engine, &Settings) -> Vec<Need>,
    run: fn(&mut Engine, &Settings) -> Result<Outcome>,
}

impl Algorithm {
    pub fn needs(&self, engine: &Engine, settings: &Settings) -> Vec<Need> {
        (self.needs)(engine, settings)
    }
    pub fn run(&self, engine: &mut Engine, settings: &Settings) -> Result<Outcome> {
        (self.run)(engine, settings)
    }
}

#[derive(Default)]
pub struct Outcome {
    pub tally: Tally,
    pub presorted: [bool; 2],
    pub choice: Option<Choice>,
}

pub static ALGORITHMS: &[Algorithm] = &[
    Algorithm {
        name: "blsj",
        family: "sort",
        summary: "learned sort join, with write-combining buffers and streaming stores",
        needs: learned_sort::needs,
        run: |engine, settings| learned_sort::run(engine, settings, Stores::Combined),
    },
    Algorithm {
        name: "lsj",
        family: "sort",
        summary: "learned sort join, with plain stores",
        needs: learned_sort::needs,
        run: |engine, settings| learned_sort::run(engine, settings, Stores::Plain),
    },
    Algorithm {
        name: "mway",
        family: "sort",
        summary: "radix partitioning, SIMD sort and multi-way merge",
        needs: steps::needs,
        run: |engine, settings| mway::run(engine, settings, Method::Radix),
    },
    Algorithm {
        name: "mway-ls",
        family: "sort",
        summary: "MWAY with LearnedSort",
        needs: steps::needs,
        run: |engine, settings| mway::run(engine, settings, Method::Learned),
    },
    Algorithm {
        name: "mpsm",
        family: "sort",
        summary: "each range of the smaller relation against every sorted run of the other",
        needs: mpsm::needs,
        run: |engine, settings| mpsm::run(engine, settings, Method::Radix),
    },
    Algorithm {
        name: "mpsm-ls",
        family: "sort",
        summary: "MPSM with LearnedSort",
        needs: mpsm::needs,
        run: |engine, settings| mpsm::run(engine, settings, Method::Learned),
    },
    Algorithm {
        name: "lmpsm",
        family: "sort",
        summary: "MPSM that partitions and sorts by the broadcast model",
        needs: steps::needs,
        run: mpsm::run_learned,
    },
    Algorithm {
        name: "nphj",
        family: "hash",
        summary: "one lock-free hash table, shared by all nodes",
        needs: hash::table_needs,
        run: |engine, _| hash::unpartitioned(engine, None),
    },
    Algorithm {
        name: "phj",
        family: "hash",
        summary: "radix join with cache-sized tables",
        needs: steps::needs,
        run: hash::partitioned,
    },
    Algorithm {
        name: "lnphj",
        family: "hash",
        summary: "NPHJ with a sampled CDF in place of the hash",
        needs: hash::table_needs,
        run: hash::learned_unpartitioned,
    },
    Algorithm {
        name: "lphj",
        family: "hash",
        summary: "PHJ with a sampled CDF in place of the hash",
        needs: steps::needs,
        run: hash::learned_partitioned,
    },
    Algorithm {
        name: "auto",
        family: "auto",
        summary: "picks a join from the sizes and a sample, and says why",
        needs: auto::needs,
        run: auto::run,
    },
];
