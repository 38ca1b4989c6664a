//! Kernels over sorted tuples.

mod join;
mod range;

pub use join::{Counter, join};
pub use range::FoldedRange;
