//! Sorting by key. No sort here keeps the order of equal keys.

pub mod bitonic;
mod model;
mod order;
mod rank;
mod runs;

pub use model::ModelSorter;
pub use runs::{Method, RunSorter};
