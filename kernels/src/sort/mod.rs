//! Sorting by key. No sort here keeps the order of equal keys.

pub mod bitonic;
mod model;

pub use model::ModelSorter;
