//! The Rust library: its signatures, its auto traits, and what its calls return.

use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use ljcoord::{Builder, Engine, Error};

use crate::commands::released_joins;
use crate::folder::BINARY;

type Join<T> = fn(&mut Engine, &str, &[u64], &[u64]) -> Result<T, Error>;

// The compiler checks the signatures, so a change to one keeps this test target from building.
const _: fn() = ljcoord::init;
const _: fn() -> ExitCode = ljcoord::main;
const _: fn() -> Builder = Engine::builder;
const _: fn(Builder, usize) -> Builder = Builder::numa_nodes;
const _: fn(Builder, usize) -> Builder = Builder::threads;
const _: fn(Builder, PathBuf) -> Builder = Builder::worker_program;
const _: fn(Builder, &'static Path) -> Builder = Builder::worker_program;
const _: fn(Builder, String) -> Builder = Builder::worker_program;
const _: fn(Builder) -> Result<Engine, Error> = Builder::start;
const _: Join<u64> = Engine::count;
const _: Join<Vec<[u64; 2]>> = Engine::pairs;

const fn has_every_auto_trait<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static>() {}
const fn moves_between_threads<T: Send + Unpin + 'static>() {}
const fn is_plain_data<T: Clone + Debug + Default>() {}
const fn is_an_error<T: std::error::Error>() {}

const _: () = {
    has_every_auto_trait::<Builder>();
    has_every_auto_trait::<Error>();
    moves_between_threads::<Engine>();
    is_plain_data::<Builder>();
    is_an_error::<Error>();
};

/// Builds only while `for_each_batch` asks no more of its visitor than these bounds.
fn visit_batches(
    engine: &mut Engine,
    keys: &[u64],
    visit: impl FnMut(&[[u64; 2]]) + Send,
) -> Result<u64, Error> {
    engine.for_each_batch("phj", keys, keys, visit)
}

fn engine() -> Engine {
    Engine::builder().numa_nodes(2).threads(2).worker_program(BINARY).start().unwrap()
}

#[test]
fn every_join_counts_and_lists_the_pairs_and_sort_joins_keep_key_order() {
    let mut engine = engine();
    let r = [u64::MAX, 10, 20, 0];
    let s = [20, u64::MAX, 99, 0];
    for (name, family) in released_joins() {
        assert_eq!(engine.count(&name, &r, &s).unwrap(), 3, "{name}");
        let mut pairs = engine.pairs(&name, &r, &s).unwrap();
        if family != "sort" {
            pairs.sort_by_key(|&[row, _]| r[row as usize]);
        }
        assert_eq!(pairs, [[3, 3], [2, 0], [0, 1]], "{name}");
    }
}

#[test]
fn batches_hold_at_most_65_536_pairs_and_together_all() {
    let mut lengths = Vec::new();
    let count = visit_batches(&mut engine(), &[5; 300], |batch| lengths.push(batch.len())).unwrap();
    assert_eq!(count, 90_000);
    assert_eq!(lengths.iter().sum::<usize>(), 90_000);
    assert!(lengths.iter().all(|&length| length <= 65_536), "{lengths:?}");
}

#[test]
fn an_engine_serves_on_after_an_error() {
    let mut engine = engine();
    assert!(engine.count("no-such-join", &[1], &[1]).unwrap_err().to_string().contains("no-such-join"));
    assert_eq!(engine.count("BL-SJ", &[1], &[1, 1]).unwrap(), 2);
    assert_eq!(engine.count("auto", &[], &[]).unwrap(), 0);
}

#[test]
fn start_returns_an_error_for_settings_that_cannot_work() {
    let builder = Builder::default().worker_program(BINARY);
    assert!(builder.clone().numa_nodes(0).start().is_err());
    assert!(builder.clone().threads(0).start().is_err());
    assert!(builder.clone().numa_nodes(3).threads(2).start().is_err());
    assert!(builder.worker_program("/no/such/program").start().is_err());
    // This program never calls `init`, so it cannot be its own workers.
    assert!(Engine::builder().start().is_err());
}

#[test]
fn the_last_setting_of_a_builder_holds() {
    let builder = Engine::builder().worker_program(BINARY).numa_nodes(0).threads(0);
    assert_eq!(builder.numa_nodes(1).threads(1).start().unwrap().count("blsj", &[7], &[7]).unwrap(), 1);
}
