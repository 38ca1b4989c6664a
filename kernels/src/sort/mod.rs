//! Sorting by key. No sort here keeps the order of equal keys.

pub mod bitonic;
mod model;
mod rank;

pub use model::ModelSorter;
