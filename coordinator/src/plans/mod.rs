//! The registry of joins. `list`, `--help` and the tests all read it.

mod cuts;
mod learned_sort;

use anyhow::Result;
use ljcoord_kernels::partition::Stores;
use ljcoord_kernels::sink::Tally;
use ljcoord_protocol::report::Settings;

use crate::engine::{Engine, Need};

pub struct Algorithm {
    pub name: &'static str,
    pub family: &'static str,
    pub summary: &'static str,
    /// The scratch to fault before the clock starts.
    pub needs: fn(&Engine, &Settings) -> Vec<Need>,
    pub run: fn(&mut Engine, &Settings) -> Result<Outcome>,
}

pub struct Outcome {
    pub tally: Tally,
    /// How many tuples each node joined.
    pub tuples: Vec<usize>,
    /// `bytes[from][to]`.
    pub bytes: Vec<Vec<u64>>,
    pub presorted: [bool; 2],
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
];
