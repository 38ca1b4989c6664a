//! Sorting by key. No sort here keeps the order of equal keys.

mod model;

pub use model::ModelSorter;
