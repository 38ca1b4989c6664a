//! Sorting by key. No sort here keeps the order of equal keys.
//!
//! [`ModelSorter`] sorts one partition by predicted positions, and [`bitonic`] by comparisons in SIMD
//! registers. [`RunSorter`] builds on both to sort inputs of any size. [`learned`] is LearnedSort as
//! published.

pub mod bitonic;
mod dense;
mod descents;
pub mod learned;
mod model;
mod network;
mod order;
mod rank;
mod runs;

pub use model::ModelSorter;
pub use runs::{Method, RunSorter};
