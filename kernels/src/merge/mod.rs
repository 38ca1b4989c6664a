//! Kernels over sorted tuples.

mod join;

pub use join::{Counter, join};
