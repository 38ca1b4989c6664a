//! The coordinator's side of a join of keys: it starts the workers, admits and loads their memory, runs a
//! join's plan on the clock, and reports.
//!
//! ```text
//! settings::Given --> job::{Machine, Job} --> session::Session --> cluster::Cluster --> workers
//!   text by name        typed and checked       load, measure        areas and rounds
//! ```
//!
//! The engine knows 64-bit keys and row numbers, and nothing of tables or Arrow. It prints nothing and never
//! exits: what it has to say goes to [`events::Events`].
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

// The modules are layers, from the top down. Each uses only those after it, which a test checks.
pub mod library;

pub mod study;

pub mod session;

pub mod cluster;

pub mod job;

pub mod settings;

pub mod events;

/// Numbers the distinct `names` from 0, in the order in which they first come.
fn numbered<T: PartialEq>(names: &[T]) -> Vec<usize> {
    let mut distinct = Vec::new();
    let number = |name| {
        distinct.iter().position(|&known| known == name).unwrap_or_else(|| {
            distinct.push(name);
            distinct.len() - 1
        })
    };
    names.iter().map(number).collect()
}
